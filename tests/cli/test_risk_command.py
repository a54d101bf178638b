import json
from pathlib import Path

import pandas as pd
import pytest

from mmotvol import products as p
from mmotvol.cli import main

HEADER = "Name,Quantity,Product,Strike,Maturity,Option type,barrier,barrier_type,fixings,past_fixings\n"
SOUND = """hedge,25,european,100,1,,,,,
<b>put</b>,-2,Barrier,100,0.5,put,85,down-and-in,,
=1+1,3,asian,100,0.5,call,,,"0.25,0.5",95
"""
BOOK = p.Book(
    {
        "hedge": (25, p.European(100, 1.0)),
        "<b>put</b>": (-2, p.Barrier(100, 0.5, "put", barrier=85, barrier_type="down-and-in")),
        "=1+1": (3, p.Asian(100, 0.5, fixings=[0.25, 0.5], past_fixings=[95])),
    }
)
BAD = {
    "typo,1,europaen,100,1,,,,,": "product must be one of",
    "no size,,european,100,1,,,,,": "quantity must be a finite number",
    "no strike,1,european,,1,,,,,": "needs strike",
    "extra,1,european,100,1,,90,,,": "no term barrier",
    "short,1,european": "has 3 cells",
    "touched,1,barrier,100,1,,105,down-and-out,,": "already at or past",
    "dated,1,european,100,2030-01-01,,,,,": "no valuation date",
    "vast,1e308,european,100,1,,,,,": "quantity must be at most",
    "share,1,european,100%,1,,,,,": "cannot be in percent",
    "huge,1,asian,100,1,,,,20001,": "count from 1 to",
}


@pytest.fixture(autouse=True)
def folder(heston, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heston.save("saved.mmot")


@pytest.fixture
def run(capsys):
    def run(book, *flags, code=0):
        Path("book.csv").write_text(book, encoding="utf-8-sig")
        returned = main(["risk", "saved.mmot", "book.csv", "-n", "4096", *flags])
        out, err = capsys.readouterr()
        assert returned == code, err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in flags else (out, err)

    return run


@pytest.mark.parametrize(("flag", "dynamics"), [("sticky-moneyness", 0), ("1.5", 1.5)])
def test_the_json_is_the_librarys_table(run, heston, flag, dynamics):
    result = run(HEADER + SOUND, "--json", "--dynamics", flag)
    expected = heston.risk(BOOK, dynamics=dynamics, n_paths=4096)
    table = pd.DataFrame(result["trades"]).set_index("name")
    pd.testing.assert_frame_equal(table[list(expected)], expected, check_names=False)
    assert result["total"] == pytest.approx(expected.drop(columns="std_error").sum().to_dict())
    assert (result["failed"], result["warnings"]) == (0, [])


def test_the_text_has_a_line_for_each_trade_and_their_total(run, heston):
    out, err = run(HEADER + SOUND)
    header, *lines = (line.split() for line in out.splitlines())
    assert header == ["trade", "value", "delta", "gamma", "vega", "theta", "rho", "std_error"]
    assert [line[0] for line in lines] == [*BOOK, "total"]
    assert float(lines[0][1]) == pytest.approx(25 * heston.price(p.European(100, 1.0)).value, rel=1e-5)
    assert not err


@pytest.mark.parametrize(
    ("fixings", "doubted"),
    [
        ("4,900", "4,900"),
        ("1,050.5,1,060", "1,050"),
        ("95,101,25,100", "101,25"),
        ("100,5", "100,5"),
        ("97,100,103", None),
        ("99.5,101", None),
        ("40, 100", None),
    ],
)
def test_fixings_that_look_like_thousands_get_a_warning(run, fixings, doubted):
    warned = run(f'{HEADER}mean,1,asian,100,0.5,call,,,2,"{fixings}"', "--json")["warnings"]
    assert len(warned) == (doubted is not None)
    assert all(f"{doubted} is read as two spots" in str(warning) for warning in warned)


def test_each_bad_trade_has_its_own_error_and_spoils_no_other(run):
    sound = run(HEADER + SOUND, "--json")
    mixed = run(HEADER + SOUND + "\n".join(BAD), "--json", code=1)
    assert mixed["trades"][:3] == sound["trades"]
    assert mixed["total"] == sound["total"]
    assert mixed["failed"] == len(BAD)
    for trade, message in zip(mixed["trades"][3:], BAD.values(), strict=True):
        assert message in trade["error"]
        assert trade["value"] is None


def test_a_fault_that_shows_only_in_pricing_spoils_no_other(run, monkeypatch):
    monkeypatch.setattr("mmotvol.products.induction.mesh.MAX_VALUES", 500_000)
    result = run(HEADER + SOUND + "daily,1,asian,100,2,,,,2000,", "--json", "-n", "1024", code=1)
    assert [trade["error"] is None for trade in result["trades"]] == [True, True, True, False]
    assert "past the limit" in result["trades"][3]["error"]


def test_names_stay_text_in_the_report_and_the_csv(run):
    _, err = run(HEADER + SOUND + "<i>typo,1,<u>,,,,,,,", "--report", "risk.html", "-o", "risk.csv", code=1)
    assert "<i>typo (line 5): product must be" in err
    page = Path("risk.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;put&lt;/b&gt;" in page
    assert not any(tag in page for tag in ("<b>", "<i>", "<u>", "<script"))
    assert page.count("<img") == 2
    assert "1 of the 4 trades are bad" in page
    assert pd.read_csv("risk.csv").name.tolist() == ["hedge", "<b>put</b>", "'=1+1", "<i>typo"]


def test_a_book_of_bad_trades_still_has_its_report(run):
    result = run(HEADER + "\n".join(BAD), "--json", "--report", "risk.html", code=1)
    assert result["failed"] == len(BAD)
    assert "Bad trades (10)" in Path("risk.html").read_text(encoding="utf-8")


def test_only_the_product_and_its_terms_are_needed(run):
    result = run("product,strike,maturity,desk,,\neuropean,100,1,5,,\n", "--json")
    assert (result["trades"][0]["name"], result["trades"][0]["quantity"]) == ("line 2", 1)
    assert "'desk' is only kept as a label. If it holds the quantity" in result["warnings"][0]


@pytest.mark.parametrize(
    ("book", "flags", "code", "message"),
    [
        ("kind;strike;maturity\neuropean;100;1\n", [], 1, "no header row with a column 'product'"),
        ("product;strike;maturity\neuropean;1.000;1\n", [], 1, "decimal='.' or decimal=','"),
        pytest.param(HEADER + "a,1,european,100,1,,,,,\n" * 100_001, [], 1, "limit of 100,000", id="long"),
        (HEADER, [], 1, "has no rows"),
        ("product,Strike,strike\neuropean,1,2\n", [], 1, "repeats a name"),
        (HEADER + SOUND, ["--dynamics", "sticky"], 2, "sticky_strike"),
        (HEADER + SOUND, ["-o", "book.csv"], 2, "would overwrite the input"),
        (HEADER + SOUND, ["-n", "10"], 1, "at least 1024"),
    ],
)
def test_faults_of_the_whole_command(run, book, flags, code, message):
    assert message in run(book, "--json", *flags, code=code)["error"]
