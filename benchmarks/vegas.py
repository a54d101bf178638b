"""The vega to each quote, against refits after a bump of that quote to both sides.

python benchmarks/vegas.py
"""

import numpy as np

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol import products as p
from mmotvol.market.synthetic import heston_quotes, ssvi_quotes

BUMP = 1e-5
WIDER_BUMP = 1e-4


def products_at(t):
    return [
        p.European(90, t),
        p.European(103, t),
        p.Digital(97, t),
        p.American(105, t, "put"),
        p.Barrier(100, t, barrier=85, barrier_type="down-and-out"),
    ]


def refitted_vegas(quotes, products, bump):
    def values(moves):
        model = MartingaleSinkhornCalibrator(spot=100).fit(
            quotes.assign(implied_vol=quotes.implied_vol + moves)
        )
        return np.array([model.price(product).value for product in products])

    return np.transpose(
        [(values(moves) - values(-moves)) / (2 * bump) for moves in bump * np.eye(len(quotes))]
    )


def errors(vegas, refitted):
    """For each product, the worst quote's error over the largest vega."""
    return np.abs(vegas - refitted).max(1) / np.abs(refitted).max(1)


def main():
    print("| Quotes | Maturity | Median | Worst | Worst between the two refits |\n" + "|---" * 5 + "|")
    for name, quotes in (("Heston", heston_quotes()), ("SSVI", ssvi_quotes())):
        model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
        expiries = np.unique(quotes.maturity)
        maturities = {
            "At an expiry": [expiries[-2]],
            "Before the first": [expiries[0] / 2],
            "Between two": [expiries[1:3].mean(), 0.75],
            "After the last": [1.25 * expiries[-1], 2 * expiries[-1]],
        }
        for label, times in maturities.items():
            products = [product for t in times for product in products_at(t)]
            vegas = np.array([model.quote_sensitivities(product) for product in products])
            refitted = refitted_vegas(quotes, products, BUMP)
            ours = errors(vegas, refitted)
            theirs = errors(refitted_vegas(quotes, products, WIDER_BUMP), refitted)
            print(
                f"| {name} | {label} | {np.median(ours):.1%} | {ours.max():.1%} | {theirs.max():.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
