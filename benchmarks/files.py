"""Read and fit quote files at default settings, and print a row for each.

python benchmarks/files.py FILE[:name=value] ...    (such as quotes.csv:spot=4523, for a fact the file lacks)
"""

import sys
import time
import warnings
from pathlib import Path

from mmotvol import MartingaleSinkhornCalibrator, read_quotes
from mmotvol.market.synthetic import ssvi_quotes


def row(argument):
    path, *facts = argument.split(":")
    options = dict(fact.split("=") for fact in facts)
    quotes = read_quotes(path, **{name: float(v) if name == "spot" else v for name, v in options.items()})
    start = time.perf_counter()
    model = MartingaleSinkhornCalibrator().fit(quotes)
    seconds = time.perf_counter() - start
    report = model.report_
    surface = model.local_vol_
    used = report[report.status == "used"]
    outer = (report.strike >= model.curves_.forward(report.maturity.fillna(0))) == (
        report.option_type == "call"
    )
    two_sided = report[outer & (report.bid > 0) & (report.ask > 0) & (report.maturity > 0)]
    if len(two_sided):
        met = (two_sided.inside_spread & (two_sided.status == "used")).mean()
        fit = f"{used.inside_spread.mean():.2%}", f"{met:.2%}", f"{surface.inside_spread:.2%}"
    else:
        fit = (
            f"{1e4 * (used.model_vol - used.market_vol).abs().mean():.2f} bp",
            "",
            f"{1e4 * surface.mean_error:.2f} bp",
        )
    needs = ", ".join(f"`{name}`" for name in options)
    return Path(path).name, needs, f"{len(report):,}", f"{len(used):,}", *fit, f"{seconds:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    MartingaleSinkhornCalibrator().fit(ssvi_quotes())  # Loads the kernels.
    print("| File | Needs | Rows | Used | Used, inside | Two-sided, inside | As a diffusion | Seconds |")
    print("|---" * 8 + "|")
    for argument in sys.argv[1:]:
        print("|", " | ".join(row(argument)), "|", flush=True)
