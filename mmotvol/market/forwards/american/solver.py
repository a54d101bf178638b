"""Fit the unknowns of the carry to American pairs, under one prior, by robust Gauss-Newton."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol._native.compiler import compiled, helper
from mmotvol.market.forwards.american.carry_model import Kind, Unknowns
from mmotvol.market.forwards.american.sample import Misses, Sample

# The counts and sizes here are judgements; each note says what it trades off.
_MAX_ITERATIONS = 20
"""Most fits settle in about five. An iteration after a long step prices the sample once for each unknown."""
_SETTLED = 0.5
"""The fit ends when a step changes the misses by less than this, in Σ (change / scatter)²."""
_SETTLED_PER_EXPIRY = 0.07
"""If no dividend comes or goes, ``_SETTLED`` is raised to this per expiry, since each adds unknowns."""
_TRIAL_STEPS = 2
"""In these first steps the misses are too large to test a dividend, so any positive one stays."""
_FULL_STEPS = 6
"""Later steps are damped, since a dividend could otherwise come and go for ever."""
_DAMPING = 0.7
"""The factor by which each of those later steps is damped more than the one before."""
_REWEIGHTINGS = 4
"""Rounds of weights and scatter on one linearisation. They cost next to nothing beside the trees."""
_TAILS = 4
"""The degrees of freedom of Student's law, for misses and priors alike: the usual choice for outliers."""
_PRIOR_SQUARED_MISS = 0.5
"""Added to the squared misses for each expiry, so that pairs that happen to fit exactly do not seem exact."""
COST_OF_DIVIDEND = 9.0
"""A dividend is kept only if it shows at three standard errors; this is their square."""
SMALLEST_DIVIDEND = 5e-4
"""The least dividend over the spot. Shares settle late, so a weekend's interest moves a forward as much."""

BUMPS = {Kind.SPOT: 1e-3, Kind.RATE: 3e-3, Kind.YIELD: 3e-3, Kind.DIVIDEND: 2e-3, Kind.PHASE: 0.1}
"""Finite-difference bumps: about the size of a late step, and larger than the tree's oscillation."""
_TRIAL_DIVIDEND = 7e-3
"""The bump of a dividend that is 0 so far: a usual one, since a small one gives calls no premium at all."""
_LONGEST_STEPS = {Kind.SPOT: 0.1, Kind.RATE: 0.05, Kind.YIELD: 0.05, Kind.DIVIDEND: 0.1, Kind.PHASE: 0.3}
"""About as far as the premiums are linear. They have a kink where a rate passes through 0."""


class Prior(NamedTuple):
    """The unknowns' likeliest values and their errors. One with an error of 0 is fixed."""

    mean: Floats
    error: Floats


@dataclass(frozen=True)
class Solution:
    """The ``values`` of the unknowns, and what the pairs say about them.

    ``misses`` are as in ``Misses``, ``jacobian`` has their derivatives, and ``scatter`` is their usual size.
    ``information`` is the inverse covariance that the pairs alone give, over the unknowns that are ``free``.
    Each expiry's own pairs would put its log forward higher by ``own_moves``.
    """

    unknowns: Unknowns
    values: Floats
    prior: Prior
    free: Bools
    misses: Floats
    jacobian: Floats
    scatter: float
    information: Floats
    own_moves: Floats

    @property
    def miss_variances(self) -> Floats:
        """The variances of normal errors that would give each pair its robust weight."""
        return self.scatter**2 / student_weights(self.misses / self.scatter)

    def cost(self, scatter: float) -> float:
        """-2 log(likelihood * prior), up to a constant."""
        surprises = (self.values - self.prior.mean)[self.free] / self.prior.error[self.free]
        squares = np.append(self.misses / scatter, surprises) ** 2
        return float((_TAILS + 1) * np.log1p(squares / _TAILS).sum())


