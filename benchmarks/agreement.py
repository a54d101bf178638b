"""Hidden expiries under each clock, and Monte Carlo against the induction.

python benchmarks/agreement.py FILE ...    (the first table needs files that show their exchange)
"""

import sys
import warnings
from pathlib import Path

import numpy as np

from mmotvol import MartingaleSinkhornCalibrator, read_quotes
from mmotvol.products import Cliquet, Digital, Lookback

HIDDEN_UNTIL = 0.6
"""Years. Later expiries are months apart, and a weekend hardly counts."""


def hidden_outside(quotes, whole, clock):
    """The share outside their spread, of the quotes of every other expiry after a fit to the rest."""
    quotes = quotes[(whole.report_.status == "used") & (quotes.bid > 0)]
    quotes = quotes[quotes.maturity.between(0.001, HIDDEN_UNTIL)]
    times = quotes.maturity.to_numpy()
    quotes = quotes.assign(forward=whole.curves_.forward(times), discount=whole.curves_.discount(times))
    inside = []
    for first in (1, 2):
        is_hidden = quotes.maturity.isin(np.unique(times)[first:-1:2])
        hidden = quotes[is_hidden]
        model = MartingaleSinkhornCalibrator(clock=clock).fit(quotes[~is_hidden])
        # At the hidden expiry's own forward and discount, so that only the vol is judged.
        growth = model.curves_.forward(times[is_hidden]) / hidden.forward
        scale = growth * model.curves_.discount(times[is_hidden]) / hidden.discount
        prices = model.predict(hidden.assign(strike=hidden.strike * growth)) / scale
        inside += prices.between(hidden.bid, hidden.ask).tolist()
    return 1 - np.mean(inside)


def gaps(model):
    """Monte Carlo less the induction, with its standard error, in bp of the notional or the spot."""
    spot = model.curves_.spot
    trades = (
        (Cliquet(1.0), 1),
        (Cliquet(1.0, local_floor=-0.01, local_cap=0.01), 1),
        (Lookback(None, 1.0, "put"), spot),
        (Digital(spot, 0.4), 1),
    )
    for product, unit in trades:
        drawn = model.price(product, method="monte_carlo", n_paths=2**21)
        gap = drawn.value - model.price(product, method="induction").value
        yield f"{1e4 * gap / unit:.1f} ± {1e4 * drawn.std_error / unit:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chains = {Path(file).stem: read_quotes(file) for file in sys.argv[1:]}
    models = {name: MartingaleSinkhornCalibrator().fit(quotes) for name, quotes in chains.items()}
    print("| Quotes | Night | Weekend | Outside, calendar | Outside, trading |\n" + "|---" * 5 + "|")
    for name, model in models.items():
        if model.clock_.exchange and "exercise" not in chains[name]:  # predict gives European prices.
            weights = (f"{weight:.2g}" for weight in (model.clock_.night_weight, model.clock_.weekend_weight))
            shares = (f"{hidden_outside(chains[name], model, clock):.1%}" for clock in ("calendar", "auto"))
            print("|", " | ".join([name, *weights, *shares]), "|", flush=True)
    print("\n| Quotes | Cliquet | Capped cliquet | Lookback | Digital |\n" + "|---" * 5 + "|")
    for name, model in models.items():
        print("|", " | ".join([name, *gaps(model)]), "|", flush=True)
