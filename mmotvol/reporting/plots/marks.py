"""A plot of a model's marks."""

from typing import TYPE_CHECKING

import pandas as pd

from mmotvol.reporting.plots.fit import axes_or_new
from mmotvol.reporting.plots.selection import SQUARE_ROOT_SCALE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABELS = {"atm": "ATM", "rr25": "25d RR", "bf25": "25d BF", "variance_swap": "Var swap"}


def plot_marks(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Plot the marks of the vol against time. With their changes, the other model's are dashed.

    Parameters
    ----------
    table : DataFrame
        As an estimator's ``marks`` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(table, pd.DataFrame) or not {"maturity", *LABELS} <= set(table):
        raise ValueError("plot_marks takes the table that model.marks() returns.")
    table = table.sort_values("maturity")
    ax = axes_or_new(ax)
    ax.axhline(0, color="0.6", linewidth=0.6)
    for name, label in LABELS.items():
        (line,) = ax.plot(table["maturity"], 100 * table[name], marker=".", markersize=4, label=label)
        if f"{name}_change" in table:
            earlier = table[name] - table[f"{name}_change"]
            ax.plot(table["maturity"], 100 * earlier, color=line.get_color(), linestyle="--", linewidth=0.9)
    ax.set_xscale("function", functions=SQUARE_ROOT_SCALE)
    ax.set(xlabel="Time (years, square-root scale)", ylabel="Vol (%)", xlim=(0, None))
    ax.legend(fontsize="small", frameon=False)
    return ax
