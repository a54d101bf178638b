"""From quotes to an autocallable's price, Greeks and vega buckets.

python examples/autocallable.py [quotes.csv] [--plot vegas.png]
"""

import argparse

from matplotlib.figure import Figure

from mmotvol import MartingaleSinkhornCalibrator, read_quotes
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import Autocallable
from mmotvol.reporting import plot_vegas

EXPIRY_BUCKETS = [0.2, 0.6, 1.1, 1.6]
MONEYNESS_BUCKETS = [0.55, 0.75, 0.9, 1.1]


def main(path: str | None = None, picture: str | None = None) -> None:
    if path is None:
        model = MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes())
    else:
        model = MartingaleSinkhornCalibrator().fit(read_quotes(path))

    # Two years, 2% a quarter while the spot is above 80%, and capital at risk below 65% at maturity.
    note = Autocallable(
        2.0, coupon=0.02, observations=8, coupon_barrier=0.8, knock_in_barrier=0.65, notional=100
    )
    simulated = model.price(note, method="monte_carlo")
    induced = model.price(note)
    print(f"Monte Carlo  {simulated.value:.3f} +/- {simulated.std_error:.3f}")
    print(f"Induction    {induced.value:.3f}")
    print(f"\n{model.risk(note).round(4)}")

    vegas = model.quote_sensitivities(
        note, expiry_buckets=EXPIRY_BUCKETS, moneyness_buckets=MONEYNESS_BUCKETS
    )
    print(f"\nVega per vol point, {vegas.sum() / 100:.3f} in all:\n{(vegas.unstack() / 100).round(3)}")
    if picture:
        figure = Figure(figsize=(7, 4), layout="constrained")
        plot_vegas(vegas, figure.subplots()).set_title("Vega of the autocallable")
        figure.savefig(picture, dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("quotes", nargs="?", help="a file for read_quotes; by default Heston's quotes")
    parser.add_argument("--plot", help="save a chart of the buckets here")
    arguments = parser.parse_args()
    main(arguments.quotes, arguments.plot)
