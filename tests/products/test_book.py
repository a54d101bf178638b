"""Books from DataFrames."""

import io

import numpy as np
import pandas as pd
import pytest

from mmotvol import QuoteWarning
from mmotvol import products as p

CSV = """name,Qty,product,strike,Expiry,option_type,multiplier,fixings,desk
call,2,european,100,2030-06-21,C,100,,flow
mean,-1,asian,95.5,2030-06-21,put,,12,
share,-50,underlying,,,,,,flow
"""
TRADES = {
    "call": (200, p.European(100, "2030-06-21")),
    "mean": (-1, p.Asian(95.5, "2030-06-21", "put", fixings=12)),
    "share": (-50, p.Underlying()),
}


def frame(text=CSV, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "table",
    [
        frame(),
        frame(dtype=str),
        frame(parse_dates=["Expiry"]).convert_dtypes(),
        frame(index_col="name"),
        frame().rename(columns=str.upper).rename(columns={"DESK": "desk"}),
        frame().assign(Qty=[2, 1, -50], Side=["Buy", "sell", "S"]),
        frame().rename(columns={"name": "Trade ID", "Qty": "Contracts", "multiplier": "Lot size"}),
    ],
)
def test_a_frame_gives_its_trades_and_keeps_its_labels(table):
    book = p.Book(table)
    assert dict(book) == TRADES
    assert book.labels.to_dict() == {"desk": {"call": "flow", "mean": "", "share": "flow"}}


def test_cells_may_hold_lists_and_products():
    sheet = p.TermSheet(lambda trade: trade.pay(1.0, 1.0))
    terms = {"strike": [100, None], "maturity": [1.0, None], "fixings": [np.array([0.5, 1.0]), None]}
    book = p.Book(pd.DataFrame({"product": ["asian", sheet], **terms}))
    assert dict(book) == {0: (1, p.Asian(100, 1.0, fixings=[0.5, 1.0])), 1: (1, sheet)}


def test_the_tables_group_by_labels(heston):
    table = heston.risk(p.Book(frame().assign(Expiry=[0.5, 0.5, None]).drop(1)))
    call = heston.risk(p.European(100, 0.5)).iloc[0]
    assert table.groupby("desk").sum().delta.to_dict() == {"flow": pytest.approx(200 * call.delta - 50)}


@pytest.mark.parametrize(
    ("column", "term"),
    [({"Barier": 80}, "barrier"), ({"Coupon rate": 0.02}, "coupon"), ({"Style": "American"}, "product")],
)
def test_a_label_that_may_be_a_term_is_doubted(column, term):
    with pytest.warns(QuoteWarning, match=f"If it holds the {term},"):
        p.Book(frame().assign(**column))


def test_usual_labels_are_not_doubted():
    names = ["Trader", "Book", "Strategy", "Counterparty", "Account", "Currency", "Trade date", "Portfolio"]
    assert list(p.Book(frame().assign(**dict.fromkeys(names, "long"))).labels) == ["desk", *names]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "same"}, "Two trades are named 'same'"),
        ({"multiplier": 0}, "In the trade 'call': multiplier must be above 0"),
        ({"side": "buy"}, "In the trade 'mean': .* neither long nor short"),
        ({"strike": 100}, "In the trade 'share': .* no term strike"),
        ({"product": p.Underlying()}, "has its own terms"),
        ({"Qty": np.nan}, "quantity must be a finite"),
    ],
)
def test_a_bad_row_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        p.Book(frame().assign(**change))


def test_a_frame_needs_its_products():
    with pytest.raises(ValueError, match="needs a column 'product'"):
        p.Book(frame().drop(columns="product"))
