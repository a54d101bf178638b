"""How large a product's mesh is. The sizes are judgements, which ``resolution`` lets a user test."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.localvol.reach import money_std, reach, sinh_nodes
from mmotvol.localvol.surface import Surface
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.mesh import Mesh

NODE_SPACING = 0.0125
"""Nodes lie this share of their distance from the money apart: a flat vol then errs by under 0.5 bp."""
STEPS = 160
"""The time steps in a product's life that meet the same bound."""
STEPS_BETWEEN_DATES = 4
"""At least: each date can put a new kink or jump in the values, which a single step would follow badly."""

TAIL_STDS = 7.0
"""The end nodes absorb, so they lie where next to no path gets; far nodes are wide apart and cost little."""
FEWEST_MONEY_STDS = 5
"""The least reach in at-the-money standard deviations, for a side on which the local vol falls away."""

WIDEST_CORE_STDS = 0.6
"""The core of even nodes is at most this share of the product's std, or the money would be coarse."""
WIDEST_CORE = 0.5
"""It is also at most this wide in x, since payoffs bend with exp(x) at any vol."""

FOLLOWING_STDS = 0.5
"""Nodes within so many standard deviations of the money follow a moved forward."""
FOLLOWING_MOVES = 2.0
"""So do those within so many times the move, which keeps them well apart."""

MAX_VALUES = 60_000_000
"""Nodes times steps: the table of vols then takes 480 MB, and a leg's gradient as much again."""


class Start(NamedTuple):
    """How closely a mesh follows the first expiry, at the cost of nodes and steps.

    Its core is at least ``core_stds`` of the product's standard deviation, and it takes at least so many
    ``steps`` to that expiry.
    """

    core_stds: float
    steps: int


USUAL_START = Start(core_stds=0.2, steps=0)
FINE_START = Start(core_stds=0.05, steps=24)
"""The first expiry adds little to a value. But a move of the spot reshapes its local vol, and on the usual
start the error of that can be a large part of a long option's gamma."""


def make_mesh(
    model: LocalVolModel, x: Floats, dates: Floats, resolution: float, step_multiple: float, start: Start
) -> Mesh:
    """A mesh through a product's dates. It ignores strikes and barriers, so prices are smooth in them.

    ``resolution`` is that of the nodes ``x``. It multiplies the steps too, as ``step_multiple`` does.
    """
    times = step_times(
        model,
        dates,
        steps=STEPS * resolution * step_multiple,
        steps_between_dates=math.ceil(STEPS_BETWEEN_DATES * resolution),
        first_steps=math.ceil(start.steps * resolution),
    )
    if len(x) * len(times) > MAX_VALUES:
        raise ValueError(
            f"The induction would need {len(x):,} nodes at {len(times):,} times, past the limit of "
            f"{MAX_VALUES:,} in all. Lower resolution, or use fewer dates."
        )
    return Mesh(model.surface, model.clock, x, times, resolution)


@dataclass(frozen=True)
class Extent:
    """How far x moves by a product's last date, ``maturity`` in variance time. It sizes every grid."""

    surface: Surface
    maturity: float

    @cached_property
    def std(self) -> float:
        return money_std(self.surface, self.maturity)

    @cached_property
    def tails(self) -> tuple[float, float]:
        """The lowest and the highest x of the mesh."""
        low, high = reach(self.surface, self.maturity, TAIL_STDS)
        return min(low, -FEWEST_MONEY_STDS * self.std), max(high, FEWEST_MONEY_STDS * self.std)

    @cached_property
    def first_std(self) -> float:
        return money_std(self.surface, self.surface.all_expiries[0])

    def nodes(self, resolution: float, start: Start, forward_move: float) -> Floats:
        """After a small move of the log risky forward, those away from the money stay at their spots.

        Strikes and barriers then keep their places between the nodes, and add no noise to a gamma.
        """
        core = max(self.first_std, start.core_stds * self.std)
        core = min(core, WIDEST_CORE_STDS * self.std, WIDEST_CORE)
        x = sinh_nodes(core, *self.tails, spacing=NODE_SPACING / resolution)
        width = max(FOLLOWING_STDS * self.std, FOLLOWING_MOVES * abs(forward_move))
        return x + forward_move * np.expm1(-((x / width) ** 2))


def step_times(
    model: LocalVolModel, dates: Floats, steps: float, steps_between_dates: int, first_steps: int = 0
) -> Floats:
    """Calendar times through the rising ``dates``, and every expiry, dividend and event before the last.

    They are about even in the root of variance time, with at least ``first_steps`` to the first of those.
    """
    edges = _required_times(model, dates)
    root_edges = np.sqrt(model.clock.variance_time(edges))
    shares = np.diff(root_edges / root_edges[-1])
    counts = np.maximum(np.ceil(steps * shares), steps_between_dates).astype(int)
    counts[0] = max(counts[0], first_steps)
    interval = np.repeat(np.arange(len(counts)), counts)
    starts = np.append(0, np.cumsum(counts))
    progress = (np.arange(starts[-1]) - starts[interval]) / counts[interval]
    roots = root_edges[interval] + progress * np.diff(root_edges)[interval]
    times = np.append(model.clock.calendar_time(roots**2), 0.0)
    times[starts] = edges
    return times


def _required_times(model: LocalVolModel, dates: Floats) -> Floats:
    """0, the dates, and those jumps of the vol or the forward that do not fall on a date."""
    dates = np.union1d(0.0, dates)
    dates = dates[np.diff(dates, append=np.inf) > SAME_TIME]
    jumps = np.unique(np.r_[model.all_expiries, model.curves.dividend_times, model.clock.event_edges])
    distinct = np.diff(jumps, prepend=0.0) > SAME_TIME
    jumps = jumps[distinct & (jumps < dates[-1])]
    following = np.searchsorted(dates, jumps)
    to_nearest_date = np.minimum(dates[following] - jumps, jumps - dates[following - 1])
    return np.union1d(dates, jumps[to_nearest_date > SAME_TIME])
