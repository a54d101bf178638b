"""Fit random markets and check each model. Exits with 1 on a fault.

python benchmarks/soak.py [COUNT [FIRST_SEED]]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from markets import random_market
from sklearn.exceptions import ConvergenceWarning

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.calibration.shortfalls import FEW_MISSED


def faults(model, vol, warned):
    """The promises that a fitted model breaks, with its local ``vol`` or its leverage."""
    report = model.report_
    expiries = np.unique(model.report_.maturity)
    used = report[report.status == "used"]
    times = np.unique(np.r_[expiries, expiries * 0.7, expiries[-1] * 1.5])
    moneyness = np.linspace(0.2, 3, 281)
    calls = []
    for t in times:
        forward = model.curves_.forward(t)
        options = pd.DataFrame({"maturity": t, "strike": moneyness * forward, "option_type": "call"})
        calls.append(model.predict(options) / forward / model.curves_.discount(t))
    vols = vol(np.r_[0, times][:, None], model.curves_.spot * np.geomspace(1e-3, 1e3, 200))
    paths = model.sample_paths(100, times=times[:3], random_state=0)
    worst = max(-np.diff(calls, 2).min(), np.diff(calls).max(), -np.diff(calls, axis=0).min())
    checks = {
        "NaN": not all(np.isfinite(part).all() for part in (calls, vols, paths, used.model_price)),
        "arbitrage": worst > 1e-9,
        "drift": model.chain_.martingale_error > 1e-10,
        "silent miss": not warned and (~used.inside_spread).mean() > FEW_MISSED,
    }
    return [name for name, broken in checks.items() if broken]


def run(seed):
    """One row of results."""
    quotes, words = random_market(seed)
    row = {"seed": seed, "market": words}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            model = MartingaleSinkhornCalibrator().fit(quotes)
            warned = len(caught)
            has_misses = any("misses" in str(warning.message) for warning in caught)
            broken = faults(model, model.local_vol_, warned=has_misses)
            used = model.report_.status == "used"
        except Exception as error:
            return row | {"faults": repr(error)}
    return row | {
        "faults": ", ".join(broken),
        "converged": model.converged_ and len(caught) == warned,
        "local_vol_converged": model.local_vol_.converged,
        "iterations": model.n_iter_,
        "used": used.mean(),
        "met": model.report_.inside_spread[used].mean(),
        "local_vol_inside": model.local_vol_.inside_spread,
        "local_vol_bp": model.local_vol_.mean_error * 1e4,
    }


def main(count=500, first=0):
    table = pd.DataFrame(Parallel(n_jobs=-1)(delayed(run)(seed) for seed in range(first, first + count)))
    pd.set_option(
        "display.width", 200, "display.max_colwidth", 90, "display.max_rows", None, "display.precision", 3
    )
    failed = table[table.faults != ""]
    stalled = table[table.converged.eq(False)]
    print(table.drop(columns="seed").describe(percentiles=[0.05, 0.5, 0.95]))
    for title, rows in (("Faults", failed), ("Not converged, with a warning", stalled)):
        print(f"\n{title}: {len(rows)} of {count}")
        if len(rows):
            print(rows[["seed", "market", "faults", "met"]].to_string(index=False))
    print(f"\nThe local vol stopped short, with a warning: {table.local_vol_converged.eq(False).sum()}")
    return int(len(failed) > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
