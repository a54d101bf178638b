"""Write random chains as files, read and fit them, and hold each model to the truth. Exits with 1 on a fault.

python benchmarks/soak_files.py [COUNT [FIRST_SEED]]

A forward more than 10 bp off, or an at-the-money vol outside its spread, is a fault unless a warning says
that the quotes leave the carry in doubt. The warning of a stale spot excuses nothing. Faults that reach
beyond the spreads at the money, and so would move a price, are counted apart.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from downloads import forward_room, random_download, vol_spreads
from joblib import Parallel, delayed
from layouts import LAYOUTS
from sklearn.exceptions import ConvergenceWarning

from mmotvol import MartingaleSinkhornCalibrator, QuoteWarning, read_quotes

FORWARD_LIMIT_BP = 10
CARRY_IN_DOUBT = ("do not pin the carry down", "forwards are in doubt")
STALE_SPOT = "Column 'spot' says"


def fit_from_file(download, layout):
    """The model, and the messages of its warnings."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", QuoteWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        path, arguments = layout(download, Path(folder))
        model = MartingaleSinkhornCalibrator(**download.parameters).fit(read_quotes(path, **arguments))
    return model, [str(warning.message) for warning in caught]


def errors(model, download):
    """How far the model is from the truth."""
    expiries = model.expiries_
    forward_errors = (expiries.forward - download.truth.forward(expiries.maturity.to_numpy())).abs()
    spreads = vol_spreads(download)
    vols = model.predict_implied_vol(spreads[["maturity", "strike"]])
    is_inside = (spreads.bid_vol <= vols) & (vols <= spreads.ask_vol)
    at_the_money = spreads.log_moneyness.abs().groupby(spreads.maturity).idxmin()
    true_times = np.unique(download.chain.days) / 365
    limit = FORWARD_LIMIT_BP * 1e-4 * expiries.forward
    room = np.interp(expiries.maturity, true_times, forward_room(download))
    return {
        "times right": len(expiries) == len(true_times) and np.allclose(expiries.maturity, true_times),
        "forward bp": 1e4 * (forward_errors / expiries.forward).max(),
        "forwards inside": (forward_errors <= np.maximum(limit, room)).all(),
        "within 2 errors": (forward_errors <= 2 * expiries.forward_uncertainty).mean(),
        "atm inside": is_inside[at_the_money].all(),
        "vols inside": is_inside.mean(),
    }


def run(seed):
    """One row of results."""
    download = random_download(seed)
    layout = LAYOUTS[seed % len(LAYOUTS)]
    row = {
        "seed": seed,
        "exercise": "American" if download.truth.is_american else "European",
        "passed": ", ".join(download.parameters) or "nothing",
        "layout": layout.__name__,
    }
    try:
        model, messages = fit_from_file(download, layout)
        row |= errors(model, download)
    except Exception as error:
        return row | {"fault": repr(error)}
    found = {
        "carry": [message for message in messages if any(words in message for words in CARRY_IN_DOUBT)],
        "spot": [message for message in messages if STALE_SPOT in message],
    }
    found["other"] = [message for message in messages if not any(message in some for some in found.values())]
    has_wrong_forward = row["forward bp"] > FORWARD_LIMIT_BP
    checks = {
        "wrong times": not row["times right"],
        "wrong forward": has_wrong_forward and not found["carry"],
        "wrong vol": not (row["atm inside"] or found["carry"]),
    }
    return row | {
        "fault": ", ".join(name for name, broken in checks.items() if broken),
        "beyond spread": not (found["carry"] or (row["forwards inside"] and row["atm inside"])),
        "wrong": has_wrong_forward or not row["atm inside"],
        "warns": bool(messages),
        **{f"of {cause}": bool(some) for cause, some in found.items()},
        "other warnings": " ".join(found["other"]),
    }


def main(count=5000, first=0):
    table = pd.DataFrame(Parallel(n_jobs=-1)(delayed(run)(seed) for seed in range(first, first + count)))
    pd.set_option("display.width", 200, "display.max_columns", None, "display.max_colwidth", 120)
    shares = [
        "wrong",
        "warns",
        "of carry",
        "of spot",
        "of other",
        "vols inside",
        "within 2 errors",
    ]
    groups = table.astype(dict.fromkeys(shares, float)).groupby(["exercise", "passed"])
    summary = (100 * groups[shares].mean()).assign(markets=groups.size())
    summary["median forward bp"] = groups["forward bp"].median()
    print(f"Shares in percent:\n{summary.round(2)}")
    print(f"\nOther warnings:\n{table['other warnings'].str[:30].value_counts().drop('', errors='ignore')}")
    failed = table[table.fault != ""]
    print(f"\nFaults: {len(failed)} of {count}, and beyond the spreads: {failed['beyond spread'].sum()}")
    if len(failed):
        columns = ["seed", "exercise", "passed", "layout", "forward bp", "beyond spread", "fault"]
        print(failed[columns].to_string(index=False))
    return int(len(failed) > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
