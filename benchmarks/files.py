"""Read and fit quote files at default settings, and print a row for each.

python benchmarks/files.py FILE[:name=value] ...    (such as quotes.csv:spot=4523, for a fact the file lacks)
"""

import re
import statistics
import sys
import time
import warnings
from pathlib import Path

from mmotvol import MartingaleSinkhornCalibrator, read_quotes

RUNS = 5
"""Enough for the median to leave out the first, which loads the kernels."""


def timed_fit(path, options):
    """The model, and the median seconds from the file to it."""
    seconds = []
    for _ in range(RUNS):
        start = time.perf_counter()
        model = MartingaleSinkhornCalibrator().fit(read_quotes(path, **options))
        seconds.append(time.perf_counter() - start)
    return model, statistics.median(seconds)


def fit_cells(model):
    """The shares inside the spread or, for a file without spreads, the mean errors."""
    report = model.report_
    used = report[report.status == "used"]
    above_forward = report.strike >= model.curves_.forward(report.maturity.fillna(0))
    out_of_the_money = above_forward == (report.option_type == "call")
    two_sided = report[out_of_the_money & (report.bid > 0) & (report.ask > 0) & (report.maturity > 0)]
    if two_sided.empty:
        error = (used.model_vol - used.market_vol).abs().mean()
        return f"{1e4 * error:.2f} bp", "", f"{1e4 * model.local_vol_.mean_error:.2f} bp"
    met = (two_sided.inside_spread & two_sided.status.isin(["used", "in the money"])).mean()
    return f"{used.inside_spread.mean():.2%}", f"{met:.2%}", f"{model.local_vol_.inside_spread:.2%}"


def row(argument):
    path, *facts = re.split(r":(?=\w+=)", argument)  # A time of day has a colon too.
    options = dict(fact.split("=") for fact in facts)
    if "spot" in options:
        options["spot"] = float(options["spot"])
    model, seconds = timed_fit(path, options)
    needs = ", ".join(f"`{name}`" for name in options)
    rows = len(model.report_)
    used = (model.report_.status == "used").sum()
    return Path(path).name, needs, f"{rows:,}", f"{used:,}", *fit_cells(model), f"{seconds:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| File | Needs | Rows | Used | Used, inside | Two-sided, inside | As a diffusion | Seconds |")
    print("|---" * 8 + "|")
    for argument in sys.argv[1:]:
        print("|", " | ".join(row(argument)), "|", flush=True)
