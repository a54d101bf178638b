"""What one fit leaves for the next, and the tests of whether it still serves."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats, Ints
from mmotvol.calibration.settings import Settings
from mmotvol.localvol.fit import Projection
from mmotvol.localvol.layout import Layout
from mmotvol.localvol.surface import Surface
from mmotvol.localvol.targets import Goal
from mmotvol.model.constraints import Anchors
from mmotvol.model.problem import transport_problem
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import MartingaleProblem
from mmotvol.transport.newton.solver import Hessian

DRIFT = 0.06
"""The root-mean-square change of a slab's log vol up to which its lattice is kept.

A slab that is a small share of the time so far may change by more.
"""


@dataclass(frozen=True)
class Stage:
    """A level's problem on a lattice built from ``reference``, and how far its solve has come.

    ``firmness`` is by how much the anchors have been made ``firmer``, and ``outside`` counts the quotes
    that such tightening could not bring inside.
    """

    reference: Surface
    smoothing: float
    noise: Floats
    anchors: Anchors
    problem: MartingaleProblem
    firmness: Floats
    multipliers: Floats | None = None
    hessian: Hessian | None = None
    outside: int = 0


@dataclass(frozen=True)
class Workspace:
    """Never changed once made, so copies of an estimator share it. It is too large to be worth pickling."""

    settings: Settings
    smooth: Projection
    stage: Stage
    marginals: tuple[Floats, ...]

    def __deepcopy__(self, memo: Any) -> "Workspace":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def suits(surface: Surface, goals: list[Goal], layout: Layout) -> bool:
    """Whether a surface has these expiries and vols, roughly, and knots that span these strikes."""
    if len(surface.slabs) != len(goals):
        return False
    ratios = surface.expiries / layout.expiries, [slab.scale for slab in surface.slabs] / layout.stds
    spans = ((slab.knots, goal.span) for slab, goal in zip(surface.slabs, goals, strict=True))
    return bool(np.abs(np.log(ratios)).max() < 0.35) and all(x[0] < a and b < x[-1] for x, (a, b) in spans)


def _retimed_lattice(stage: Stage, surface: Surface) -> Lattice | None:
    """The stage's lattice, moved to the expiries of a surface that was fitted from its reference, if near."""
    before, now = np.r_[0.0, stage.reference.expiries], np.r_[0.0, surface.expiries]
    paces = np.diff(now) / np.diff(before)
    limits = np.minimum(DRIFT**2 * now[1:] / np.diff(now), 0.25)
    for old, new, pace, limit in zip(stage.reference.slabs, surface.slabs, paces, limits, strict=True):
        change = new.coefficients - old.coefficients + math.log(pace) / 2
        if change @ change > limit * len(change):
            return None
    lattice, held = stage.problem.lattice, np.r_[0.0, np.unique(stage.anchors.maturity)]
    if np.array_equal(held, now):
        return lattice
    times = np.interp(lattice.times, held, now)
    steps = zip(lattice.steps, (np.diff(times) / np.diff(lattice.times)).tolist(), strict=True)
    return Lattice(
        times, tuple(dataclasses.replace(step, duration=step.duration * pace) for step, pace in steps)
    )


def inherit(workspace: Workspace, surface: Surface, anchors: Anchors) -> Stage | None:
    """The last stage, held to new anchors, with a first Newton step already made. None if it is too far."""
    old = workspace.stage
    lattice = _retimed_lattice(old, surface)
    if lattice is None or old.multipliers is None:
        return None
    hessian, multipliers, firmness, payoffs = old.hessian, old.multipliers, old.firmness, None
    if by_expiry(old.anchors.maturity) != by_expiry(anchors.maturity):
        transfer = _Transfer(old.anchors, anchors)
        multipliers, firmness = (
            transfer.spread(multipliers),
            firmness[_Transfer(anchors, old.anchors).nearest],
        )
        if isinstance(hessian, _Borrowed):
            hessian = _Borrowed(hessian.base, hessian.anchors, _Transfer(hessian.anchors, anchors))
        elif hessian is not None:
            hessian = _Borrowed(hessian, old.anchors, transfer)
    elif np.abs(old.anchors.log_moneyness - anchors.log_moneyness).max() < 1e-14:
        payoffs = old.problem.payoffs
    anchors = anchors.firmer(firmness)
    problem = transport_problem(lattice, old.noise, anchors, old.problem.martingale_penalty, payoffs)
    if hessian is not None:
        prices = np.concatenate([payoff @ workspace.marginals[k] for k, payoff in problem.payoffs.items()])
        step = hessian.solve(prices - problem.targets + problem.penalty.slack(multipliers))
        multipliers = multipliers - step / max(1.0, np.abs(step / anchors.force).max())
    return Stage(
        old.reference, old.smoothing, old.noise, anchors, problem, firmness, multipliers, hessian, old.outside
    )


class _Transfer:
    """Each ``old`` anchor as a blend of the two ``new`` ones beside it at its expiry."""

    def __init__(self, old: Anchors, new: Anchors) -> None:
        pairs = zip(by_expiry(old.maturity), by_expiry(new.maturity), strict=True)
        places = np.concatenate(
            [
                np.interp(old.log_moneyness[a], new.log_moneyness[b], np.arange(b.start, b.stop))
                for a, b in pairs
            ]
        )
        self.size, self.weight = len(new.price), places % 1
        self.left, self.right = np.floor(places).astype(int), np.ceil(places).astype(int)
        self.nearest: Ints = np.rint(places).astype(int)

    def gather(self, values: Floats) -> Floats:
        return values[self.left] * (1 - self.weight) + values[self.right] * self.weight

    def spread(self, values: Floats) -> Floats:
        shares = np.r_[values * (1 - self.weight), values * self.weight]
        return np.bincount(np.r_[self.left, self.right], shares, self.size).astype(float)


@dataclass(frozen=True)
class _Borrowed:
    """A Hessian that was factorised for other ``anchors``, as when some strikes have come or gone."""

    base: Hessian
    anchors: Anchors
    transfer: _Transfer

    def solve(self, right: Floats) -> Floats:
        return self.transfer.spread(self.base.solve(self.transfer.gather(right)))
