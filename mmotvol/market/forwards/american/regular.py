"""Find the regular dividends that are worth a full fit, by a rough fit of one at each date that it may have.

Calls are exercised ahead of a dividend shortly before their expiry, so it hardly shows in their pairs. Other
dates, amounts and rates then explain them nearly as well, and a solve stays with whichever it starts near.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market.forwards.american.carry_model import CarryModel, Kind, Schedule
from mmotvol.market.forwards.american.priors import own_errors, plain_prior
from mmotvol.market.forwards.american.sample import Sample
from mmotvol.market.forwards.american.solver import BUMPS, SMALLEST_DIVIDEND, Solution
from mmotvol.market.forwards.dividends import ANNUAL, QUARTER

# The counts and sizes here are judgements; each note says what it trades off.
_DATE_SPACINGS = {QUARTER: 3.5 / 365, ANNUAL: 14 / 365}
"""By the dividend's period. A week apart, the dates miss some dividends that tight spreads would show."""
EVE = 3.4 / 365
"""Before an expiry: so near that a call loses next to no time value by being exercised. Half a week earlier
is just after the close of a weekly expiry, where calls are exercised for a Monday's ex-date."""
_STRAY = 7 / 365
"""How far outside of its gap between expiries a dividend that shows there may lie."""
_CLEAR_DIVIDEND_ERROR = 2e-4
"""Of the spot. Among dividends known this well, the largest is the clearest."""
_STEPS = 3
"""Of Gauss-Newton. A premium is convex in the dividend, and two steps still leave the ranking off."""
_FIRST_AMOUNT = 0.005
"""Of the spot. The least to start from, since a much smaller dividend gives calls no premium at all."""
_LEAST_AMOUNT = 2 * SMALLEST_DIVIDEND
"""A rough fit that ends below this has found no dividend."""
_YIELD_ERROR = 0.04
"""Of a year's dividends over the spot. It keeps one that the pairs cannot see from growing without bound."""
_USUAL_ERRORS = 1.0
"""A rate starts within this many of its prior's errors, since one beyond them may stand for a dividend."""
_REACH = 0.05
"""From their start, of the rates, the yield and the log spot: about as far as the base's derivatives hold."""
_LONGEST_STEP = 0.03
"""Of the spot: about as far as the premiums are linear in a dividend."""


class Trial(NamedTuple):
    """A ``schedule``, the ``values`` of the other unknowns that go with it, and their rough ``cost``."""

    schedule: Schedule
    values: Floats
    cost: float


def try_schedules(sample: Sample, base: Solution, *, has_fee: bool) -> list[Trial]:
    """Put each in the place of the base's dividends, and return them from the cheapest on.

    Of those that pay equally often before each expiry only the best is kept, as a full fit finds the rest.
    """
    trials = _rough_fits(sample, base, _schedules(base), has_fee)
    best: dict[bytes, Trial] = {}
    for trial in sorted(trials, key=lambda trial: trial.cost):
        if trial.schedule.amount > _LEAST_AMOUNT:
            best.setdefault(trial.schedule.ex_times.searchsorted(base.unknowns.expiries).tobytes(), trial)
    return list(best.values())


def _schedules(base: Solution) -> list[Schedule]:
    """Of any date, or of those near the clearest dividend that shows. Their amounts are still 0."""
    unknowns = base.unknowns
    last = unknowns.expiries[-1]
    is_dividend = unknowns.kind == Kind.DIVIDEND
    amounts = base.values[is_dividend] / unknowns.payments
    earliest = 0.0
    latest = last
    shown = []
    if amounts.any():
        gap = np.argmax(amounts / np.maximum(own_errors(base)[is_dividend], _CLEAR_DIVIDEND_ERROR))
        earliest = max(unknowns.starts[gap] - _STRAY, 0.0)
        latest = min(unknowns.expiries[gap] + _STRAY, last)
        shown = [unknowns.first_ex_times(base.values)[gap]]
    schedules = []
    for period, spacing in _DATE_SPACINGS.items():
        dates = np.arange(latest - EVE, max(earliest, latest - period) + SAME_TIME, -spacing)
        schedules += [Schedule.between(t % period, last, period) for t in [*shown, *dates]]
    return schedules


def _rough_fits(sample: Sample, base: Solution, schedules: list[Schedule], has_fee: bool) -> list[Trial]:
    """All at once, in a row each. They share the base's weights and its derivatives in the rest."""
    if not schedules:
        return []
    unknowns = base.unknowns
    mean, error = plain_prior(unknowns, pays_cash=True, has_fee=has_fee)
    error[np.isin(unknowns.kind, [Kind.DIVIDEND, Kind.PHASE])] = 0.0
    # Under their priors the other unknowns are noise in the misses, so only the amount is solved for.
    covariances = base.jacobian * error**2
    precision = np.linalg.inv(np.diag(base.miss_variances) + covariances @ base.jacobian.T)
    amount_precisions = np.array([_YIELD_ERROR * schedule.period for schedule in schedules]) ** -2
    by_carry = base.jacobian * (unknowns.kind != Kind.LAG)

    carry = unknowns.carry(base.values)
    at_base = sample.refit_vols(carry, is_rough=False)

    def misses_with(carries: list[CarryModel], amounts: Floats) -> Floats:
        paying = list(map(_paying, carries, schedules, amounts * unknowns.rough_spot))
        changes = sample.rough_changes(carry, paying, np.zeros(len(paying), int))
        return at_base.values + np.sum(at_base.weights * changes, axis=1)

    start = np.where(error > 0, base.values, mean)
    is_rate = unknowns.kind == Kind.RATE
    start[is_rate] = np.clip(start, mean - _USUAL_ERRORS * error, mean + _USUAL_ERRORS * error)[is_rate]
    if not (has_fee and len(carry.dividend_times)):
        start[unknowns.kind == Kind.YIELD] = 0.0
    paid = np.log(unknowns.carry(start).forward(unknowns.expiries[-1]) / carry.forward(unknowns.expiries[-1]))
    amounts = np.array([max(paid / len(schedule.ex_times), _FIRST_AMOUNT) for schedule in schedules])
    values = np.tile(start, (len(schedules), 1))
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
        Trial(schedule._replace(amount=amount), row, cost)
        for schedule, amount, row, cost in zip(schedules, amounts, values, costs, strict=True)
    ]


def _paying(carry: CarryModel, schedule: Schedule, cash: float) -> CarryModel:
    return replace(
        carry, dividend_times=schedule.ex_times, dividend_amounts=np.full(len(schedule.ex_times), cash)
    )
