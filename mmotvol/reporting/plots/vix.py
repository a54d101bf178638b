"""Plots of a joint fit's VIX: its smiles and its futures."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmotvol.market.schedules import Times
from mmotvol.reporting.plots.fit import axes_or_new, draw_smiles
from mmotvol.reporting.plots.selection import shown_among
from mmotvol.reporting.plots.smile import draw_quotes, without_far_asks
from mmotvol.reporting.summary import tenor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_vix_smiles(model: Any, ax: "Axes | None" = None, *, maturities: Times | None = None) -> "Axes":
    """Plot the model's implied vols of VIX against the quotes, as ``plot_smiles`` does for the index.

    Parameters
    ----------
    model : JointVixCalibrator
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.
    maturities : float, date or array-like, optional
        Some of the fitted VIX expiries; by default up to six.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If the model has no VIX.
    ValueError
        If a maturity is no fitted VIX expiry.
    """
    expiries = _futures_of(model)["maturity"].to_numpy()
    times = shown_among(expiries, maturities, model.clock_)
    if not np.isin(times, expiries).all():
        raise ValueError(f"maturities must be among the VIX expiries: {', '.join(map(tenor, expiries))}.")
    ax = axes_or_new(ax)
    draw_smiles(ax, draw_vix_smile, used_vix_quotes(model), times, "VIX strike", "upper left")
    return ax


def plot_vix_futures(model: Any, ax: "Axes | None" = None) -> "Axes":
    """Plot the VIX futures of the market and of the model, and the model's without its basis.

    Parameters
    ----------
    model : JointVixCalibrator
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If the model has no VIX.
    """
    futures = _futures_of(model)
    days = 365 * futures["maturity"]
    ax = axes_or_new(ax)
    ax.plot(days, futures["model"], ".-", label="Model")
    ax.plot(days, futures["market"], "o", color="0.2", fillstyle="none", label="Market")
    ax.plot(days, futures["model"] / np.sqrt(futures["basis"]), ".--", color="0.5", label="Without the basis")
    ax.set(xlabel="Days to expiry", ylabel="VIX future")
    ax.legend(fontsize="small", frameon=False)
    return ax


def used_vix_quotes(model: Any) -> pd.DataFrame:
    """With the columns of ``used_quotes`` that a smile's drawing reads."""
    quotes = model.vix_report_.query("status == 'used'").sort_values(
        ["maturity", "strike"], ignore_index=True
    )
    return quotes.assign(
        has_spread=quotes["ask"] > quotes["bid"], two_sided=quotes["bid"] != 0, moneyness=quotes["strike"]
    )


def draw_vix_smile(ax: "Axes", quotes: pd.DataFrame, t: float, colour: Any) -> None:
    """From one expiry's rows of those."""
    quotes = without_far_asks(quotes)
    vols = 100 * quotes["model_vol"].where(quotes["model_vol"] > 0)
    ax.plot(quotes["strike"], vols, color=colour, linewidth=1.1, label=tenor(t))
    draw_quotes(ax, quotes, colour, highest_vol=vols.max())


def _futures_of(model: Any) -> pd.DataFrame:
    if not hasattr(type(model), "vix_futures_"):
        raise TypeError("Only a JointVixCalibrator has a VIX. Use plot_smiles for this model.")
    return model.vix_futures_
