"""A joint fit's time, memory and share of quotes inside the bid/ask, beside the index's fit alone.

python benchmarks/vix.py INDEX_FILE VIX_FILE [--days DAYS ...]

With --days, only the VIX expiries so many days away are kept, and the index's up to their last window's end.
"""

import argparse
import resource
import time

import numpy as np

from mmotvol import JointVixCalibrator, read_quotes

WINDOW_DAYS = 30.5
"""Half a day more than VIX measures, so that the expiry at a window's end is kept."""


def inside(report):
    used = report[report["status"] == "used"]
    return f"{used['inside_spread'].mean():.2%} of {len(used):,}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("index_file")
    parser.add_argument("vix_file")
    parser.add_argument("--days", nargs="+", type=int)
    options = parser.parse_args()
    index = read_quotes(options.index_file)
    vix = read_quotes(options.vix_file)
    if options.days:
        vix = vix[np.round(365 * vix["maturity"]).isin(options.days)]
        index = index[(365 * index["maturity"]).between(0.5, 365 * vix["maturity"].max() + WINDOW_DAYS)]

    JointVixCalibrator().fit(index, vix=vix)
    start = time.perf_counter()
    model = JointVixCalibrator().fit(index, vix=vix)
    seconds = time.perf_counter() - start
    futures = model.vix_futures_
    figures = {
        "VIX expiries": len(futures),
        "Seconds": f"{seconds:.1f}",
        "Peak MB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f}",
        "Index inside": inside(model.report_),
        "Alone": inside(model.calibrator_.report_).split()[0],
        "VIX inside": inside(model.vix_report_),
        "Basis": f"{futures['basis'].min():.2f} to {futures['basis'].max():.2f}",
        "Futures' error": f"{(futures['model'] - futures['market']).abs().max():.3f}",
        "Martingale error": f"{model.chain_.martingale_error:.0e}",
    }
    for row in figures, ["---"] * len(figures), figures.values():
        print("|", " | ".join(map(str, row)), "|")


if __name__ == "__main__":
    main()
