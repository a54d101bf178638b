"""The drawing of one expiry's smile, for the plot of several and for the report's panels."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmotvol.calibration.result import FitResult
from mmotvol.market.black import implied_std
from mmotvol.reporting.plots.selection import likely_range
from mmotvol.reporting.summary import tenor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MISSED_COLOUR = "#d62728"
_STRIKE_MARGIN = 0.05
"""Asks without a bid go on far past the last bid, so only this share more of the strike range is shown."""
_MAX_ASK_OVER_SMILE = 1.5
"""An ask without a bid can stand at many times the smile's highest vol, and would then flatten the plot."""
_MIN_VOL_SPAN = 1
"""The least height of the plot in vol points, or a flat smile would show its rounding at full height."""


def draw_smile(ax: "Axes", fit: FitResult, quotes: pd.DataFrame, t: float, colour: Any) -> None:
    """One expiry, from its rows of ``used_quotes``, of which there may be none."""
    forward = fit.model.curves.forward(t)
    quotes = without_far_asks(quotes)
    if len(quotes) > 1:
        low, high = np.log(quotes["moneyness"].agg(["min", "max"]).to_numpy(float))
    else:
        low, high = np.log(likely_range(fit, t))
    k = np.union1d(np.linspace(low, high, 200), np.log(quotes["moneyness"]))
    stds = implied_std(k, fit.model.black_unit_prices(np.full(len(k), t), k))
    vols = np.where(stds > 0, 100 * stds / np.sqrt(t), np.nan)
    ax.plot(forward * np.exp(k), vols, color=colour, linewidth=1.1, label=tenor(t))
    draw_quotes(ax, quotes, colour, highest_vol=np.fmax.reduce(vols))

    bottom, top = ax.get_ylim()
    if top - bottom < _MIN_VOL_SPAN:
        middle = (bottom + top) / 2
        ax.update_datalim([(forward, middle - _MIN_VOL_SPAN / 2), (forward, middle + _MIN_VOL_SPAN / 2)])
        ax.autoscale_view()


def without_far_asks(quotes: pd.DataFrame) -> pd.DataFrame:
    """Keep the strikes around the quotes that matter: those with a bid, and those that are missed."""
    moneyness = quotes["moneyness"][quotes["two_sided"] | ~quotes["inside_spread"]]
    if len(moneyness) <= 1:
        return quotes
    margin = _STRIKE_MARGIN * (moneyness.max() - moneyness.min())
    return quotes[quotes["moneyness"].between(moneyness.min() - margin, moneyness.max() + margin)]


def draw_quotes(ax: "Axes", quotes: pd.DataFrame, colour: Any, highest_vol: float) -> None:
    bars = quotes[quotes["has_spread"] & quotes["two_sided"]]
    ax.vlines(bars["strike"], 100 * bars["bid_vol"], 100 * bars["ask_vol"], colour, linewidth=1.4, alpha=0.5)
    asks = quotes[~quotes["two_sided"] & (100 * quotes["ask_vol"] <= _MAX_ASK_OVER_SMILE * highest_vol)]
    ax.plot(asks["strike"], 100 * asks["ask_vol"], "v", color=colour, markersize=2.5, alpha=0.4)
    dots = quotes[~quotes["has_spread"]]
    ax.plot(dots["strike"], 100 * dots["market_vol"], "o", color=colour, markersize=3.5, fillstyle="none")
    missed = quotes[~quotes["inside_spread"]]
    ax.plot(missed["strike"], 100 * missed["market_vol"], "x", color=MISSED_COLOUR, markersize=5)
