"""What the vol of vol does to two exotics, and the mixing at which a one-touch has a given price.

python examples/mixing.py [quotes.csv] [--one-touch PRICE] [--plot mixing.png]
"""

import argparse
import functools

import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import brentq

from mmotvol import StochasticLocalVolCalibrator, read_quotes
from mmotvol.market.synthetic import sample_chain_path
from mmotvol.products import Cliquet, DoubleNoTouch, OneTouch
from mmotvol.reporting import plot_forward_smiles, plot_leverage

MIXINGS = (0.0, 0.25, 0.5, 0.75, 1.0)
MIXING_TOLERANCE = 0.005


def main(
    path: str | None = None, one_touch_price: float | None = None, picture: str | None = None
) -> tuple[pd.DataFrame, float]:
    quotes = read_quotes(path or sample_chain_path())
    full = StochasticLocalVolCalibrator().fit(quotes)
    print(full.factor_)

    @functools.cache
    def fitted(mixing: float) -> StochasticLocalVolCalibrator:
        return StochasticLocalVolCalibrator(full.factor_, mixing=mixing).fit(quotes)

    spot = full.curves_.spot
    one_touch = OneTouch(1.15 * spot, 1.0, cash=100)
    products = {
        "Cliquet, monthly ±2%": Cliquet(1.0, local_floor=-0.02, local_cap=0.02, notional=100),
        "Double no-touch, ±15%": DoubleNoTouch(0.85 * spot, 1.15 * spot, 1.0, cash=100),
        "One-touch, +15%": one_touch,
    }
    rows = [[model.price(product).value for product in products.values()] for model in map(fitted, MIXINGS)]
    prices = pd.DataFrame(rows, index=pd.Index(MIXINGS, name="mixing"), columns=list(products))
    print(f"\nOne year, in percent of the notional:\n{prices.round(2)}")

    lowest, highest = sorted(prices.iloc[[0, -1], -1])
    target = (lowest + highest) / 2 if one_touch_price is None else one_touch_price
    if not lowest <= target <= highest:
        raise SystemExit(
            f"A mixing from 0 to 1 prices the one-touch from {lowest:.2f} to {highest:.2f} only."
        )
    mixing = brentq(
        lambda mixing: fitted(mixing).price(one_touch).value - target, 0, 1, xtol=MIXING_TOLERANCE
    )
    print(f"\nThe one-touch costs {target:.2f} at a mixing of {mixing:.2f}.")

    if picture:
        figure = Figure(figsize=(11, 7), layout="constrained")
        (cliquet_ax, corridor_ax), (leverage_ax, smile_ax) = figure.subplots(2, 2)
        for ax, name in zip((cliquet_ax, corridor_ax), products, strict=False):
            prices[name].plot(ax=ax, marker="o", title=name, xlabel="Mixing", ylabel="Price (%)")
        marked = fitted(mixing)
        plot_leverage(marked, leverage_ax).set_title(f"Leverage at a mixing of {mixing:.2f}")
        plot_forward_smiles(marked, smile_ax).set_title(f"Forward smiles at a mixing of {mixing:.2f}")
        figure.savefig(picture, dpi=90)
    return prices, mixing


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("quotes", nargs="?", help="a file for read_quotes; by default the sample quotes")
    parser.add_argument(
        "--one-touch", type=float, help="in percent; by default midway between the two models'"
    )
    parser.add_argument("--plot", help="save the charts here")
    arguments = parser.parse_args()
    main(arguments.quotes, arguments.one_touch, arguments.plot)
