"""Plots of a book's risk. Each draws on ``ax``, or on a new pyplot figure, and returns the axes."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.reporting.plots.fit import axes_or_new
from mmotvol.reporting.summary import tenor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VOL_POINT = 0.01
_MOST_WRITTEN_COLUMNS = 10
_MOST_WRITTEN_ROWS = 20
"""A larger table has no room for its numbers, and only as many labels."""
_WRITTEN_DIGITS = 3
"""Of the largest number in a table. The others have as many decimals."""
_DARK_SHARE = 0.6
"""Of the largest number. Past it a cell is too dark for black text."""
_LOSS_COLOUR = "#c43c39"
_GAIN_COLOUR = "#2f78b5"
_LABEL_MARGIN = 0.15
"""Of the bars' range, on each side, for the amounts beside them."""
_AXES: dict[str, tuple[str, Callable[[float], str]]] = {
    "expiry": ("Expiry", tenor),
    "moneyness": ("Strike / forward (%)", lambda share: f"{100 * share:g}"),
}
"""For each kind of bucket: the label of its axis, and how an edge is written."""


def plot_scenarios(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Plot a table of scenarios as a heat map, with losses in red and gains in blue.

    Parameters
    ----------
    table : DataFrame
        As an estimator's ``scenarios`` returns it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(table, pd.DataFrame) or (table.index.name, table.columns.name) != ("spot", "vol"):
        raise ValueError(
            "plot_scenarios takes the table that model.scenarios(book) returns, with only spots as rows."
        )
    spots = [f"{100 * move:+g}%" for move in table.index]
    vols = [f"{move / _VOL_POINT:+g}" for move in table.columns.to_numpy()]
    ax = axes_or_new(ax)
    _heat_map(ax, table.to_numpy().T, columns=spots, rows=vols, label="P&L")
    ax.set(xlabel="Move of the spot", ylabel="Move of the vol (points)")
    return ax


def plot_vegas(vegas: pd.Series, ax: "Axes | None" = None) -> "Axes":
    """Plot vegas by bucket, per point of vol: as a heat map for two kinds of bucket, and else as bars.

    Parameters
    ----------
    vegas : Series
        As an estimator's ``quote_sensitivities`` returns them with ``expiry_buckets``, ``moneyness_buckets``
        or both.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(vegas, pd.Series) or not _is_in_buckets(vegas.index):
        raise ValueError(
            "plot_vegas takes buckets, as from model.quote_sensitivities(book, expiry_buckets=[0.25, 1])."
        )
    per_point = _VOL_POINT * vegas
    label = "Vega per point"
    ax = axes_or_new(ax)
    if vegas.index.nlevels == 1:
        ax.bar(range(len(vegas)), per_point, tick_label=_bucket_labels(vegas.index))
        ax.axhline(0, color="0.6", linewidth=0.6)
        ax.set(xlabel=_AXES[str(vegas.index.name)][0], ylabel=label)
        return ax
    table = per_point.unstack("moneyness")
    _heat_map(ax, table.to_numpy(), _bucket_labels(table.columns), _bucket_labels(table.index), label)
    ax.set(xlabel=_AXES["moneyness"][0], ylabel=_AXES["expiry"][0])
    return ax


def draw_causes(profits: pd.Series, ax: "Axes") -> None:
    """A waterfall: each cause starts where the one before ends, and the last entry is their total."""
    amounts = profits.to_numpy(float)
    starts = np.r_[0.0, amounts[:-2].cumsum(), 0.0]
    colours = [*np.where(amounts[:-1] < 0, _LOSS_COLOUR, _GAIN_COLOUR), "0.35"]
    bars = ax.barh(list(profits.index), amounts, left=starts, color=colours)
    decimals = _decimals(np.abs(amounts).max() or 1.0)
    ax.bar_label(bars, [f"{amount:z,.{decimals}f}" for amount in amounts], padding=3, fontsize="small")
    ax.axvline(0, color="0.6", linewidth=0.6)
    ax.use_sticky_edges = False
    ax.margins(x=_LABEL_MARGIN)
    ax.invert_yaxis()
    ax.set(xlabel="P&L")


def _decimals(largest: float) -> int:
    return max(_WRITTEN_DIGITS - 1 - math.floor(math.log10(largest)), 0)


def _is_in_buckets(index: pd.Index) -> bool:
    levels = index.levels if isinstance(index, pd.MultiIndex) else [index]
    return all(isinstance(level, pd.IntervalIndex) and level.name in _AXES for level in levels)


def _bucket_labels(buckets: pd.Index) -> list[str]:
    _, written = _AXES[str(buckets.name)]
    labels = []
    for bucket in buckets:
        if bucket.left == 0:
            labels.append(f"to {written(bucket.right)}")
        elif math.isinf(bucket.right):
            labels.append(f"over {written(bucket.left)}")
        else:
            labels.append(f"{written(bucket.left)}\N{EN DASH}{written(bucket.right)}")
    return labels


def _heat_map(ax: "Axes", values: Floats, columns: list[str], rows: list[str], label: str) -> None:
    """White is 0, and the first row is the lowest."""
    largest = float(np.abs(values).max()) or 1.0
    image = ax.imshow(values, cmap="RdBu", vmin=-largest, vmax=largest, origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=label)
    column_stride = math.ceil(len(columns) / _MOST_WRITTEN_COLUMNS)
    row_stride = math.ceil(len(rows) / _MOST_WRITTEN_ROWS)
    ax.set_xticks(range(0, len(columns), column_stride), columns[::column_stride], fontsize="small")
    ax.set_yticks(range(0, len(rows), row_stride), rows[::row_stride], fontsize="small")
    if column_stride > 1 or row_stride > 1:
        return
    decimals = _decimals(largest)
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if abs(value) > _DARK_SHARE * largest else "black"
        ax.text(column, row, f"{value:z,.{decimals}f}", ha="center", va="center", color=colour, size="small")
