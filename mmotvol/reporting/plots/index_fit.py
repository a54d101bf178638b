"""The plot of a basket against its index."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mmotvol.market.schedules import Times
from mmotvol.reporting.plots.fit import axes_or_new, colours
from mmotvol.reporting.plots.selection import shown_among
from mmotvol.reporting.plots.smile import MISSED_COLOUR
from mmotvol.reporting.summary import tenor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_index_fit(model: Any, ax: "Axes | None" = None, *, maturities: Times | None = None) -> "Axes":
    """Plot a basket's implied vols against the quotes of the index that it was fitted to.

    The basket is a line for each maturity. A quote is a bar from bid to ask, with a circle at the vol of the
    index's own model. A red cross marks one that no correlation reaches.

    Parameters
    ----------
    model : MultiAssetModel
        As ``calibrate_to_index`` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.
    maturities : float, date or array-like, optional
        Quoted expiries, as dates or in years within 1%; by default up to six of them.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    table = getattr(model, "index_fit_", None)
    if table is None:
        raise ValueError("plot_index_fit takes the model that calibrate_to_index returns.")
    expiries = np.unique(table["maturity"])
    times = shown_among(expiries, maturities, model._market.first.clock)
    if not np.isin(times, expiries).all():
        raise ValueError(f"maturities must be among the index's expiries, {expiries.round(4).tolist()}.")
    table = table[table["maturity"].isin(times)]
    in_percent = 100 * table[["moneyness", "bid_vol", "ask_vol", "index_vol", "basket_vol"]]
    ax = axes_or_new(ax)
    for t, colour in zip(times, colours(len(times)), strict=True):
        rows = in_percent[table["maturity"] == t]
        ax.plot(rows["moneyness"], rows["basket_vol"], color=colour, linewidth=1.1, label=tenor(t))
        ax.vlines(rows["moneyness"], rows["bid_vol"], rows["ask_vol"], colour, linewidth=1.2, alpha=0.3)
        ax.plot(rows["moneyness"], rows["index_vol"], "o", color=colour, markersize=2.5, fillstyle="none")
    missed = in_percent[table["note"] != ""]
    if len(missed):
        ax.plot(missed["moneyness"], missed["index_vol"], "x", color=MISSED_COLOUR, label="out of reach")
    ax.set(xlabel="Strike / forward (%)", ylabel="Implied vol (%)")
    ax.legend(fontsize="small", frameon=False, loc="upper right")
    return ax
