"""Both solvers and each back end beside QuantLib's Andreasen-Huge, on the paper's quotes and on any files.

python benchmarks/run.py [FILE ...] [--only NAME ...] [--timeout SECONDS]
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from contenders import PEER, SETTINGS, AndreasenHuge, Ours, diffusion_prices

from mmotvol import StrikeKFold, read_quotes
from mmotvol.market.black import implied_std
from mmotvol.market.prepare import prepare_quotes
from mmotvol.market.synthetic import ssvi_quotes


def unit_quotes(case):
    """The cleaned, two-sided quotes on a unit forward, so that every contender gets the same ones."""
    targets = prepare_quotes(ssvi_quotes() if case == "paper" else read_quotes(case)).targets
    columns = {
        "maturity": targets.maturity,
        "k": targets.log_moneyness,
        "low": targets.lower,
        "high": targets.upper,
    }
    return pd.DataFrame(columns).assign(vol=targets.std / np.sqrt(targets.maturity))[targets.lower > 0]


def misfit(prices, quotes):
    if not quotes.high.equals(quotes.low):
        return f"{np.mean((quotes.low <= prices) & (prices <= quotes.high)):.2%} inside"
    errors = 1e4 * np.abs(
        implied_std(quotes.k, np.maximum(prices, 0)) / np.sqrt(quotes.maturity) - quotes.vol
    )
    return f"{errors.mean():.2f} / {errors.max():.2f} bp"


def measure(case, name):
    """One row, in a process of its own so that the peak memory is this contender's."""
    warnings.simplefilter("ignore")
    quotes = unit_quotes(case)
    contender = AndreasenHuge() if name == PEER else Ours(name)
    contender.fit(contender.prepare(unit_quotes("paper").head(12)))  # Loads or compiles the kernels.
    prepared = contender.prepare(quotes)
    seconds = []
    while len(seconds) < 7 and sum(seconds) < 10:
        start = time.perf_counter()
        contender.fit(prepared)
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    fitted = contender.prices(quotes)
    repriced = diffusion_prices(contender.local_vol, quotes)
    train, test = next(StrikeKFold(5).split(quotes.assign(strike=np.exp(quotes.k))))
    contender.fit(contender.prepare(quotes.iloc[train]))
    held_out = misfit(contender.prices(quotes.iloc[test]), quotes.iloc[test])
    return [
        f"{np.median(seconds):.3g}",
        f"{peak:.0f}",
        misfit(fitted, quotes),
        held_out,
        misfit(repriced, quotes),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--only", nargs="+", choices=[*SETTINGS, PEER], default=[*SETTINGS, PEER])
    parser.add_argument("--timeout", type=float, default=900, help="for one row")
    parser.add_argument("--row", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.row:
        print(json.dumps(measure(*options.row)))
        return
    print(
        "| Quotes | Calibrator | Seconds | Peak MB | Fit | Held out | As a diffusion |\n" + "|---" * 7 + "|"
    )
    for case in options.files or ["paper"]:
        for name in options.only:
            command = [sys.executable, __file__, "--row", case, name]
            try:
                done = subprocess.run(
                    command, capture_output=True, text=True, timeout=options.timeout, check=True
                )
                cells = json.loads(done.stdout.splitlines()[-1])
            except subprocess.TimeoutExpired:
                cells = [f"row not done in {options.timeout:g} s", *[""] * 4]
            except subprocess.CalledProcessError as error:
                cells = ["failed: " + (error.stderr.strip() or "killed").splitlines()[-1][:80], *[""] * 4]
            print("|", " | ".join([Path(case).stem, name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
