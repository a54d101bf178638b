"""The time, gap and size of model-free bounds. Exits with 1 if a forward start misses its targets.

python benchmarks/bounds.py FILE ...    (CSV files in the quote schema)
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning
from mmotvol.products import Barrier, Digital, ForwardStart, OneTouch, PathPayoff

MOST_SECONDS = 5.0
WIDEST_GAP = 2.0
"""In basis points of the spot."""
WIDE_TOLERANCE = 10e-4
"""Of the spot."""


def cases(model):
    """Each name, product and tolerance. Cash is the size of the spot, so that all are in its basis points."""
    spot = model.curves_.spot
    expiries = model.expiries_["maturity"]
    start, end = (expiries[(expiries - years).abs().idxmin()] for years in (0.25, 0.5))
    forward_start = ForwardStart(1.0, end, start=start)
    return [
        ("Forward start", forward_start, None),
        ("Forward start, between expiries", ForwardStart(1.0, 0.7, start=0.3), None),
        ("The first, to 10 bp", forward_start, WIDE_TOLERANCE * spot),
        ("Its straddle, as a function", PathPayoff(lambda s: np.abs(s[:, 1] - s[:, 0]), [start, end]), None),
        (
            "Squared log return",
            PathPayoff(lambda s: spot * np.log(s[:, 1] / s[:, 0]) ** 2, [start, end]),
            None,
        ),
        ("Digital", Digital(spot, end, cash=spot), None),
        ("One-touch at 115%", OneTouch(1.15 * spot, end, cash=spot), None),
        ("Put, out at 80%", Barrier(spot, end, "put", barrier=0.8 * spot, barrier_type="down-and-out"), None),
    ]


def measured(model, product, tolerance):
    start = time.perf_counter()
    bounds = model.bounds(product, tolerance=tolerance)
    seconds = time.perf_counter() - start
    sides = (bounds.lower, bounds.upper)
    in_bp = 1e4 / model.curves_.spot
    return {
        "seconds": seconds,
        "lower": in_bp * bounds.lower.value,
        "local vol": in_bp * model.price(product).value,
        "upper": in_bp * bounds.upper.value,
        "gap": in_bp * max(bound.gap for bound in sides),
        "options": " and ".join(str(len(bound.hedge.options)) for bound in sides if bound.hedge),
    }


def main(paths):
    is_met = True
    for path in paths:
        model = MartingaleSinkhornCalibrator().fit(pd.read_csv(path))
        model.bounds(ForwardStart(1.0, 0.02, start=0.01))  # Loads the kernels.
        rows = {name: measured(model, product, tolerance) for name, product, tolerance in cases(model)}
        table = pd.DataFrame.from_dict(rows, orient="index")
        print(f"\n{Path(path).name}, in bp of the spot\n{table.round(2).to_string()}", flush=True)
        targets = table[table.index.str.startswith("Forward start")]
        is_met &= targets.seconds.max() < MOST_SECONDS and targets.gap.max() < WIDEST_GAP
    return int(not is_met)


if __name__ == "__main__":
    warnings.simplefilter("ignore", MissedQuotesWarning)
    sys.exit(main(sys.argv[1:]))
