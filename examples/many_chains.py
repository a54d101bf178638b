"""Calibrate a grid of vol scenarios in parallel, and price one option under each.

Run it twice with the same folder: the second run finds the models there and fits nothing.

    python examples/many_chains.py [FOLDER]
"""

import sys
import tempfile

from mmotvol import calibrate_many
from mmotvol.market.synthetic import ssvi_quotes
from mmotvol.products import American


def main(folder: str) -> None:
    quotes = ssvi_quotes()
    scenarios = {
        f"vol {points:+d}": quotes.assign(implied_vol=quotes["implied_vol"] + points / 100)
        for points in (-2, 0, 2, 5)
    }
    scenarios["broken feed"] = quotes.drop(columns="strike")

    # On a Dask cluster, make the same call under `with joblib.parallel_config(backend="dask"):`.
    outcomes = calibrate_many(scenarios, folder=folder, n_jobs=2)

    for name, outcome in outcomes.items():
        if outcome.model is None:
            print(f"{name:12} {outcome.error}")
        else:
            value = outcome.model.price(American(100, 1.0, "put")).value
            print(
                f"{name:12} put {value:.4f}, {'resumed' if outcome.resumed else 'fitted'}", *outcome.warnings
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1] if len(sys.argv) > 1 else scratch)
