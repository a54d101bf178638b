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


def book_struck(start, spot):
    """The trades are written once. A table of closes then takes them through their lives."""
    quarters = [start + pd.Timedelta(weeks=13 * count) for count in range(1, 9)]
    month = start + pd.Timedelta(weeks=4)
    days = pd.bdate_range(start, month)
    note = Autocallable(quarters[-1], coupon=0.02, observations=quarters, notional=spot, start=start)
    knock_in = Barrier(spot, quarters[3], "put", barrier=0.8 * spot, barrier_type="down-and-in", start=start)
    return Book(
        {
            "note": (-100, note),
            "knock-in": (-40, knock_in),
            "asian": (30, Asian(spot, month, fixings=days)),
            "swap": (20, VarianceSwap(month, strike=0.18, fixings=days, notional=spot, returns_a_year=252)),
            "hedge": (20, European(spot, quarters[3])),
        }
    )


def main(*files, picture="book.png"):
    days = [read_quotes(file, valuation_date=f"{Path(file).stem[-10:]} 16:15") for file in sorted(files)]
    models = [MartingaleSinkhornCalibrator().fit(quotes) for quotes in days or made_up_days()]
    # The models' spots stand in for the official closes.
    closes = pd.Series({model.clock_.valuation_date.normalize(): model.curves_.spot for model in models})

    book = book_struck(closes.index[0], closes.iloc[0])
    print(f"Risk on {closes.index[0]:%Y-%m-%d}\n{models[0].risk(book, past_fixings=closes).round(3)}\n")
    explained = {}
    for day, (model, later) in zip(closes.index[1:], pairwise(models), strict=True):
        explained[f"{day:%Y-%m-%d}"] = model.explain(book, later, past_fixings=closes)
    profits = pd.concat(explained, names=["day"])
    print(f"P&L\n{profits.drop(columns='std_error').groupby('day').sum().round(2)}")
    share = profits.unexplained.abs().sum() / profits.total.abs().sum()
    print(f"Trade by trade, {share:.1%} of it is unexplained.")

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_scenarios(models[0].scenarios(book, past_fixings=closes), left)
    buckets = {
        "expiry_buckets": [60 / 365, 200 / 365, 1.1],
        "moneyness_buckets": [0.7, 0.85, 0.95, 1.05, 1.15],
    }
    plot_vegas(models[0].quote_sensitivities(book, past_fixings=closes, **buckets), right)
    figure.savefig(picture, dpi=90)
    return profits


if __name__ == "__main__":
    warnings.simplefilter("ignore", MissedQuotesWarning)  # A few listed quotes contradict the rest.
    main(*sys.argv[1:])
