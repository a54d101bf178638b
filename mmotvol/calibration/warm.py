"""What one fit leaves for the next, and the tests of whether it still serves."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._typing import Floats
from mmotvol.calibration.goals import Goal
from mmotvol.calibration.layout import Layout
from mmotvol.calibration.projection import Projection
from mmotvol.calibration.settings import Settings
from mmotvol.model.discretise import Anchors, by_expiry
from mmotvol.model.surface import Surface
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import MartingaleProblem
from mmotvol.transport.smoother import Smoother

DRIFT = 0.06
"""The root-mean-square change of a slab's log vol up to which its lattice is kept."""


@dataclass
class Stage:
    """A level's lattice, built on ``reference``, and its last problem, multipliers and Hessian."""

    reference: Surface
    smoothing: float
    noise: Floats
    anchors: Anchors
    problem: MartingaleProblem
    multipliers: Floats | None = None
    smoother: Smoother | None = None


@dataclass(frozen=True)
class Workspace:
    """Never changed once made, so copies of an estimator share it. It is too large to be worth pickling."""

    settings: Settings
    smooth: Projection
    stage: Stage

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


def retimed_lattice(stage: Stage, surface: Surface) -> Lattice | None:
    """The stage's lattice, moved to the expiries of a surface that was fitted from its reference, if near."""
    before, now = np.r_[0.0, stage.reference.expiries], np.r_[0.0, surface.expiries]
    paces = np.diff(now) / np.diff(before)
    for old, new, shift in zip(stage.reference.slabs, surface.slabs, np.log(paces) / 2, strict=True):
        change = new.coefficients - old.coefficients + shift
        if change @ change > DRIFT**2 * len(change):
            return None
    lattice, held = stage.problem.lattice, np.r_[0.0, np.unique(stage.anchors.maturity)]
    if np.array_equal(held, now):
        return lattice
    times = np.interp(lattice.times, held, now)
    steps = zip(lattice.steps, np.diff(times).tolist(), strict=True)
    return Lattice(times, tuple(dataclasses.replace(step, duration=h) for step, h in steps))


def carry_multipliers(stage: Stage, anchors: Anchors) -> tuple[Floats | None, bool]:
    """The stage's multipliers if it has as many anchors at each expiry, and whether they are the same ones."""
    old = stage.anchors
    if by_expiry(old.maturity) != by_expiry(anchors.maturity):
        return None, False
    return stage.multipliers, bool(np.abs(old.log_moneyness - anchors.log_moneyness).max() < 1e-14)
