"""A file of closes, the terms of a real note, a solved coupon and its cash flows."""

from pathlib import Path

import pandas as pd
import pytest

from mmotvol import products as p

DATES = ["2023-10-02", "2023-12-01", "2024-03-01", "2024-06-03"]
CLOSES = pd.Series([1050.5, 1000.25, 900.0], pd.to_datetime(["2023-07-03", *DATES[:2]])) / 10
CLEAN = "date,close\n2023-07-03,105.05\n2023-10-02,100.025\n2023-12-01,90\n"
TERMS = {
    "coupon": "2%",
    "observations": ";".join(DATES),
    "autocall_barrier": "100%;100%;95%;90%",
    "first_call": "2",
    "payment_dates": "2023-10-09;2023-12-08;2024-03-08;2024-06-10",
    "start": "2023-07-03",
    "notional": "100",
}
NOTE = p.Autocallable(
    DATES[-1],
    coupon=0.02,
    observations=DATES,
    autocall_barrier=[1, 1, 0.95, 0.9],
    first_call=2,
    payment_dates=TERMS["payment_dates"].split(";"),
    start="2023-07-03",
    notional=100,
)
PRICE = f"price saved.mmot --product autocallable --maturity {DATES[-1]} --past-fixings closes.csv"
FLAGS = [f"--term={name}={value}" for name, value in TERMS.items()]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "Closes of the index\n\nDatum;DATE;x;Close\na;01.12.2023;1;90\nb;25.12.2023;1;n/a\n\n"
        "c;03.07.2023;1;105,05\nd;02.10.2023;1;100,025\n",
        "Date,Open,Close,Adj Close\n3 Jul 2023,1,105.05,2\n2 Oct 2023,1,100.025,2\n1 Dec 2023,1,90,2\n",
        CLEAN.replace("close", "SPX").replace(",", "\t"),
    ],
)
def test_a_file_of_closes_seasons_a_note(run, model, text):
    Path("closes.csv").write_text(text)
    result = run(f"{PRICE} --funding-spread 0.01 --json", *FLAGS)
    assert result["value"] == pytest.approx(model.price(NOTE, past_fixings=CLOSES, funding_spread=0.01).value)
    assert result["warnings"] == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("2023-12-01", "2023-12-04"), "fixing of 2023-12-01.*--past-fixings"),
        (CLEAN.replace("2023-12-01", "soon"), "line 4 of closes.csv, 'soon' is not a date"),
        (CLEAN.replace(",90", ",9x0"), "line 4 of closes.csv, '9x0' is not a number"),
        (CLEAN.replace("date", "when"), "no header row with a column 'date'"),
        ("date,SPY,QQQ\n2023-07-03,1,2\n", "Name the underlying's own 'close'"),
    ],
)
def test_a_bad_file_of_closes_gets_its_cause(run, text, message):
    Path("closes.csv").write_text(text)
    _, err = run(PRICE, *FLAGS, code=1)
    assert pd.Series([err]).str.contains(message).all(), err


def test_a_coupon_is_solved_and_its_cash_flows_are_shown(run, model):
    Path("closes.csv").write_text(CLEAN)
    line = f"{PRICE} --solve coupon=101 --cash-flows --method monte-carlo -n 4096"
    result = run(f"{line} --json", *FLAGS)
    options = {"past_fixings": CLOSES, "method": "monte_carlo", "n_paths": 4096}
    assert result["solved"] == {"coupon": pytest.approx(model.solve(NOTE, "coupon", 101, **options))}
    assert result["value"] == pytest.approx(101)
    assert sum(row["value"] for row in result["cash_flows"]) == pytest.approx(101)
    assert [row["date"] for row in result["cash_flows"]] == ["2024-03-08", "2024-06-10"]
    out, _ = run(line, *FLAGS)
    assert f"{result['expected_life']:.3f} years" in out and "2024-06-10" in out


def test_a_book_goes_on_past_trades_that_have_ended_or_lack_a_close(run, model):
    Path("closes.csv").write_text(CLEAN)
    rows = [
        {"name": "note", "product": "autocallable", "maturity": DATES[-1], **TERMS},
        {"name": "expired", "product": "european", "maturity": DATES[1], "strike": 90},
        {"name": "swap", "product": "vol-swap", "maturity": 0.1, "strike": "20%", "cap": "250%"},
        {"name": "asian", "product": "asian", "maturity": 0.5, "strike": 90, "fixings": "2023-11-01;0.5"},
    ]
    pd.DataFrame(rows).to_csv("book.csv", index=False)
    result = run("risk saved.mmot book.csv --past-fixings closes.csv -n 2048 --report r.html --json", code=1)
    note, expired, swap, asian = result["trades"]
    assert note["value"] == pytest.approx(model.price(NOTE, past_fixings=CLOSES).value)
    assert (expired["value"], expired["error"]) == (0, None)
    assert swap["std_error"] == model.price(p.VolSwap(0.1, strike=0.2, cap=2.5), n_paths=2048).std_error
    assert "fixing of 2023-11-01" in asian["error"]
    assert "Std error" in Path("r.html").read_text(encoding="utf-8")
