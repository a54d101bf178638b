"""Three trades that no named product covers, each solved for its fair term, with its life and its Greeks.

python examples/term_sheets.py [quotes.csv]
"""

import sys

import numpy as np
import pandas as pd

from mmotvol import MartingaleSinkhornCalibrator, read_quotes
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import TermSheet

DAYS = np.arange(1, 253) / 252


def callable_note(trade, coupon=2.0):
    """Two years of coupons above 70%. The issuer may call from the second, and 60% protects the capital."""
    for quarter in range(1, 9):
        date = quarter / 4
        level = trade.fixing(date) / trade.fixing(0)
        trade.pay(np.where(level >= 0.7, coupon, 0.0), date)
        if 2 <= quarter < 8:
            trade.issuer_may_call(100, date)
    trade.pay(np.where(level >= 0.6, 100, 100 * level), date)


def range_accrual(trade, coupon=2.0):
    """A quarter's coupon accrues on the days that close between 85% and 110%."""
    for quarter in DAYS.reshape(4, -1):
        levels = [trade.fixing(day) / trade.fixing(0) for day in quarter]
        days_inside = sum((level >= 0.85) & (level <= 1.1) for level in levels)
        trade.pay(coupon * days_inside / len(quarter), quarter[-1])
    trade.pay(100, DAYS[-1])


def accumulator(trade, strike=0.9):
    """Buy each day at the strike, and twice as much below it, until a close at 105%. It settles monthly."""
    for month in DAYS.reshape(12, -1):
        for day in month:
            level = trade.fixing(day) / trade.fixing(0)
            trade.terminate(level >= 1.05, day)
            bought = np.where(level < strike, 2, 1) * 100 / len(DAYS)
            trade.pay(bought * (level - strike), day, paid=month[-1])


def main(path=None, n_paths=2**16):
    if path is None:
        model = MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes())
    else:
        model = MartingaleSinkhornCalibrator().fit(read_quotes(path))
    spot = model.curves_.spot

    rows = {}
    trades = (callable_note, "coupon", 100), (range_accrual, "coupon", 100), (accumulator, "strike", 0)
    for script, term, price in trades:
        fair = model.solve(TermSheet(script), term, target=price, n_paths=n_paths)
        sheet = TermSheet(script, **{term: fair})
        risk = model.risk(sheet, n_paths=n_paths).iloc[0]
        rows[script.__name__] = {
            "term": term,
            "fair": fair,
            "value": risk.value,
            "life": model.cash_flows(sheet, n_paths=n_paths).attrs["expected_life"],
            "per 1% of spot": risk.delta * spot / 100,
            "per vol point": risk.vega / 100,
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(3).to_string())
    return table


if __name__ == "__main__":
    main(*sys.argv[1:])
