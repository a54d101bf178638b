"""How time and memory grow with quotes, expiries and paths, and what a warm start saves.

python benchmarks/scaling.py [FILE ...] [--days FILE ...]    (files add rows to the tables of refits)
"""

import argparse
import contextlib
import tempfile
import time
import tracemalloc
import warnings
from copy import copy
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, QuoteError, read_quotes
from mmotvol.market.black import unit_price, unit_vega
from mmotvol.market.limits import MAX_ROWS
from mmotvol.market.synthetic import ssvi_quotes, ssvi_vol
from mmotvol.products import American

RUNS = 9


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def median_seconds(job, runs=5):
    job()
    return np.median([seconds(job) for _ in range(runs)])


def megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def chain(expiries, strikes):
    """SSVI quotes over two years, with a spread of 20 bp of vol."""
    t = np.repeat(np.linspace(0, 2, expiries + 1)[1:], strikes)
    k = np.tile(np.linspace(-0.6, 0.4, strikes), expiries) * np.sqrt(t)
    bid, ask = (100 * unit_price(k, (ssvi_vol(k, t) + half) * np.sqrt(t)) for half in (-0.001, 0.001))
    columns = {"maturity": t, "strike": 100 * np.exp(k), "forward": 100.0, "bid": bid, "ask": ask}
    return pd.DataFrame(columns).assign(discount=1.0, option_type=np.where(k >= 0, "call", "put"))


def fit(quotes, model=None):
    model = (model or MartingaleSinkhornCalibrator()).fit(quotes)
    model.local_vol_(0.1, model.curves_.spot)
    return model


def moved(quotes):
    """The market a little later: vols 10 bp higher, and the spot 0.1% higher with the smile following it."""
    later = quotes.assign(strike=quotes.strike * 1.001, forward=quotes.forward * 1.001)
    if "bid" not in quotes:
        return later.assign(implied_vol=quotes.implied_vol + 0.001)
    root = np.sqrt(quotes.maturity)
    vols = fit(quotes).report_.market_vol.fillna(0.2)
    rise = 0.001 * root * unit_vega(np.log(quotes.strike / quotes.forward), vols * root) * quotes.forward
    return later.assign(bid=(quotes.bid + rise) * 1.001, ask=(quotes.ask + rise) * 1.001)


def growth():
    model = fit(ssvi_quotes())
    days = np.arange(1, 253) / 252
    pairs = {
        "Strikes, 100 to 1,000 at each of 10 expiries": [partial(fit, chain(10, n)) for n in (100, 1000)],
        "Expiries, 10 to 100 of 100 strikes each": [partial(fit, chain(n, 100)) for n in (10, 100)],
        "Expiries, 40 to 400 of 250 strikes each": [partial(fit, chain(n, 250)) for n in (40, 400)],
        "Paths of 252 days, 20,000 to 200,000": [
            partial(model.sample_paths, n, days) for n in (20_000, 200_000)
        ],
    }
    print("| Ten times the | Seconds | Ratio | MB allocated | Ratio |\n" + "|---" * 5 + "|")
    for name, jobs in pairs.items():
        a, b = map(median_seconds, jobs)
        c, d = map(megabytes, jobs)
        print(f"| {name} | {a:.3f} to {b:.3f} | {b / a:.1f} | {c:.0f} to {d:.0f} | {d / c:.1f} |", flush=True)
    paths = median_seconds(partial(model.sample_paths, 100_000, days))
    normals = median_seconds(partial(np.random.default_rng(0).standard_normal, (100_000, 252)))
    print(f"\n100,000 paths of 252 days: {paths:.2f} s, against {normals:.2f} s for as many normals")


def refusal():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "quotes.csv")
        chain(1, MAX_ROWS + 1).to_csv(path, index=False)
        start = time.perf_counter()
        with contextlib.suppress(QuoteError):
            read_quotes(path)
        print(f"A CSV one row past the limit is refused in {time.perf_counter() - start:.2f} s")


def daily_paths_over_fit(quotes):
    """Each draw is set against the fit just before it, as the machine's speed drifts."""
    ratios = []
    for _ in range(RUNS):
        model = MartingaleSinkhornCalibrator()
        cold = seconds(partial(fit, quotes, model))
        ratios.append(seconds(partial(model.sample_paths, 10, np.arange(1, 253) / 252)) / cold)
    return np.median(ratios)


def refits(cases):
    columns = "Warm refit / cold | Met, cold and warm | An American's vegas / cold | Ten daily paths / cold"
    print(f"\n| Quotes | Cold fit, s | {columns} |\n" + "|---" * 6 + "|")
    for name, quotes in cases.items():
        later = moved(quotes)
        warm = fit(quotes, MartingaleSinkhornCalibrator(warm_start=True))
        cold = []
        refit = []
        for market in [later, quotes] * 3 + [later]:
            cold.append(seconds(partial(fit, market)))
            refit.append(seconds(partial(fit, market, warm)))
        met = " and ".join(f"{model.report_.inside_spread.mean():.2%}" for model in (fit(later), warm))
        put = American(strike=warm.curves_.spot, maturity=min(1.0, later.maturity.max()), option_type="put")
        vegas = median_seconds(partial(warm.quote_sensitivities, put))
        cold = np.median(cold)
        cells = [
            f"{cold:.3f}",
            f"{np.median(refit) / cold:.2f}",
            met,
            f"{vegas / cold:.2f}",
            f"{daily_paths_over_fit(quotes):.1f}",
        ]
        print("|", " | ".join([name, *cells]), "|", flush=True)


def next_days(files):
    """Each file is named after its day, and is valued at that day's 16:15."""
    columns = "Warm from the day before / cold | Met, cold and warm"
    print(f"\n| Day | Cold fit, s | {columns} |\n" + "|---" * 4 + "|")
    days = {Path(file).stem[-10:]: file for file in files}
    chains = {day: read_quotes(file, valuation_date=f"{day} 16:15") for day, file in days.items()}
    for before, day in pairwise(chains):
        start = fit(chains[before], MartingaleSinkhornCalibrator(warm_start=True))
        starts = (None, start)
        runs = np.array(
            [[seconds(partial(fit, chains[day], copy(model))) for model in starts] for _ in range(RUNS)]
        )
        _, warm = np.median(runs / runs[:, :1], axis=0)
        reports = (fit(chains[day], model).report_.query("status == 'used'") for model in (None, start))
        met = " and ".join(f"{report.inside_spread.mean():.2%}" for report in reports)
        print(f"| {day} | {np.median(runs[:, 0]):.3f} | {warm:.2f} | {met} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--days", nargs="+", default=[], help="files of one chain, each ending in YYYY-MM-DD")
    options = parser.parse_args()
    warnings.simplefilter("ignore", MissedQuotesWarning)
    growth()
    refusal()
    refits({"paper": ssvi_quotes()} | {Path(file).stem: read_quotes(file) for file in options.files})
    if options.days:
        next_days(options.days)
