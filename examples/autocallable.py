"""From quotes to an autocallable's price, Greeks and vega buckets.

python examples/autocallable.py [quotes.csv] [--plot vegas.png]
"""

import argparse

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mmotvol import MartingaleSinkhornCalibrator, read_quotes
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import Autocallable

STRIKES = [0, 0.55, 0.75, 0.9, 1.1, np.inf], ["<55%", "55-75%", "75-90%", "90-110%", ">110%"]
MATURITIES = [0, 0.3, 0.6, 1.1, 1.6, np.inf], ["<0.3", "0.3-0.6", "0.6-1.1", "1.1-1.6", ">1.6"]


def plot(buckets: pd.DataFrame, path: str) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    buckets.T.plot.bar(ax=axes, rot=0, width=0.8)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(title="Vega of the autocallable", ylabel="value per vol point")
    figure.savefig(path, dpi=120)


def main(path: str | None = None, picture: str | None = None) -> None:
    if path is None:
        model = MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes())
    else:
        model = MartingaleSinkhornCalibrator().fit(read_quotes(path))

    # Two years, 2% a quarter while the spot is above 80%, and capital at risk below 65% at maturity.
    note = Autocallable(
        2.0, coupon=0.02, observations=8, coupon_barrier=0.8, knock_in_barrier=0.65, notional=100
    )
    simulated = model.price(note)
    induced = model.price(note, method="induction")
    print(f"Monte Carlo  {simulated.value:.3f} +/- {simulated.std_error:.3f}")
    print(f"Induction    {induced.value:.3f}   delta {induced.delta:.4g}   gamma {induced.gamma:.4g}")

    vega = model.quote_sensitivities(note) / 100
    report = model.report_
    strikes = pd.cut(report.strike / model.curves_.forward(0), STRIKES[0], labels=STRIKES[1])
    years = pd.cut(report.maturity, MATURITIES[0], labels=MATURITIES[1])
    buckets = pd.crosstab(years, strikes, vega, aggfunc="sum").fillna(0.0)
    print(f"\nVega per vol point, {vega.sum():.3f} in all:\n{buckets.round(3)}")
    if picture:
        plot(buckets, picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("quotes", nargs="?", help="a file for read_quotes; by default Heston's quotes")
    parser.add_argument("--plot", help="save a chart of the buckets here")
    arguments = parser.parse_args()
    main(arguments.quotes, arguments.plot)
