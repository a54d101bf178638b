"""The forms that a share's payout may take, each fitted to its American pairs.

There are three: cash dividends wherever the forwards step; one that recurs each quarter or year, which still
shows where the expiries are far apart, with or without a fee for borrowing the share; and a continuous yield,
as for futures, currencies and a fee alone.
"""

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.forwards.american.carry_model import Kind, Schedule, Unknowns
from mmotvol.market.forwards.american.priors import BORROW_FEE, HIDDEN_YIELD, plain_prior, scheduled_prior
from mmotvol.market.forwards.american.regular import EVE, try_schedules
from mmotvol.market.forwards.american.sample import Sample
from mmotvol.market.forwards.american.solver import COST_OF_DIVIDEND, Solution, solve
from mmotvol.market.forwards.carry import Carry
from mmotvol.market.forwards.dividends import ANNUAL, QUARTER

# The sizes here are judgements about markets, not estimates from data.
_NEGATIVE_YIELD = -0.01
"""Nobody is paid this much to borrow a share. With a negative rate, it can mimic an unseen dividend."""
_LEAST_FEE = 4 * BORROW_FEE
"""A smaller one is within the tails of what any share is allowed."""
_FITTED_SCHEDULES = 2
"""The best of the rough fits, and a rival to measure the errors by. More take time and seldom win."""
_HOPELESS_COST = 30.0
"""A rough fit that is worse than the best by this much does not catch up in a full one."""
_POOR_BASE = 20.0
"""Rough fits from a solution that a later one beats by this much are off, and are tried again from that."""
_COST_OF_ANNUAL = 4.0
"""Few shares with American options pay only once a year: these are odds of about 7 to 1 against."""
_COST_OF_YIELD = 2.0
"""More shares pay each quarter than are hard to borrow, which decides where the pairs cannot tell the two."""


def fit_each_payout(sample: Sample, given: Carry) -> list[Solution]:
    """The best fit under each form of the payout."""
    unknowns = Unknowns(given, rough_spot=sample.forward[0], expiries=np.unique(sample.maturity))
    yield_prior = plain_prior(unknowns, pays_cash=False)
    start = np.where(unknowns.kind == Kind.SPOT, 0.0, yield_prior.mean)
    as_yield = solve(sample, unknowns, yield_prior, start)
    if given.on_future:
        return [as_yield]
    solutions = [solve(sample, unknowns, plain_prior(unknowns, pays_cash=True), start), as_yield]
    if len(given.dividend_times):  # The list may stop short of the last expiry.
        amount = given.dividend_amounts[-1] / unknowns.rough_spot
        solutions += _with_quarterly(sample, as_yield, given.dividend_times[-1] + QUARTER, amount)
    if given.knows_payout:
        return solutions
    base = solutions[likeliest(solutions)]
    solutions += _with_regular_dividends(sample, base)
    best = solutions[likeliest(solutions)]
    base_cost, best_cost = solution_costs([base, best])
    if base_cost > best_cost + _POOR_BASE:
        solutions += _with_regular_dividends(sample, best)
    if not best.values[unknowns.kind == Kind.DIVIDEND].any():
        # The dividend that hides best, for the errors to reach to: only the puts feel the last of it.
        first = (unknowns.expiries[-1] - EVE) % QUARTER
        solutions += _with_quarterly(sample, as_yield, first, HIDDEN_YIELD * QUARTER)
    return solutions


def _with_quarterly(sample: Sample, as_yield: Solution, first: float, amount: float) -> list[Solution]:
    """The fit, unless the ``first`` is after the last expiry."""
    unknowns = as_yield.unknowns
    schedule = Schedule.between(first, unknowns.expiries[-1], QUARTER, amount)
    start = np.where(unknowns.kind == Kind.YIELD, 0.0, as_yield.values)
    return [_on_schedule(sample, unknowns, schedule, start, has_fee=False)] if len(schedule.ex_times) else []


def _with_regular_dividends(sample: Sample, base: Solution) -> list[Solution]:
    """Full fits of the most promising ones."""
    unknowns = base.unknowns
    trials = try_schedules(sample, base, has_fee=False)
    trials.sort(key=lambda trial: trial.cost + _cost_of_period(trial.schedule))
    solutions = [
        _on_schedule(sample, unknowns, trial.schedule, trial.values, has_fee=False)
        for trial in trials[:_FITTED_SCHEDULES]
        if trial.cost < trials[0].cost + _HOPELESS_COST
    ]
    for trial in try_schedules(sample, base, has_fee=True)[:1]:
        if trial.values[unknowns.level_of_yield] > _LEAST_FEE:
            solutions.append(_on_schedule(sample, unknowns, trial.schedule, trial.values, has_fee=True))
    return solutions


def _on_schedule(
    sample: Sample, unknowns: Unknowns, schedule: Schedule, start: Floats, *, has_fee: bool
) -> Solution:
    scheduled = Unknowns(unknowns.given, unknowns.rough_spot, unknowns.expiries, schedule)
    prior = scheduled_prior(scheduled, schedule, has_fee=has_fee)
    is_started = np.isin(scheduled.kind, [Kind.SPOT, Kind.RATE, Kind.YIELD])
    return solve(sample, scheduled, prior, np.where(is_started, start, prior.mean))


def solution_costs(solutions: list[Solution]) -> Floats:
    """How badly each explains the pairs, all measured against one scatter."""
    scatter = min(solution.scatter for solution in solutions)
    return np.array([solution.cost(scatter) for solution in solutions])


def likeliest(solutions: list[Solution]) -> int:
    """The position of the one that explains the most with the least to believe."""
    return int(np.argmin(solution_costs(solutions) + list(map(cost_of_belief, solutions))))


def cost_of_belief(solution: Solution) -> float:
    """Of what a solution asks us to believe: a yield, a negative one, a regular dividend, and each other."""
    unknowns = solution.unknowns
    is_dividend = unknowns.kind == Kind.DIVIDEND
    is_expected = solution.prior.mean[is_dividend] > 0
    is_paid = solution.values[is_dividend] > 0
    is_yield = solution.prior.error[unknowns.level_of_yield] > BORROW_FEE
    is_negative = solution.values[unknowns.level_of_yield] < _NEGATIVE_YIELD
    n_facts = np.count_nonzero([is_yield, is_negative, is_expected.any(), *(is_paid & ~is_expected)])
    return COST_OF_DIVIDEND * n_facts + _cost_of_period(unknowns.schedule) + _COST_OF_YIELD * is_yield


def _cost_of_period(schedule: Schedule | None) -> float:
    return _COST_OF_ANNUAL if schedule is not None and schedule.period == ANNUAL else 0.0
