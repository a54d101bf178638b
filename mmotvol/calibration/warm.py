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
from mmotvol.localvol.spline import Slice
from mmotvol.localvol.surface import Surface
from mmotvol.localvol.targets import SliceTarget
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.problem import requirement, transport_problem
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.newton.directions import Hessian
from mmotvol.transport.problem import Problem

MAX_LOG_RATIO = 0.35
"""Knots are kept while each expiry and std is within about a factor √2 of theirs, and so suits them."""
MAX_VOL_CHANGE = 0.06
"""The root-mean-square change of a slice's log vol up to which its lattice is kept. More would save builds,
but the lattice is also the reference, so a refit would differ more from a cold fit."""
MAX_SHORT_VOL_CHANGE = 0.5
"""A slice that is a small share of the time so far may change more. Past this, its steps would not fit."""
SAME_STRIKE = 1e-14
"""Log strikes this close differ by rounding alone, so their payoffs are kept."""


@dataclass(frozen=True)
class Stage:
    """A refinement's problem on a lattice built from ``reference``, and how far its solve has come.

    ``tightening`` holds the factor by which each constraint has been tightened, and ``n_outside`` counts the
    quotes that this could not bring inside their spread.
    """

    reference: Surface
    smoothing: float
    smoothing_variance: Floats
    constraints: PriceConstraints
    lattice: Lattice
    problem: Problem
    tightening: Floats
    multipliers: Floats | None = None
    hessian: Hessian | None = None
    n_outside: int = 0

    def tightened(self, factors: Floats) -> "Stage":
        """Tightened further by these factors, after which the Hessian no longer serves."""
        constraints = self.constraints.tightened(factors)
        return dataclasses.replace(
            self,
            constraints=constraints,
            problem=dataclasses.replace(self.problem, requirement=requirement(constraints)),
            tightening=self.tightening * factors,
            hessian=None,
        )


@dataclass(frozen=True)
class Workspace:
    """Never changed once made, so copies of an estimator share it. It is too large to be worth pickling."""

    settings: Settings
    local_vol: LocalVolFit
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
    scales = np.array([vol_slice.scale for vol_slice in surface.slices])
    log_ratios = np.log([surface.expiries / layout.expiries, scales / layout.stds])
    is_alike = bool(np.abs(log_ratios).max() < MAX_LOG_RATIO)
    return is_alike and all(map(_spans, surface.slices, slice_targets))


def _spans(vol_slice: Slice, slice_target: SliceTarget) -> bool:
    knots = vol_slice.knots
    lowest, highest = slice_target.span
    return knots[0] < lowest and highest < knots[-1]


def inherit(workspace: Workspace, surface: Surface, constraints: PriceConstraints) -> Stage | None:
    """The last stage, held to new constraints, after a first Newton step. None if it is too far."""
    old = workspace.stage
    if old.multipliers is None or not _is_near(old.reference, surface):
        return None

    multipliers = old.multipliers
    tightening = old.tightening
    hessian = old.hessian
    payoffs = None
    strikes_came_or_went = by_expiry(old.constraints.maturity) != by_expiry(constraints.maturity)
    if strikes_came_or_went:
        transfer = _Transfer(old.constraints, constraints)
        multipliers = transfer.to_new(multipliers)
        tightening = tightening[_Transfer(constraints, old.constraints).nearest]
        hessian = _borrowed_hessian(old, constraints, transfer)
    elif np.abs(old.constraints.log_moneyness - constraints.log_moneyness).max() < SAME_STRIKE:
        payoffs = old.problem.payoffs

    constraints = constraints.tightened(tightening)
    lattice = _retimed_lattice(old, surface.expiries)
    problem = transport_problem(
        lattice,
        old.smoothing_variance,
        constraints,
        workspace.settings.martingale_penalty,
        old.problem.kernels,
        payoffs,
    )
    if hessian is not None:
        step = hessian.solve(_dual_gradient(problem, multipliers, workspace.marginals))
        # The penalty is far from quadratic beyond one multiplier scale, so no multiplier moves further.
        multipliers = multipliers - step / max(1.0, np.abs(step / constraints.multiplier_scale).max())
    return dataclasses.replace(
        old,
        constraints=constraints,
        lattice=lattice,
        problem=problem,
        tightening=tightening,
        multipliers=multipliers,
        hessian=hessian,
    )