def solve(sample: Sample, unknowns: Unknowns, prior: Prior, start: Floats) -> Solution:
    """The likeliest values, with only those dividends that the pairs show. Updates the sample's vols."""
    values = start.copy()
    slopes = None
    for iteration in range(_MAX_ITERATIONS):
        at_values = sample.refit_vols(unknowns.carry(values), is_rough=iteration == 0)
        if slopes is None or not slopes.still_hold(unknowns, values):
            slopes = _price_slopes(sample, unknowns, prior, values)
        misses, jacobian = _linearised(sample, unknowns, values, at_values, slopes)
        squared_t = COST_OF_DIVIDEND if iteration >= _TRIAL_STEPS else 0.0
        solution = _linear_solution(unknowns, prior, values, misses, jacobian, squared_t)
        if squared_t and _has_settled(solution, values, jacobian):
            break
        step = solution.values - values
        for kind, longest in _LONGEST_STEPS.items():
            of_kind = unknowns.kind == kind
            step[of_kind] = np.clip(step[of_kind], -longest, longest)
        values += step * _DAMPING ** max(iteration - _FULL_STEPS, 0)
    return solution


def _has_settled(solution: Solution, before: Floats, jacobian: Floats) -> bool:
    unknowns = solution.unknowns
    squared_change = float(np.sum((jacobian @ (solution.values - before) / solution.scatter) ** 2))
    if squared_change < _SETTLED:
        return True
    is_small = squared_change < _SETTLED_PER_EXPIRY * len(unknowns.expiries)
    return is_small and _same_dividends(unknowns, solution.values, before)


def _same_dividends(unknowns: Unknowns, values: Floats, others: Floats) -> bool:
    """Whether both pay in the same intervals."""
    is_dividend = unknowns.kind == Kind.DIVIDEND
    return np.array_equal(values[is_dividend] > 0, others[is_dividend] > 0)


class _PriceSlopes(NamedTuple):
    """The derivatives (2, pairs, unknowns) of the calls' and the puts' prices, as they were at ``values``."""

    values: Floats
    slopes: Floats

    def still_hold(self, unknowns: Unknowns, values: Floats) -> bool:
        """Whether no dividend has come or gone, and no unknown has moved further than its own bump."""
        if not _same_dividends(unknowns, values, self.values):
            return False
        moves = np.abs(values - self.values)
        return all(moves[unknowns.kind == kind].max() <= bump for kind, bump in BUMPS.items())


def _price_slopes(sample: Sample, unknowns: Unknowns, prior: Prior, values: Floats) -> _PriceSlopes:
    first_pairs = np.zeros(len(values), int)
    first_pairs[unknowns.kind == Kind.DIVIDEND] = sample.maturity.searchsorted(unknowns.expiries)
    first_pairs[unknowns.kind == Kind.PHASE] = sample.maturity.searchsorted(unknowns.expiries)
    matters = (prior.error > 0) & (unknowns.kind != Kind.LAG)
    matters[unknowns.kind == Kind.PHASE] &= values[unknowns.kind == Kind.DIVIDEND] > 0
    moved = np.flatnonzero(matters)
    bumps = np.array([_bump(Kind(unknowns.kind[i]), values[i]) for i in moved])
    bumped = values + bumps[:, None] * np.eye(len(values))[moved]
    changes = sample.rough_changes(
        unknowns.carry(values), list(map(unknowns.carry, bumped)), first_pairs[moved]
    )
    slopes = np.zeros((*sample.mid.shape, len(values)))
    slopes[:, :, moved] = np.moveaxis(changes, 0, -1) / bumps
    return _PriceSlopes(values.copy(), slopes)


def _linearised(
    sample: Sample, unknowns: Unknowns, values: Floats, misses: Misses, slopes: _PriceSlopes
) -> tuple[Floats, Floats]:
    """The misses, and their derivatives in the unknowns, of shape (pairs, unknowns)."""
    jacobian = (misses.weights[:, :, None] * slopes.slopes).sum(0)
    is_lag = unknowns.kind == Kind.LAG
    in_expiry = sample.maturity[:, None] == unknowns.expiries
    jacobian[:, is_lag] = jacobian[:, unknowns.kind == Kind.SPOT] * in_expiry
    return misses.values + jacobian[:, is_lag] @ values[is_lag], jacobian


def _bump(kind: Kind, value: float) -> float:
    if kind == Kind.DIVIDEND and value == 0:
        return _TRIAL_DIVIDEND
    if kind == Kind.PHASE and value > 0.5:
        return -BUMPS[kind]
    return BUMPS[kind]


