"""Find the regular dividends that are worth a full fit, by a rough fit of one at each date that it may have.

Calls are exercised ahead of a dividend shortly before their expiry, so it hardly shows in their pairs. Other
dates, amounts and rates then explain them nearly as well, and a solve stays with whichever it starts near.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market.forwards.american.carry_model import CarryModel, Kind, RegularDividend
from mmotvol.market.forwards.american.priors import own_errors, plain_prior
from mmotvol.market.forwards.american.sample import Sample
from mmotvol.market.forwards.american.solver import BUMPS, SMALLEST_DIVIDEND, Solution
from mmotvol.market.forwards.dividends import ANNUAL, QUARTER

# The counts and sizes here are judgements; each note says what it trades off.
_DATE_SPACINGS = {QUARTER: 3.5 / 365, ANNUAL: 14 / 365}
"""Years between the ex-dates tried, by period. Quarterly ones a week apart would miss some dividends."""
EVE = 3.4 / 365
"""An ex-time this long before an expiry costs an exercised call next to no time value. Half a week earlier is
just after a weekly expiry's close, where calls are exercised for a Monday's ex-date."""
_STRAY = 7 / 365
"""In years: how far a dividend may lie outside the interval in which the base solution has it."""
_CLEAR_DIVIDEND_ERROR = 2e-4
"""The least error of a dividend over the spot. Among those known this well, the largest is the clearest."""
_STEPS = 3
"""Gauss-Newton steps in a rough fit. A premium is convex in the dividend, and two leave the ranking wrong."""
_FIRST_AMOUNT = 0.005
"""The least dividend over the spot to start from, since a much smaller one gives calls no premium at all."""
_LEAST_AMOUNT = 2 * SMALLEST_DIVIDEND
"""A rough fit that ends below this has found no dividend."""
_YIELD_ERROR = 0.04
"""The prior's scale for a year's dividends over the spot, which bounds one that the pairs cannot see."""
_USUAL_ERRORS = 1.0
"""A rate starts within this many prior errors of the mean, since one beyond may stand for a dividend."""
_REACH = 0.05
"""The most that rates, yield and log spot move from their start: about as far as the derivatives hold."""
_LONGEST_STEP = 0.03
"""The most that a step raises dividend / spot: about as far as the premiums are linear in it."""


class Trial(NamedTuple):
    """A ``regular`` dividend, the ``values`` of the other unknowns beside it, and their rough ``cost``."""

    regular: RegularDividend
    values: Floats
    cost: float


def try_regular_dividends(sample: Sample, base: Solution, *, has_fee: bool) -> list[Trial]:
    """Rough fits with each regular dividend in place of the ``base``'s dividends, the cheapest first.

    Among those that pay equally often before each expiry only the best is kept, as a full fit finds the rest.
    """
    trials = _rough_fits(sample, base, _candidates(base), has_fee)
    best: dict[bytes, Trial] = {}
    for trial in sorted(trials, key=lambda trial: trial.cost):
        if trial.regular.amount > _LEAST_AMOUNT:
            best.setdefault(trial.regular.ex_times.searchsorted(base.unknowns.expiries).tobytes(), trial)
    return list(best.values())


def _candidates(base: Solution) -> list[RegularDividend]:
    """The regular dividends to try, with amounts of 0: near the base's clearest dividend, or on any date."""
    unknowns = base.unknowns
    last = unknowns.expiries[-1]
    is_dividend = unknowns.kind == Kind.DIVIDEND
    amounts = base.values[is_dividend] / unknowns.payments
    earliest = 0.0
    latest = last
    shown = []
    if amounts.any():
        interval = np.argmax(amounts / np.maximum(own_errors(base)[is_dividend], _CLEAR_DIVIDEND_ERROR))
        earliest = max(unknowns.starts[interval] - _STRAY, 0.0)
        latest = min(unknowns.expiries[interval] + _STRAY, last)
        shown = [unknowns.first_ex_times(base.values)[interval]]
    candidates = []
    for period, spacing in _DATE_SPACINGS.items():
        dates = np.arange(latest - EVE, max(earliest, latest - period) + SAME_TIME, -spacing)
        candidates += [RegularDividend.between(t % period, last, period) for t in [*shown, *dates]]
    return candidates


def _rough_fits(
    sample: Sample, base: Solution, candidates: list[RegularDividend], has_fee: bool
) -> list[Trial]:
    """Fit all candidates at once, a row each, with the base's weights and its other derivatives."""
    if not candidates:
        return []
    unknowns = base.unknowns
    mean, error = plain_prior(unknowns, pays_cash=True, has_fee=has_fee)
    error[np.isin(unknowns.kind, [Kind.DIVIDEND, Kind.PHASE])] = 0.0
    # Under their priors the other unknowns are noise in the misses, so only the amount is solved for.
    covariances = base.jacobian * error**2
    precision = np.linalg.inv(np.diag(base.miss_variances) + covariances @ base.jacobian.T)
    amount_precisions = np.array([_YIELD_ERROR * regular.period for regular in candidates]) ** -2
    by_carry = base.jacobian * (unknowns.kind != Kind.LAG)

    carry = unknowns.carry(base.values)
    at_base = sample.refit_vols(carry, is_rough=False)

    def misses_with(carries: list[CarryModel], amounts: Floats) -> Floats:
        paying = list(map(_paying, carries, candidates, amounts * unknowns.rough_spot))
        changes = sample.rough_changes(carry, paying, np.zeros(len(paying), int))
        return at_base.values + np.sum(at_base.weights * changes, axis=1)

    start = np.where(error > 0, base.values, mean)
    is_rate = unknowns.kind == Kind.RATE
    start[is_rate] = np.clip(start, mean - _USUAL_ERRORS * error, mean + _USUAL_ERRORS * error)[is_rate]
    if not (has_fee and len(carry.dividend_times)):
        start[unknowns.kind == Kind.YIELD] = 0.0
    paid = np.log(unknowns.carry(start).forward(unknowns.expiries[-1]) / carry.forward(unknowns.expiries[-1]))
    amounts = np.array([max(paid / len(regular.ex_times), _FIRST_AMOUNT) for regular in candidates])
    values = np.tile(start, (len(candidates), 1))
    for _ in range(_STEPS):
        carries = list(map(unknowns.carry, values))
        misses = misses_with(carries, amounts)
        slopes = (misses_with(carries, amounts + BUMPS[Kind.DIVIDEND]) - misses) / BUMPS[Kind.DIVIDEND]
        misses -= (values - mean) @ by_carry.T
        weighted = slopes @ precision
        gradients = np.sum(weighted * misses, axis=1) + amount_precisions * amounts
        curvatures = np.sum(weighted * slopes, axis=1) + amount_precisions
        steps = np.clip(-gradients / curvatures, SMALLEST_DIVIDEND - amounts, _LONGEST_STEP)
        amounts += steps
        misses += slopes * steps[:, None]
        values = np.clip(mean - misses @ precision @ covariances, start - _REACH, start + _REACH)
    costs = np.sum(misses @ precision * misses, axis=1)
    return [
        Trial(regular._replace(amount=amount), row, cost)
        for regular, amount, row, cost in zip(candidates, amounts, values, costs, strict=True)
    ]


def _paying(carry: CarryModel, regular: RegularDividend, cash: float) -> CarryModel:
    return replace(
        carry, dividend_times=regular.ex_times, dividend_amounts=np.full(len(regular.ex_times), cash)
    )
