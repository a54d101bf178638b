"""The vol at the money against the calendar, which shows the clock and the events."""

from typing import TYPE_CHECKING

import numpy as np

from mmotvol._base.times import MAX_HORIZON
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import Calibrator, FitResult
from mmotvol.market.clock import is_even
from mmotvol.market.timing.build import events_of
from mmotvol.market.timing.term_structure import term_structure
from mmotvol.reporting.plots.fit import axes_or_new
from mmotvol.reporting.plots.selection import SQUARE_ROOT_SCALE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVEN_TIMES = 120
"""Points of the line besides the closes, even in the root of time as the axis is."""
_DAILY_UNTIL = 60
"""Each of so many days is a point too. On a longer axis, later weekends are narrower than the line."""
_MARGIN = 1.04
"""The axis runs this much past the last expiry, or its marker would be cut in half."""
_LAST_LABEL_AFTER = 0.7
"""A label follows its event, where the line is high, unless that is later than this share of the days."""
_DAY_TICKS = (0, 1, 3, 7, 14, 21, 30, 60, 90, 180, 365, 730, 1095, 1825, 3650, 7300, 18250)
_CLOSEST_TICKS = 0.06
"""As a share of the axis; nearer labels would touch."""


def plot_term_structure(model: Calibrator, ax: "Axes | None" = None) -> "Axes":
    """Plot the implied vol at the money against the days to expiry.

    The model is a line and the quoted expiries are circles. Under a trading clock the line dips over
    weekends, and it leaps at each event, which a dotted line marks.

    Parameters
    ----------
    model : MartingaleSinkhornCalibrator or StochasticLocalVolCalibrator
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    fit = model._fit
    ax = axes_or_new(ax)
    quoted = term_structure(fit.market.black_targets)
    end = min(_MARGIN * quoted.expiries[-1], MAX_HORIZON)
    times = _times(fit, end)
    vols = fit.model.implied_stds(times, np.zeros(len(times))) / np.sqrt(times)
    ax.plot(365 * times, 100 * vols, linewidth=1.2, label="model")
    quoted_vols = quoted.stds / np.sqrt(quoted.expiries)
    ax.plot(365 * quoted.expiries, 100 * quoted_vols, "o", markersize=3.5, color="black", label="quotes")

    events = events_of(fit.market)
    shown = events[(events["implied_move"] > 0) & (events["time"] <= end)]
    for day, move in zip(365 * shown["time"], shown["implied_move"], strict=True):
        ax.axvline(day, color="0.5", linewidth=0.8, linestyle=":")
        side = "left" if day < _LAST_LABEL_AFTER * 365 * end else "right"
        ax.text(day, 0.02, f" move {move:.1%} ", transform=ax.get_xaxis_transform(), ha=side, size="small")

    ax.set_xscale("function", functions=SQUARE_ROOT_SCALE)
    ticks = _ticks(365 * end)
    ax.set_xticks(ticks, [f"{days:g}" for days in ticks])
    ax.set(xlabel="Days (square-root scale)", ylabel="Implied vol at the money (%)", xlim=(0, 365 * end))
    ax.legend(fontsize="small", frameon=False)
    return ax


def _times(fit: FitResult, end: float) -> Floats:
    """Whole days from the first expiry, so that the hour of the day does not show, and the expiries."""
    model = fit.model
    first = min(model.expiries[0], 1 / 365)
    times = end * np.linspace(0, 1, _EVEN_TIMES + 1)[1:] ** 2
    if not is_even(model.clock):
        days = np.union1d(np.rint(365 * times), np.arange(_DAILY_UNTIL))
        times = days / 365 + model.expiries[0] % (1 / 365)
    times = np.unique(np.r_[times, model.expiries, model.clock.event_edges])
    return times[(times >= first) & (times <= end)]


def _ticks(last_day: float) -> list[int]:
    ticks = [0]
    for days in _DAY_TICKS:
        if days <= last_day and np.sqrt(days) - np.sqrt(ticks[-1]) > _CLOSEST_TICKS * np.sqrt(last_day):
            ticks.append(days)
    return ticks
