"""Fit random factors, sound and wild, to random markets and check each model. Exits with 1 on a fault.

python benchmarks/soak_factors.py [COUNT [FIRST_SEED]]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from markets import random_market
from sklearn.exceptions import ConvergenceWarning
from soak import faults

from mmotvol import QuoteWarning, StochasticLocalVolCalibrator
from mmotvol.factors import Bergomi, Heston
from mmotvol.products import European

INDUCTION_ERROR = 0.01
"""Of a call at the money. A larger gap from the local vol's induction must come with a warning."""
REFUSALS = ("correlation", "limit of")


def random_factor(seed):
    """Most break Feller's condition, and some are past what any market or lattice allows."""
    rng = np.random.default_rng([seed, 1])
    v0, theta = np.exp(rng.uniform(np.log(0.002), 0.0, 2))
    kappa = rng.choice([0.0, 0.3, 1.0, 2.0, 5.0, 30.0], p=[0.05, 0.2, 0.25, 0.25, 0.2, 0.05])
    vol_of_vol = np.exp(rng.uniform(np.log(0.3), np.log(12.0)))
    rho = rng.choice([rng.uniform(-0.9, 0.5), rng.choice([-1.0, -0.99, -0.95, 0.95])], p=[0.85, 0.15])
    heston = Heston(v0, kappa, theta, vol_of_vol * (v0 * theta) ** 0.25, rho)
    return rng.choice([None, heston, Bergomi(v0, kappa, vol_of_vol, rho)], p=[0.15, 0.55, 0.3])


def run(seed):
    """One row of results."""
    quotes, words = random_market(seed)
    factor = random_factor(seed)
    row = {"seed": seed, "market": words, "factor": factor, "faults": ""}
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The quotes do not settle a factor", QuoteWarning)
        try:
            model = StochasticLocalVolCalibrator(factor).fit(quotes)
            row["seconds"] = time.perf_counter() - start
            said = " ".join(str(warning.message) for warning in caught)
            broken = faults(model, model.leverage_, warned="misses" in said)
            t = quotes.maturity.max()
            call = European(model.curves_.forward(t), t)
            local_value = model.calibrator_.price(call, method="induction").value
            gap = model.price(call, method="induction").value / local_value - 1
        except Exception as error:
            is_refusal = type(error) is ValueError and any(cause in str(error) for cause in REFUSALS)
            outcome = {"outcome": "refused"} if is_refusal else {"outcome": "failed", "faults": repr(error)}
            return row | outcome | {"seconds": time.perf_counter() - start}
    if not (abs(gap) < INDUCTION_ERROR or said):
        broken.append(f"silent gap of {gap:.1%}")
    outcome = "warned of the factor" if "mixing" in said else "warned of the quotes" if said else "fitted"
    return row | {"faults": ", ".join(broken), "outcome": outcome, "iterations": model.n_iter_}


def main(count=200, first=0):
    table = pd.DataFrame(Parallel(n_jobs=-1)(delayed(run)(seed) for seed in range(first, first + count)))
    pd.set_option("display.width", 250, "display.max_colwidth", 110, "display.precision", 3)
    print(table.groupby("outcome").seconds.describe(percentiles=[0.5, 0.95]))
    failed = table[table.faults != ""]
    print(f"\nFaults: {len(failed)} of {count}")
    if len(failed):
        print(failed[["seed", "market", "factor", "faults"]].to_string(index=False))
    return int(len(failed) > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
