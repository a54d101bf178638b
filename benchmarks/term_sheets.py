"""How far a term sheet's value and Greeks are from those of the same trade by induction, and what they cost.

python benchmarks/term_sheets.py FILE    (a chain whose name ends in YYYY-MM-DD, taken at 16:15)
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scaling import seconds

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, read_quotes
from mmotvol import products as p

SEEDS = 8
FIGURES = ["value", "delta", "gamma", "vega", "theta", "rho"]
MONTHS = np.arange(1, 13) / 12


def phoenix(trade):
    owed = 0.0
    for date in np.arange(1, 13) / 4:
        level = trade.fixing(date) / trade.fixing(0)
        owed += 0.02
        trade.pay(np.where(level >= 0.7, owed, 0.0), date)
        owed = np.where(level >= 0.7, 0.0, owed)
        trade.terminate(level >= 1, date, amount=1)
    trade.pay(np.where(level > 0.6, 1, level), date)


def digital(trade):
    trade.pay(trade.fixing(0.5) > trade.fixing(0), 0.5)


def knock_out(trade):
    for day in np.arange(1, 127) / 252:
        trade.terminate(trade.fixing(day) >= 1.1 * trade.fixing(0), day)
    trade.pay(np.maximum(trade.fixing(day) - trade.fixing(0), 0), day)


def bermudan(trade):
    for date in MONTHS:
        trade.holder_may_put(1.05 * trade.fixing(0) - trade.fixing(date), date)


def main(file):
    model = MartingaleSinkhornCalibrator().fit(
        read_quotes(file, valuation_date=f"{Path(file).stem[-10:]} 16:15")
    )
    spot = model.curves_.spot
    trades = {
        "Three-year phoenix": (
            phoenix,
            p.Autocallable(3.0, coupon=0.02, observations=12, coupon_barrier=0.7),
        ),
        "Six-month digital": (digital, p.Digital(spot, 0.5)),
        "Six-month daily knock-out": (
            knock_out,
            p.Barrier(spot, 0.5, barrier=1.1 * spot, barrier_type="up-and-out", monitoring=126),
        ),
        "One-year monthly Bermudan": (bermudan, p.Bermudan(1.05 * spot, MONTHS, "put")),
    }
    print(f"| Trade | {' | '.join(map(str.title, FIGURES))} | `price`, s | `risk`, s |\n" + "|---" * 9 + "|")
    for name, (script, product) in trades.items():
        sheet = p.TermSheet(script)
        drawn = pd.concat([model.risk(sheet, random_state=seed) for seed in range(SEEDS)])
        errors = 100 * (drawn / model.risk(product).iloc[0] - 1)[FIGURES]
        cells = [f"{errors[figure].mean():.1f} ± {errors[figure].std():.1f}" for figure in FIGURES[1:]]
        cells.insert(0, f"{errors.value.mean():.2f} ± {errors.value.std():.2f}")
        cells += [
            f"{min(seconds(partial(job, sheet)) for _ in range(3)):.2f}" for job in (model.price, model.risk)
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", metavar="FILE")
    warnings.simplefilter("ignore", MissedQuotesWarning)
    main(parser.parse_args().file)
