"""How near a basket comes to an index's quotes, and where no correlation reaches them."""

import numpy as np
import pandas as pd

from mmotvol.calibration.result import FitResult
from mmotvol.market.black import implied_std, unit_price
from mmotvol.multiasset.index_fit import IndexFit
from mmotvol.multiasset.local_correlation import at_places, knot_places
from mmotvol.reporting.summary import used_quotes

SHOWN_STDS = (-3.0, 2.0)
"""The range of strikes, in stds from the forward. Too few paths end beyond it to tell a vol."""
REACHED = 0.02
"""The basket's vol meets the index's within this share of it, even if that is outside the spread."""
TOO_HIGH = "the index's vol is too high for any correlation"
TOO_LOW = "the index's vol is too low for any correlation from 0 up"


def run_with_table(fit: IndexFit, index: FitResult, entropy: int) -> pd.DataFrame:
    """A row for each quote that the index's model used, within the range that paths reach."""
    quotes = used_quotes(index)
    tables = []
    for expiry, steps in zip(fit.expiries, fit.run(entropy), strict=True):
        scores = np.log(quotes["moneyness"]) / fit.stds[steps.stop]
        is_shown = quotes["two_sided"] & scores.between(*SHOWN_STDS) & (quotes["maturity"] == expiry)
        tables.append(_at_expiry(fit, quotes[is_shown].drop_duplicates("strike"), steps))
    return pd.concat(tables, ignore_index=True)


def _at_expiry(fit: IndexFit, quotes: pd.DataFrame, steps: range) -> pd.DataFrame:
    moneyness = quotes["moneyness"].to_numpy()
    k = np.log(moneyness)
    root_time = np.sqrt(quotes["maturity"].to_numpy())
    diffusion_vols = quotes["diffusion_vol"].to_numpy()
    prices = unit_price(k, diffusion_vols * root_time) - fit.gaps(moneyness)
    vols = implied_std(k, np.maximum(prices, 0.0)) / root_time
    is_too_high = (vols < (1 - REACHED) * diffusion_vols) & ~(vols >= quotes["bid_vol"])
    is_too_low = (vols > (1 + REACHED) * diffusion_vols) & ~(vols <= quotes["ask_vol"])

    durations = np.diff(fit.grid.mean_times)[steps]
    places = {step: knot_places(moneyness, fit.stds[step]) for step in steps}
    blends = np.array([at_places(fit.blends[step], places[step]) for step in steps])
    clipped = np.array([at_places(fit.is_clipped[step], places[step]) for step in steps])
    correlations = (1 - np.abs(blends)) * _mean_pair(fit) + np.maximum(blends, 0.0)
    return quotes[["maturity", "strike", "moneyness", "bid_vol", "ask_vol"]].assign(
        index_vol=quotes["model_vol"],
        basket_vol=vols,
        correlation=durations @ correlations / durations.sum(),
        clipped=durations @ clipped / durations.sum(),
        note=np.select([is_too_high, is_too_low], [TOO_HIGH, TOO_LOW], ""),
    )


def _mean_pair(fit: IndexFit) -> float:
    """Of the given correlations, weighted by the members' shares of the basket."""
    pairs = np.outer(fit.shares[0], fit.shares[0]) * (1 - np.eye(len(fit.matrix)))
    return float(np.average(fit.matrix, weights=pairs))


def shortfall(table: pd.DataFrame) -> str | None:
    """In words, where no correlation reaches the index."""
    missed = table[table["note"] != ""]
    if missed.empty:
        return None
    worst = missed.iloc[int((missed["basket_vol"] - missed["index_vol"]).abs().argmax())]
    return (
        f"The basket misses {len(missed):,} of the index's {len(table):,} quotes. At {worst['maturity']:.3g} "
        f"years and {worst['moneyness']:.0%} of the forward, {worst['note']}: it is "
        f"{worst['index_vol']:.1%}, and the basket's {worst['basket_vol']:.1%}. Check the weights, and see "
        "index_fit_."
    )
