"""`price` and `risk` on several model files."""

from pathlib import Path

import pandas as pd
import pytest

from mmotvol import MultiAssetModel
from mmotvol import products as p

NOTE = "--product autocallable --maturity 0.5 --term coupon=2% --term knock_in_barrier=0.9 -n 2048"
TERMS = {"coupon": 0.02, "knock_in_barrier": 0.9}
MODELS = "A=saved.mmot C.mmot"


@pytest.fixture
def joint(model):
    """C is also how a book spells a call."""
    other = model.shifted(vol=0.05)
    other.save("C.mmot")
    return MultiAssetModel({"A": model, "C": other}, 0.6)


@pytest.mark.parametrize(
    "text",
    [
        ",A,C\nA,1,0.6\nC,0.6,1\n",
        "C,A,name\n0.6,1,A\n1,0.6,C\n",
        "Correlations\n\nName;c;X;a\nc;1;0,1;0,6\n\nX;0,1;1;0,2\na;0,6;0,2;1\n",
        "\tA\tC\nA\t100%\nC\t60%\t100%\n",
    ],
)
def test_a_matrix_as_people_save_it(run, joint, text):
    Path("matrix.csv").write_text(text)
    result = run(f"price {MODELS} --correlation matrix.csv {NOTE} --json")
    assert result["value"] == pytest.approx(joint.price(p.Autocallable(0.5, **TERMS), n_paths=2048).value)
    assert result["warnings"] == []


def test_a_quanto_note_with_its_greeks(run, joint):
    flags = "--correlation 0.6 --quanto C=0.1,-0.3 --rate 0.01 --greeks --term initial_level=A=105,C=95"
    result = run(f"price {MODELS} {NOTE} {flags} --json")
    abroad = MultiAssetModel(joint.models, 0.6, rate=0.01, quanto={"C": (0.1, -0.3)})
    row = abroad.risk(p.Autocallable(0.5, **TERMS, initial_level={"A": 105, "C": 95}), n_paths=2048).iloc[0]
    names = ["value", "delta_A", "delta_C", "gamma_A", "gamma_C"]
    assert [result[name] for name in names] == pytest.approx(row[names].tolist())


@pytest.mark.parametrize("models", [f"{MODELS} book.csv --correlation 0.6", "joint.mmot book.csv"])
def test_a_seasoned_book_with_a_bad_trade(run, joint, models):
    joint.save("joint.mmot")
    Path("closes.csv").write_text("Date;c;a\n01.12.2023;99,5;80\n15.11.2023;100;n/a\n")
    Path("book.csv").write_text(
        "name,quantity,product,underlying,strike,maturity,coupon,observations,initial_level\n"
        "note,-10,autocallable,,,2024-06-03,2%,2023-12-01;2024-06-03,A=100; C=99\n"
        "call,2,european,C,100,0.25,,,\n"
        "lost,2,european,,100,0.25,,,\n"
    )
    result = run(f"risk {models} --past-fixings closes.csv -n 2048 --report risk.html --json", code=1)
    dates = ["2023-12-01", "2024-06-03"]
    note = p.Autocallable(dates[1], coupon=0.02, observations=dates, initial_level={"A": 100, "C": 99})
    book = p.Book({"note": (-10, note), "call": (2, p.European(100, 0.25, underlying="C"))})
    closes = pd.DataFrame({"A": 80.0, "C": 99.5}, dates[:1])
    truth = joint.risk(book, past_fixings=closes, n_paths=2048).drop(columns="std_error").sum()
    assert result["total"] == pytest.approx(truth.to_dict())
    assert "does not say which" in result["trades"][2]["error"]
    assert "Vega C" in Path("risk.html").read_text()


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        (f"price {MODELS} {NOTE}", 2, "need --correlation"),
        (f"price {MODELS} {NOTE} --correlation 60%", 2, "neither a decimal"),
        (f"price {MODELS} {NOTE} --correlation quotes.csv", 1, "no header row with a column 'a'"),
        (f"price {MODELS} {NOTE} --correlation 0.6 --quanto B=0.1,0", 1, "has the name 'B'"),
        (f"price C.mmot C.mmot {NOTE} --correlation 0.6", 2, "NAME=FILE"),
        (f"price joint.mmot {NOTE} --term initial_level=A=100,C", 2, "each name and its level"),
        (f"price joint.mmot {NOTE} --bounds", 2, "model of one"),
        (f"price joint.mmot {NOTE} --correlation 0.5", 2, "model of one"),
        ("price joint.mmot --options quotes.csv", 2, "model of one"),
        ("paths joint.mmot -n 5", 2, "model of one"),
        ("fit quotes.csv --warm-start joint.mmot", 2, "model of one"),
        (f"risk {MODELS} quotes.csv --correlation 0.6 -o C.mmot --force", 2, "would overwrite the input"),
    ],
)
def test_what_cannot_be_done_is_named(run, joint, line, code, message):
    joint.save("joint.mmot")
    assert message in run(line, code=code)[1]
