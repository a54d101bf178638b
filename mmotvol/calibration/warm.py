"""What one fit leaves for the next, and the tests of whether it still serves."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats, Ints
from mmotvol.calibration.settings import Settings
from mmotvol.localvol.fit import LocalVolFit
from mmotvol.localvol.layout import Layout
from mmotvol.localvol.surface import Surface
from mmotvol.localvol.targets import SliceTarget
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.problem import transport_problem
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import MartingaleProblem
from mmotvol.transport.newton.solver import Hessian

DRIFT = 0.06
"""The root-mean-square change of a slice's log vol up to which its lattice is kept.

A slice that is a small share of the time so far may change by more.
"""


@dataclass(frozen=True)
class Stage:
    """A level's problem on a lattice built from ``reference``, and how far its solve has come.

    ``tightening`` is by how much the constraints have been made ``tightened``, and ``outside`` counts the
    quotes
    that such tightening could not bring inside.
    """

    reference: Surface
    smoothing: float
    smoothing_variance: Floats
    constraints: PriceConstraints
    problem: MartingaleProblem
    tightening: Floats
    multipliers: Floats | None = None
    hessian: Hessian | None = None
    outside: int = 0


@dataclass(frozen=True)
class Workspace:
    """Never changed once made, so copies of an estimator share it. It is too large to be worth pickling."""

    settings: Settings
    smooth: LocalVolFit
    stage: Stage
    marginals: tuple[Floats, ...]

    def __deepcopy__(self, memo: Any) -> "Workspace":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def suits(surface: Surface, slice_targets: list[SliceTarget], layout: Layout) -> bool:
    """Whether a surface has these expiries and vols, roughly, and knots that span these strikes."""
    if len(surface.slices) != len(slice_targets):
        return False
    ratios = (
        surface.expiries / layout.expiries,
        [vol_slice.scale for vol_slice in surface.slices] / layout.stds,
    )
    spans = (
        (vol_slice.knots, slice_target.span)
        for vol_slice, slice_target in zip(surface.slices, slice_targets, strict=True)
    )
    return bool(np.abs(np.log(ratios)).max() < 0.35) and all(x[0] < a and b < x[-1] for x, (a, b) in spans)


def _retimed_lattice(stage: Stage, surface: Surface) -> Lattice | None:
    """The stage's lattice, moved to the expiries of a surface that was fitted from its reference, if near."""
    before = np.r_[0.0, stage.reference.expiries]
    now = np.r_[0.0, surface.expiries]
    paces = np.diff(now) / np.diff(before)
    limits = np.minimum(DRIFT**2 * now[1:] / np.diff(now), 0.25)
    for old, new, pace, limit in zip(stage.reference.slices, surface.slices, paces, limits, strict=True):
        change = new.coefficients - old.coefficients + math.log(pace) / 2
        if change @ change > limit * len(change):
            return None
    lattice = stage.problem.lattice
    held = np.r_[0.0, np.unique(stage.constraints.maturity)]
    if np.array_equal(held, now):
        return lattice
    times = np.interp(lattice.times, held, now)
    steps = zip(lattice.steps, (np.diff(times) / np.diff(lattice.times)).tolist(), strict=True)
    return Lattice(
        times, tuple(dataclasses.replace(step, duration=step.duration * pace) for step, pace in steps)
    )


def inherit(workspace: Workspace, surface: Surface, constraints: PriceConstraints) -> Stage | None:
    """The last stage, held to new constraints, after a first Newton step. None if it is too far."""
    old = workspace.stage
    lattice = _retimed_lattice(old, surface)
    if lattice is None or old.multipliers is None:
        return None
    hessian = old.hessian
    multipliers = old.multipliers
    tightening = old.tightening
    payoffs = None
    if by_expiry(old.constraints.maturity) != by_expiry(constraints.maturity):
        transfer = _Transfer(old.constraints, constraints)
        multipliers = transfer.spread(multipliers)
        tightening = tightening[_Transfer(constraints, old.constraints).nearest]
        if isinstance(hessian, _Borrowed):
            hessian = _Borrowed(
                hessian.base, hessian.constraints, _Transfer(hessian.constraints, constraints)
            )
        elif hessian is not None:
            hessian = _Borrowed(hessian, old.constraints, transfer)
    elif np.abs(old.constraints.log_moneyness - constraints.log_moneyness).max() < 1e-14:
        payoffs = old.problem.payoffs
    constraints = constraints.tightened(tightening)
    problem = transport_problem(
        lattice, old.smoothing_variance, constraints, old.problem.martingale_penalty, payoffs
    )
    if hessian is not None:
        prices = np.concatenate([payoff @ workspace.marginals[k] for k, payoff in problem.payoffs.items()])
        step = hessian.solve(prices - problem.targets + problem.penalty.slack(multipliers))
        multipliers = multipliers - step / max(1.0, np.abs(step / constraints.multiplier_scale).max())
    return Stage(
        old.reference,
        old.smoothing,
        old.smoothing_variance,
        constraints,
        problem,
        tightening,
        multipliers,
        hessian,
        old.outside,
    )


class _Transfer:
    """Each ``old`` constraint as a blend of the two ``new`` ones beside it at its expiry."""

    def __init__(self, old: PriceConstraints, new: PriceConstraints) -> None:
        pairs = zip(by_expiry(old.maturity), by_expiry(new.maturity), strict=True)
        places = np.concatenate(
            [
                np.interp(old.log_moneyness[a], new.log_moneyness[b], np.arange(b.start, b.stop))
                for a, b in pairs
            ]
        )
        self.size = len(new.price)
        self.weight = places % 1
        self.left = np.floor(places).astype(int)
        self.right = np.ceil(places).astype(int)
        self.nearest: Ints = np.rint(places).astype(int)

    def gather(self, values: Floats) -> Floats:
        return values[self.left] * (1 - self.weight) + values[self.right] * self.weight

    def spread(self, values: Floats) -> Floats:
        shares = np.r_[values * (1 - self.weight), values * self.weight]
        return np.bincount(np.r_[self.left, self.right], shares, self.size).astype(float)


@dataclass(frozen=True)
class _Borrowed:
    """A Hessian that was factorised for other ``constraints``, as when some strikes have come or gone."""

    base: Hessian
    constraints: PriceConstraints
    transfer: _Transfer

    def solve(self, right: Floats) -> Floats:
        return self.transfer.spread(self.base.solve(self.transfer.gather(right)))
