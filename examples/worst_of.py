"""From three files of quotes to the coupon of a worst-of note, and the shares and puts that hedge its sale.

python examples/worst_of.py [A.csv B.csv C.csv]
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from mmotvol import MartingaleSinkhornCalibrator, MultiAssetModel, read_quotes
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import Autocallable, Book, European

NOTIONAL = 1_000_000
CORRELATION = 0.75
MADE_UP = {"WIDE": (5000.0, 0.025), "TECH": (640.0, 0.05), "SMALL": (230.0, 0.04)}
"""Each one's spot, and its variance today."""


def made_up_files(folder):
    for name, (spot, v0) in MADE_UP.items():
        quotes = heston_quotes(spot=spot, v0=v0, theta=v0 + 0.01)
        quotes.assign(spot=spot).to_csv(folder / f"{name}.csv", index=False)
        yield folder / f"{name}.csv"


def note(levels, coupon):
    terms = {"observations": 8, "coupon_barrier": 0.7, "knock_in_barrier": 0.6, "notional": NOTIONAL}
    return Autocallable(2.0, coupon=coupon, initial_level=levels, **terms)


def main(paths):
    models = {Path(path).stem: MartingaleSinkhornCalibrator().fit(read_quotes(path)) for path in paths}
    joint = MultiAssetModel(models, CORRELATION)
    levels = {name: model.curves_.spot for name, model in models.items()}

    coupon = joint.solve(note(levels, 0.02), "coupon", target=0.99 * NOTIONAL)
    life = joint.cash_flows(note(levels, coupon)).attrs["expected_life"]
    print(
        f"At a fee of 1%, the coupon is {4 * coupon:.2%} a year. The note lasts {life:.2f} years on average."
    )

    # Puts near the barrier take away each vega, and shares then take away each delta.
    puts = {name: European(0.7 * level, 2.0, "put", underlying=name) for name, level in levels.items()}
    risk = joint.risk(Book({"note": (-1, note(levels, coupon)), **puts}))
    n_puts = pd.Series(
        {name: -risk.at["note", f"vega_{name}"] / risk.at[name, f"vega_{name}"] for name in puts}
    )
    left = risk.loc["note"] + n_puts @ risk.loc[list(puts)]
    hedges = pd.DataFrame({"puts": n_puts, "shares": {name: -left[f"delta_{name}"] for name in puts}})
    print(hedges.round(1))
    print(f"Left unhedged: {left['correlation'] / 100:,.0f} for each point of correlation.")
    return coupon, hedges, left


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:] or made_up_files(Path(scratch)))
