"""A forward start and a one-touch under local vol and stochastic-local vol, between their model-free bounds.

python examples/bounds.py [quotes.csv] [--plot bounds.png]
"""

import argparse

import pandas as pd
from matplotlib.figure import Figure

from mmotvol import StochasticLocalVolCalibrator, read_quotes
from mmotvol.market.synthetic import sample_chain_path
from mmotvol.products import ForwardStart, OneTouch
from mmotvol.reporting import plot_hedge


def main(path: str | None = None, picture: str | None = None) -> pd.DataFrame:
    stochastic = StochasticLocalVolCalibrator().fit(read_quotes(path or sample_chain_path()))
    local = stochastic.calibrator_
    expiries = local.expiries_["maturity"]
    start, end = (expiries[(expiries - years).abs().idxmin()] for years in (0.5, 1.0))
    products = {
        "Forward start at the money": ForwardStart(1.0, end, start=start),
        "One-touch, +15%, of 100": OneTouch(1.15 * local.curves_.spot, end, cash=100),
    }
    bounds = {name: local.bounds(product) for name, product in products.items()}
    rows = {
        name: {
            "lower bound": bounds[name].lower.value,
            "local vol": local.price(product).value,
            "stochastic-local": stochastic.price(product).value,
            "upper bound": bounds[name].upper.value,
        }
        for name, product in products.items()
    }
    prices = pd.DataFrame.from_dict(rows, orient="index")
    print(prices.round(2).to_string())
    touch_hedge = bounds["One-touch, +15%, of 100"].upper.hedge
    print(f"\nThe options that cover the one-touch:\n{touch_hedge.options.round(4)}")

    if picture:
        figure = Figure(figsize=(11, 6), layout="constrained")
        axes = figure.subplots(2, 2, height_ratios=[1, 3])
        for name, (price_ax, hedge_ax) in zip(products, axes.T, strict=True):
            bars = price_ax.barh(prices.columns, prices.loc[name], color=["C0", "0.5", "0.5", "C3"])
            price_ax.bar_label(bars, fmt="%.1f", padding=3)
            price_ax.margins(x=0.15)
            price_ax.set(title=name, xlabel="Price")
            plot_hedge(bounds[name], hedge_ax)
        figure.savefig(picture, dpi=90)
    return prices


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("quotes", nargs="?", help="a file for read_quotes; by default the sample quotes")
    parser.add_argument("--plot", help="save the charts here")
    arguments = parser.parse_args()
    main(arguments.quotes, arguments.plot)
