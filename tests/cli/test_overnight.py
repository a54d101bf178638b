"""From a folder of quotes to marks, risk, scenarios and P&L."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import load
from mmotvol import products as p
from mmotvol.cli import main
from mmotvol.market.synthetic import heston_quotes

DAYS = {"2024-03-04": 100.0, "2024-03-05": 98.0, "2024-03-06": 99.0}
BOOK = """name,ticker,product,quantity,multiplier,strike,maturity,desk,value
call,aaa,european,2,100,100,2024-06-21,<b>flow,1
share,AAA,underlying,-90,,,,hedges,2
other,BBB,european,-1,100,210,2024-06-21,<B>Flow,3
"""
OF_AAA = p.Book({"call": (200, p.European(100, "2024-06-21")), "share": (-90, p.Underlying())})


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """Of two underlyings on three days. Each file has both, and only its name has the date."""
    folder = tmp_path_factory.mktemp("days")
    for day, spot in DAYS.items():
        expiries = pd.to_datetime(["2024-04-19", "2024-09-20"])
        years = (expiries - pd.Timestamp(day)).days / 365
        chains = [
            heston_quotes(spot=size * spot, expiries=years).assign(underlying=name, spot=size * spot)
            for name, size in (("AAA", 1), ("BBB", 2))
        ]
        quotes = pd.concat(chains)
        quotes["expiry"] = expiries[years.searchsorted(quotes.pop("maturity"))]
        quotes.to_csv(folder / f"all_{day}.csv", index=False)
    (folder / ".DS_Store").write_text("hidden")
    assert main(["fit", str(folder), "-o", str(folder), "--quiet"]) == 0
    return folder


@pytest.fixture(autouse=True)
def book(folder, models):
    Path("book.csv").write_text(BOOK)
    Path("models").mkdir()
    for path in models.glob("*.mmot"):
        Path("models", path.name).write_bytes(path.read_bytes())


def saved(name, day):
    (path,) = Path("models").glob(f"{name}_all_{day}-*.mmot")
    return path


def test_each_underlying_of_each_file_is_fitted_on_its_own_date_and_resumed(run, models):
    for day, spot in DAYS.items():
        model = load(saved("BBB", day))
        assert (model.underlying_, model.valuation_date_, model.curves_.spot) == (
            "BBB",
            pd.Timestamp(day),
            2 * spot,
        )
    result = run(f"fit {models} -o {models} --json")
    assert (result["resumed"], result["failed"]) == (6, 0)
    assert [chain["underlying"] for chain in result["chains"]] == ["AAA", "BBB"] * 3
    assert (
        "--spot cannot hold" in run(f"fit {models} -o out/ --spot 100 --json", code=1)["chains"][0]["error"]
    )


def test_a_bad_underlying_spoils_no_other(run, models):
    quotes = pd.read_csv(models / "all_2024-03-04.csv")
    quotes.loc[quotes.underlying == "BBB", "implied_vol"] = None
    quotes.to_csv("all_2024-03-04.csv", index=False)
    result = run("fit all_2024-03-04.csv -o out/ --json", code=1)
    assert [chain["error"] is None for chain in result["chains"]] == [True, False]


def test_one_date_for_files_of_several_is_doubted(run, quotes):
    for day in DAYS:
        quotes.to_csv(f"q_{day}.csv", index=False)
    by_name = run("fit q_*.csv -o a/ --spot 100 --json")["chains"]
    assert [chain["valuation_date"][:10] for chain in by_name] == list(DAYS)
    chains = run("fit q_*.csv -o b/ --spot 100 --valuation-date 2024-03-06 --json")["chains"]
    assert ["name has the date" in str(chain["warnings"]) for chain in chains] == [True, True, False]


def test_marks_are_of_the_latest_day_with_their_change(run):
    out, _ = run("marks models --times 3M,2024-06-21 -o marks.csv --report marks.html")
    assert "BBB on 2024-03-06" in out
    expected = load(saved("BBB", "2024-03-06")).marks(
        [0.25, "2024-06-21"], since=load(saved("BBB", "2024-03-05"))
    )
    assert_allclose(pd.read_csv("marks.csv").query("underlying == 'BBB'")[list(expected)], expected)
    assert Path("marks.html").read_text(encoding="utf-8").count("<img") == 2
    first = run("marks models --valuation-date 2024-03-04 -o marks.csv --json")["marks"][0]
    assert (first["expiry"], "atm_change" in first) == ("2024-04-19 00:00:00", False)


def test_each_trade_is_valued_on_its_own_underlying(run):
    result = run("risk models book.csv --units desk --greeks all --by Desk --json --report risk.html")
    expected = load(saved("AAA", "2024-03-06")).risk(OF_AAA, units="desk", greeks="all")
    table = pd.DataFrame(result["trades"]).set_index("name")
    assert_allclose(table.loc[list(OF_AAA), list(expected)], expected)
    assert table.book_value.tolist() == ["1", "2", "3"]
    flow, _ = result["groups"]
    assert (flow["desk"], flow["delta"]) == ("<b>flow", pytest.approx(table.delta[["call", "other"]].sum()))
    assert "<b>" not in Path("risk.html").read_text(encoding="utf-8")
    assert not result["warnings"] or all("arbitrage" in warning for warning in result["warnings"])


def test_plain_deltas_of_different_underlyings_have_no_total(run):
    result = run("risk models book.csv --json")
    assert [group["delta"] is None for group in result["groups"]] == [False, False]
    assert result["total"]["delta"] is None
    assert result["total"]["vega"] == pytest.approx(sum(trade["vega"] for trade in result["trades"]))


def test_scenarios_go_to_csv_json_and_html(run):
    moves = "--spot -10%,0.05 --vol 0 --skew 0,0.01 --days 2024-03-13"
    out, _ = run(f"scenarios models book.csv {moves} -o stress.csv --report stress.html --by desk")
    assert "hedges" in out
    model = load(saved("AAA", "2024-03-06"))
    expected = model.scenarios(OF_AAA, spot=[-0.1, 0.05], vol=0, skew=[0, 0.01], days=7, by_trade=True)
    table = pd.read_csv("stress.csv").filter(like="spot=")
    assert_allclose(table[:2].to_numpy().ravel(), expected[0.0])
    run(f"scenarios models book.csv {moves} -o stress.json")
    cell = json.loads(Path("stress.json").read_text())["scenarios"][2]
    assert (cell["skew"], cell["spot"], cell["total"]) == (
        0.01,
        -0.1,
        pytest.approx(table[cell["column"]].sum()),
    )
    assert Path("stress.html").read_text(encoding="utf-8").count("<img") == 2


def test_explain_runs_from_the_day_before(run):
    result = run("explain models book.csv --valuation-date 2024-03-05 --json --report profit.html")
    expected = load(saved("AAA", "2024-03-04")).explain(OF_AAA, load(saved("AAA", "2024-03-05")))
    expected = expected.drop(columns=["spot", "rates"])
    assert_allclose(pd.DataFrame(result["trades"])[list(expected)][:2], expected)
    total = result["total"]
    assert total.pop("total") == pytest.approx(sum(total.values()))
    assert result["since"]["BBB"].startswith("2024-03-04")


def test_two_files_without_names_are_a_pair(run, model):
    model.shifted(vol=0.01).save("after.mmot")
    Path("book.csv").write_text("product,strike,maturity\neuropean,100,0.5\n")
    total = run("explain saved.mmot after.mmot book.csv --json")["total"]
    assert total["vol"] == pytest.approx(total["total"], rel=0.01)
    assert total["total"] > 0


def test_a_damaged_model_fails_its_trades_and_yesterdays_does_not_stand_in(run):
    saved("BBB", "2024-03-06").write_bytes(b"PK\x03\x04 cut short")
    result = run("risk models book.csv --json", code=1)
    assert [trade["value"] is None for trade in result["trades"]] == [False, False, True]
    assert "has no model of this day" in result["trades"][2]["error"]
    assert "damaged" in result["unread"][0]
    assert {row["underlying"] for row in run("marks models --json", code=1)["marks"]} == {"AAA"}
    assert "damaged" in run("risk models book.csv --correlation 0.5 --json", code=1)["error"]


@pytest.mark.parametrize(
    "command", ["marks models", *(f"{name} models book.csv" for name in ("risk", "explain"))]
)
@pytest.mark.parametrize("file", ["out.csv", "out.json"])
def test_an_output_replaces_only_its_own_kind(run, command, file):
    run(f"{command} -o {file}")
    run(f"{command} -o {file}")
    assert "--force" in run(f"scenarios models book.csv -o {file} --json", code=2)["error"]


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("risk models book.csv --by trader", 2, "no column of the book"),
        ("risk models book.csv --valuation-date 2024-03-07", 2, "No model is of 2024-03-07"),
        ("risk models book.csv -n 10", 1, "at least 1024"),
        ("scenarios models book.csv --spot -10", 1, "spot is a relative move"),
        ("explain models book.csv --valuation-date 2024-03-04", 2, "needs two models"),
        ("marks saved.mmot saved.mmot", 2, "one name and one date"),
        ("marks empty", 1, "holds no .mmot file"),
        ("fit empty -o out", 1, "holds no file of quotes"),
    ],
)
def test_faults_of_the_whole_command(run, line, code, message):
    Path("empty").mkdir()
    assert message in run(f"{line} --json", code=code)["error"]


def test_two_models_of_one_moment_fail_only_their_own_trades(run):
    Path("models/copy.mmot").write_bytes(saved("BBB", "2024-03-06").read_bytes())
    result = run("risk models book.csv --json", code=1)
    assert result["failed"] == 1
    assert "copy.mmot" in result["unread"][0]


def test_paths_take_dates(run):
    result = run("paths saved.mmot -n 2 --times 2024-02-01,6M -o paths.npy --json")
    assert result["times"] == [30 / 365, 0.5]