def _linear_solution(
    unknowns: Unknowns, prior: Prior, values: Floats, misses: Floats, jacobian: Floats, squared_t: float
) -> Solution:
    """Solve as if the misses were linear in the unknowns, reweighting for outliers as it goes."""
    varies = prior.error > 0
    is_seen = varies & jacobian.any(axis=0)  # The others keep their priors.
    seen = jacobian[:, is_seen]
    block = np.ix_(is_seen, is_seen)
    information = np.zeros((len(values), len(values)))
    prior_error = np.where(varies, prior.error, 1.0)
    at_zero = misses - jacobian @ values
    n_expiries = len(unknowns.expiries)
    weights: Floats = np.ones(len(misses))
    for _ in range(_REWEIGHTINGS):
        squares = weights @ misses**2 + _PRIOR_SQUARED_MISS * n_expiries
        scatter = float(np.sqrt(squares / max(len(misses) - n_expiries, n_expiries)))
        weights = student_weights(misses / scatter)
        weighted = seen.T * (weights / scatter**2)
        information[block] = weighted @ seen
        precision = student_weights((values - prior.mean) / prior_error) / prior_error**2
        covariance = np.diag(varies / precision)
        covariance[block] = np.linalg.inv(information[block] + np.diag(precision[is_seen]))
        values = prior.mean - covariance[:, is_seen] @ (weighted @ (at_zero + jacobian @ prior.mean))
        free = _pin_to_feasible(unknowns, values, covariance, np.where(prior.mean > 0, 0.0, squared_t))
        misses = at_zero + jacobian @ values
    by_lag = jacobian[:, unknowns.kind == Kind.LAG]
    own_precisions = np.maximum(weights @ by_lag**2, 1e-300)
    own_moves = -(weights * misses) @ by_lag / own_precisions
    information = information[np.ix_(free, free)]
    return Solution(unknowns, values, prior, free, misses, jacobian, scatter, information, own_moves)


def student_weights(surprises: Floats) -> Floats:
    """The weights in reweighted least squares for Student's t law, given residuals over their scales."""
    return (_TAILS + 1) / (_TAILS + surprises**2)


def _pin_to_feasible(unknowns: Unknowns, values: Floats, covariance: Floats, squared_ts: Floats) -> Bools:
    """Pin, in place, each insignificant dividend to 0 and each phase to [0, 1].

    A dividend needs a squared t-statistic of its ``squared_ts``. Returns the unknowns that are still
    uncertain, which include a pinned phase.
    """
    free = np.diag(covariance) > 0
    is_dividend = unknowns.kind == Kind.DIVIDEND
    dividends = np.flatnonzero(free & is_dividend)
    n_shown = _pin_weak_dividends(values, covariance, squared_ts, dividends)
    free[dividends[n_shown:]] = False
    _pin_phases(values, covariance, np.flatnonzero(free & (unknowns.kind == Kind.PHASE)))
    values[is_dividend] = np.where(free, np.maximum(values, 0), 0)[is_dividend]
    return free


@compiled("vector! matrix! vector ints!")
def _pin_weak_dividends(values: Floats, covariance: Floats, squared_ts: Floats, dividends: Ints) -> int:
    """Pin the insignificant ``dividends`` to 0, move them to the end, and count the rest.

    The weakest goes first, since each one that goes sharpens the rate and so the other dividends.
    """
    for n_left in range(len(dividends), 0, -1):
        weakest = -1
        least_strength = 1.0
        for place in range(n_left):
            i = dividends[place]
            needed = max(math.sqrt(max(squared_ts[i] * covariance[i, i], 0.0)), SMALLEST_DIVIDEND)
            if values[i] / needed < least_strength:
                weakest = place
                least_strength = values[i] / needed
        if weakest < 0:
            return n_left
        _pin(values, covariance, dividends[weakest], 0.0)
        dividends[weakest], dividends[n_left - 1] = dividends[n_left - 1], dividends[weakest]
    return 0


@compiled("vector! matrix! ints")
def _pin_phases(values: Floats, covariance: Floats, phases: Ints) -> None:
    for i in phases:
        if not 0 <= values[i] <= 1:
            _pin(values, covariance, i, 1.0 if values[i] > 1 else 0.0)


@helper
def _pin(values: Floats, covariance: Floats, i: int, value: float) -> None:
    """Condition a normal law on one of its variables, in place."""
    for row in range(len(values)):
        regression = covariance[i, row] / covariance[i, i]
        if row != i and regression != 0:
            values[row] += regression * (value - values[i])
            for column in range(len(values)):
                covariance[row, column] -= regression * covariance[i, column]
    values[i] = value
    for column in range(len(values)):
        covariance[i, column] = 0.0
