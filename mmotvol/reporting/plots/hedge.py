"""A product's payoff between the two hedges that bound it."""

from typing import TYPE_CHECKING

import numpy as np

from mmotvol._base import checks
from mmotvol._base.times import SAME_TIME, future_times, grid_index
from mmotvol._base.typing import Floats
from mmotvol.pricing.bounds.results import Bounds
from mmotvol.pricing.contract import Contract
from mmotvol.products.watched import WatchedInduction
from mmotvol.reporting.plots.fit import axes_or_new
from mmotvol.reporting.summary import tenor
from mmotvol.scripts.payoff import Payoff

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_STDS = 3.0
_POINTS = 601
_LAST_MOMENT = 1 - 1e-4
"""Of the time to maturity: when a continuous barrier is touched."""
_LOWEST_LEVEL = 1e-3
"""Where the plot is centred for a spot below the escrow, which has no level."""
_MARGIN = 0.75
"""Of the payoff's range: how far the axis follows a hedge away from it."""


def plot_hedge(bounds: Bounds, ax: "Axes | None" = None, *, via: float | None = None) -> "Axes":
    """Plot a product's payoff against the last spot, between what the hedges of its two bounds pay.

    On each path, the spot follows its forward but for two jumps: to ``via``, and then at once to the level
    that it ends with.

    Parameters
    ----------
    bounds : Bounds
        As an estimator's ``bounds`` returns them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.
    via : float, optional
        The spot on the first of two dates, by default the forward. For a barrier it is the spot at the last
        chance of a touch before maturity, by default the barrier; pass one inside it for paths that miss it.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(bounds, Bounds):
        raise TypeError(f"plot_hedge takes what model.bounds(product) returns, not {type(bounds).__name__}.")
    contract = bounds._contract
    if contract.record.is_settled:
        raise ValueError("This product has become a known payment, so there is no hedge to plot.")
    curves = contract.curves
    end = contract.dates[-1]
    turn, usual_via = _turn(contract)
    if via is not None and not turn:
        raise ValueError("via is for a product that looks at the spot before its last date.")
    via = usual_via if via is None else checks.positive("via", via)

    sides = {"Upper": bounds.upper, "Lower": bounds.lower}
    times = future_times(np.concatenate([[turn, end], *(b.hedge.times for b in sides.values() if b.hedge)]))
    (std,) = contract.fitted.implied_stds(np.array([end]), np.zeros(1))
    centres = np.log([1.0, max(curves.level_at(end, via), _LOWEST_LEVEL)])
    reach = std * np.array([_SHOWN_STDS, 1.0])
    levels = np.exp(np.linspace(min(centres - reach), max(centres + reach), _POINTS))
    paths = curves.spot_at(times, np.where(times > turn + SAME_TIME, levels[:, None], 1.0))
    if turn:
        paths[:, grid_index(times, turn)] = via

    ax = axes_or_new(ax)
    spots = curves.spot_at(end, levels)
    payoff = _payoff(contract, times, paths)
    ax.plot(spots, payoff, color="black", linewidth=2.5, label="Product")
    for (name, bound), colour in zip(sides.items(), ("C3", "C0"), strict=True):
        if bound.hedge is None:
            ax.plot([], [], " ", label=f"{name} bound: none")
        else:
            label = f"{name} hedge, worth {bound.value:,.5g}"
            ax.plot(spots, bound.hedge.payoff(paths, times), color=colour, label=label)
    if margin := _MARGIN * np.ptp(payoff):
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, payoff.min() - margin), min(high, payoff.max() + margin))
    when = "just before" if tenor(turn) == tenor(end) else f"at {tenor(turn)}"
    after = f", after {via:,.5g} {when}" if turn else ""
    ax.set(xlabel=f"Spot at {tenor(end)}{after}", ylabel="Paid, discounted to today")
    ax.legend()
    return ax


def _turn(contract: Contract) -> tuple[float, float]:
    """The time of the first jump, which is 0 if the product has no use for one, and its usual spot."""
    earlier = float(contract.dates[:-1].max(initial=0.0))
    watched = contract.fast_path
    if not isinstance(watched, WatchedInduction):
        return earlier, contract.curves.forward(earlier)
    is_continuous = watched.corridor.dates is None
    return watched.maturity * _LAST_MOMENT if is_continuous else earlier, watched.product.barrier


def _payoff(contract: Contract, times: Floats, paths: Floats) -> Floats:
    """A continuous barrier is watched at all the ``times``."""
    watched = contract.fast_path
    if isinstance(watched, WatchedInduction) and watched.corridor.dates is None:
        dates = tuple(times[times <= watched.maturity + SAME_TIME])
        on_dates = contract.product._unchecked(
            monitoring=dates, start=None, direction=watched.corridor.direction
        )
        contract = contract.binder(on_dates)
    payoff = Payoff(contract.record, contract.curves.discount, rules={})
    return payoff.value(paths[:, grid_index(times, payoff.times)])
