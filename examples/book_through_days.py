"""A small book, struck on one day and followed through the next: its risk, and its P&L explained.

python examples/book_through_days.py             # four made-up days
python examples/book_through_days.py FILE ...    # one underlying's closes, each named ...YYYY-MM-DD.csv
"""

import sys
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, read_quotes
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import Asian, Autocallable, Barrier, Book, European, VarianceSwap
from mmotvol.reporting import plot_scenarios, plot_vegas


def made_up_days():
    """Heston's quotes from a Friday on, with a vol that rises as the spot falls."""
    first = pd.Timestamp("2025-03-07")
    for days, spot, vol in ((0, 100.0, 0.2), (3, 98.7, 0.213), (4, 99.3, 0.208), (5, 100.6, 0.196)):
        quotes = heston_quotes(
            spot=spot, v0=vol**2, expiries=(np.array([35, 98, 189, 371, 735]) - days) / 365
        )
        yield quotes.assign(spot=spot, valuation_date=first + pd.Timedelta(days=days))


def book_after(closes):
    """The trades as they stand after these closes, of which the first is the day they were struck."""
    start = closes.index[0].normalize()
    struck_at = closes.iloc[0]
    quarters = [start + pd.Timedelta(weeks=13 * count) for count in range(1, 9)]
    month = start + pd.Timedelta(weeks=4)
    days_left = pd.bdate_range(closes.index[-1].normalize(), month)[1:]
    barrier = 0.8 * struck_at
    note = Autocallable(
        quarters[-1], coupon=0.02, observations=quarters, notional=struck_at, initial_level=struck_at
    )
    knock_in = Barrier(
        struck_at,
        quarters[3],
        "put",
        barrier=barrier,
        barrier_type="down-and-in",
        touched=closes.min() <= barrier,
    )
    swap = VarianceSwap(
        month,
        strike=0.18,
        fixings=days_left,
        notional=struck_at,
        last_fixing=closes.iloc[-1],
        accrued_variance=(np.log(closes).diff() ** 2).sum(),
        elapsed=(closes.index[-1] - closes.index[0]).days / 365,
    )
    return Book(
        {
            "note": (-100, note),
            "knock-in": (-40, knock_in),
            "asian": (30, Asian(struck_at, month, fixings=days_left, past_fixings=closes)),
            "swap": (20, swap),
            "hedge": (20, European(struck_at, quarters[3])),
        }
    )


def main(*files, picture="book.png"):
    days = [read_quotes(file, valuation_date=f"{Path(file).stem[-10:]} 16:15") for file in sorted(files)]
    models = [MartingaleSinkhornCalibrator().fit(quotes) for quotes in days or made_up_days()]
    closes = pd.Series({model.clock_.valuation_date: model.curves_.spot for model in models})

    first_book = book_after(closes[:1])
    print(f"Risk on {closes.index[0]:%Y-%m-%d}\n{models[0].risk(first_book).round(3)}\n")
    explained = {}
    for count, (model, later) in enumerate(pairwise(models), start=1):
        explained[f"{closes.index[count]:%Y-%m-%d}"] = model.explain(book_after(closes[:count]), later)
    profits = pd.concat(explained, names=["day"])
    print(f"P&L\n{profits.groupby('day').sum().round(2)}")
    share = profits.unexplained.abs().sum() / profits.total.abs().sum()
    print(f"Trade by trade, {share:.1%} of it is unexplained.")

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_scenarios(models[0].scenarios(first_book), left)
    buckets = {
        "expiry_buckets": [60 / 365, 200 / 365, 1.1],
        "moneyness_buckets": [0.7, 0.85, 0.95, 1.05, 1.15],
    }
    plot_vegas(models[0].quote_sensitivities(first_book, **buckets), right)
    figure.savefig(picture, dpi=90)
    return profits


if __name__ == "__main__":
    warnings.simplefilter("ignore", MissedQuotesWarning)  # A few listed quotes contradict the rest.
    main(*sys.argv[1:])