def _is_near(reference: Surface, surface: Surface) -> bool:
    """Whether each interval has the knots and nearly the local variance for which the lattice was built."""
    durations = np.diff(np.r_[0.0, surface.expiries])
    duration_ratios = durations / np.diff(np.r_[0.0, reference.expiries])
    limits = np.minimum(MAX_VOL_CHANGE**2 * surface.expiries / durations, MAX_SHORT_VOL_CHANGE**2)
    for old, new, ratio, limit in zip(reference.slices, surface.slices, duration_ratios, limits, strict=True):
        if not np.array_equal(old.knots, new.knots):
            return False
        change = new.coefficients - old.coefficients + math.log(ratio) / 2
        if change @ change > limit * len(change):
            return False
    return True


def _retimed_lattice(stage: Stage, expiries: Floats) -> Lattice:
    """The stage's lattice, with its times moved to end on these expiries."""
    lattice = stage.lattice
    old_ends = np.r_[0.0, np.unique(stage.constraints.maturity)]
    new_ends = np.r_[0.0, expiries]
    if np.array_equal(old_ends, new_ends):
        return lattice
    times = np.interp(lattice.times, old_ends, new_ends)
    ratios = np.diff(times) / np.diff(lattice.times)
    steps = tuple(
        dataclasses.replace(step, duration=step.duration * ratio)
        for step, ratio in zip(lattice.steps, ratios.tolist(), strict=True)
    )
    return Lattice(times, steps)


def _dual_gradient(problem: Problem, multipliers: Floats, marginals: tuple[Floats, ...]) -> Floats:
    """The new problem's gradient at the last fit's marginals, which takes no pass over the lattice."""
    prices = np.concatenate([payoff @ marginals[k] for k, payoff in problem.payoffs.items()])
    return problem.requirement.residual(multipliers, prices)


class _Transfer:
    """Each ``old`` constraint as a blend of the two ``new`` ones beside it at its expiry."""

    def __init__(self, old: PriceConstraints, new: PriceConstraints) -> None:
        places_by_expiry = []
        for old_rows, new_rows in zip(by_expiry(old.maturity), by_expiry(new.maturity), strict=True):
            indices = np.arange(new_rows.start, new_rows.stop)
            old_k = old.log_moneyness[old_rows]
            new_k = new.log_moneyness[new_rows]
            places_by_expiry.append(np.interp(old_k, new_k, indices))
        places = np.concatenate(places_by_expiry)
        self.size = len(new.price)
        self.weight = places % 1
        self.left = np.floor(places).astype(int)
        self.right = np.ceil(places).astype(int)
        self.nearest: Ints = np.rint(places).astype(int)

    def to_old(self, values: Floats) -> Floats:
        """Interpolate values at the new constraints."""
        return values[self.left] * (1 - self.weight) + values[self.right] * self.weight

    def to_new(self, values: Floats) -> Floats:
        """The transpose: share each old constraint's value between its two new neighbours."""
        shares = np.r_[values * (1 - self.weight), values * self.weight]
        return np.bincount(np.r_[self.left, self.right], shares, self.size).astype(float)


@dataclass(frozen=True)
class _BorrowedHessian:
    """A Hessian that was factorised for other ``constraints``, as when some strikes have come or gone."""

    base: Hessian
    constraints: PriceConstraints
    transfer: _Transfer

    def solve(self, right: Floats) -> Floats:
        return self.transfer.to_new(self.base.solve(self.transfer.to_old(right)))


def _borrowed_hessian(old: Stage, constraints: PriceConstraints, transfer: _Transfer) -> Hessian | None:
    """The stage's Hessian for new constraints. A borrowed one goes back to its base, so none are nested."""
    hessian = old.hessian
    if hessian is None:
        return None
    if isinstance(hessian, _BorrowedHessian):
        from_base = _Transfer(hessian.constraints, constraints)
        return _BorrowedHessian(hessian.base, hessian.constraints, from_base)
    return _BorrowedHessian(hessian, old.constraints, transfer)
