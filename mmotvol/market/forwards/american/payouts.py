"""The forms that a share's payout may take, each fitted to its American pairs.

There are three: cash dividends wherever the forwards step; one that recurs each quarter or year, which still
shows where the expiries are far apart; and a continuous yield, as for futures, currencies and shares that are
hard to borrow.
"""

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.forwards.american.carry_model import Kind, Schedule, Unknowns
from mmotvol.market.forwards.american.priors import HIDDEN_YIELD, own_errors, plain_prior, scheduled_prior
from mmotvol.market.forwards.american.sample import Sample
from mmotvol.market.forwards.american.solver import COST_OF_DIVIDEND, Solution, solve
from mmotvol.market.forwards.carry import Carry
from mmotvol.market.forwards.dividends import ANNUAL, QUARTER

# The sizes here are judgements about markets, not estimates from data.
_NEGATIVE_YIELD = -0.01
"""Nobody is paid this much to borrow a share. With a negative rate, it can mimic an unseen dividend."""
_FEW_EXPIRIES = 12
"""More of them pin the rate, so that a late dividend cannot pass for it, and a search for one is spared."""
_LATE_PHASE = 0.95
"""So near the end of its gap that the search finds a dividend which it misses from the middle."""
_EVE = 3 / 365
"""Before an expiry: so near that a call loses next to no time value by being exercised."""
_CLEAR_DIVIDEND_ERROR = 2e-4
"""Of the spot. Among dividends known this well, the largest is the clearest."""
_SMALLEST_QUARTERLY = 0.002
"""Of the spot. A yield that pays less in a quarter may as well be a fee for borrowing the share."""
_TRIED_DATES = 13
"""One in each week of a quarter, which is as closely as weekly expiries can tell."""


def fit_each_payout(sample: Sample, given: Carry) -> list[Solution]:
    """The best fit under each form of the payout."""
    unknowns = Unknowns(given, rough_spot=sample.forward[0], expiries=np.unique(sample.maturity))
    yield_prior = plain_prior(unknowns, pays_cash=False)
    start = np.where(unknowns.kind == Kind.SPOT, 0.0, yield_prior.mean)
    as_yield = solve(sample, unknowns, yield_prior, start)
    if given.on_future:
        return [as_yield]
    as_cash = solve(sample, unknowns, plain_prior(unknowns, pays_cash=True), start)
    in_cash = [as_cash]
    if not given.knows_payout and len(unknowns.expiries) <= _FEW_EXPIRIES:
        in_cash.append(solve(sample, unknowns, as_cash.prior, _with_late_dividend(unknowns, start)))
    solutions = [*in_cash, as_yield]
    solutions += [_on_schedule(sample, each, as_yield) for each in _schedules(in_cash[likeliest(in_cash)])]
    if solutions[likeliest(solutions)] is as_yield:
        solutions += [_on_schedule(sample, each, as_yield) for each in _schedules_like_yield(as_yield)]
    return solutions


def _on_schedule(sample: Sample, schedule: Schedule, as_yield: Solution) -> Solution:
    unknowns = as_yield.unknowns
    scheduled = Unknowns(unknowns.given, unknowns.rough_spot, unknowns.expiries, schedule)
    prior = scheduled_prior(scheduled, schedule)
    start = np.where(np.isin(scheduled.kind, [Kind.SPOT, Kind.RATE]), as_yield.values, prior.mean)
    return solve(sample, scheduled, prior, start)


def solution_costs(solutions: list[Solution]) -> Floats:
    """How badly each explains the pairs, all measured against one scatter."""
    scatter = min(solution.scatter for solution in solutions)
    return np.array([solution.cost(scatter) for solution in solutions])


def likeliest(solutions: list[Solution]) -> int:
    """The position of the one that explains the most with the least to believe."""
    n_facts = np.array([_count_facts(solution) for solution in solutions])
    return int(np.argmin(solution_costs(solutions) + COST_OF_DIVIDEND * n_facts))


def _count_facts(solution: Solution) -> int:
    """What a solution asks us to believe: a yield, a negative one, a regular dividend, and each other."""
    is_dividend = solution.unknowns.kind == Kind.DIVIDEND
    is_expected = solution.prior.mean[is_dividend] > 0
    is_paid = solution.values[is_dividend] > 0
    is_yield = not solution.prior.error[is_dividend].any()
    level_of_yield = solution.values[solution.unknowns.kind == Kind.YIELD][0]
    is_negative = level_of_yield < _NEGATIVE_YIELD
    return int(np.count_nonzero([is_yield, is_negative, is_expected.any(), *(is_paid & ~is_expected)]))


def _with_late_dividend(unknowns: Unknowns, start: Floats) -> Floats:
    """Calls are exercised ahead of a dividend just before the last expiry, so it can pass for a high rate."""
    late = start.copy()
    late[np.flatnonzero(unknowns.kind == Kind.DIVIDEND)[-1]] = HIDDEN_YIELD * QUARTER
    late[np.flatnonzero(unknowns.kind == Kind.PHASE)[-1]] = _LATE_PHASE
    return late


def _schedules(as_cash: Solution) -> list[Schedule]:
    """The regular dividends worth trying: a known one repeated or, without one, the kind that hides best."""
    unknowns = as_cash.unknowns
    given = unknowns.given
    last = unknowns.expiries[-1]
    is_dividend = unknowns.kind == Kind.DIVIDEND
    amounts = as_cash.values[is_dividend] / unknowns.payments
    if len(given.dividend_times):
        amount = given.dividend_amounts[-1] / unknowns.rough_spot
        schedules = [_repeated(given.dividend_times[-1] + QUARTER, QUARTER, amount, last)]
    elif amounts.any():
        errors = own_errors(as_cash)[is_dividend]
        clearest = np.argmax(amounts / np.maximum(errors, _CLEAR_DIVIDEND_ERROR))
        ex_time = unknowns.first_ex_times(as_cash.values)[clearest]
        schedules = [_repeated(ex_time % QUARTER, QUARTER, amounts[clearest], last)]
        if np.count_nonzero(amounts) <= np.ceil(last / ANNUAL):
            schedules.append(_repeated(ex_time % ANNUAL, ANNUAL, as_cash.values[is_dividend][clearest], last))
    elif given.knows_payout:
        return []
    else:
        # Calls are exercised before a dividend on the eve of their expiry, so only the puts feel it.
        schedules = [_repeated((last - _EVE) % QUARTER, QUARTER, HIDDEN_YIELD * QUARTER, last)]
    n_told_already = int(amounts.any())
    return [schedule for schedule in schedules if len(schedule.ex_times) > n_told_already]


def _schedules_like_yield(as_yield: Solution) -> list[Schedule]:
    """The quarterly dividend that pays as much, dated by the forwards' sawtooth about the yield.

    Under wide spreads no one dividend shows, but all of them together can.
    """
    unknowns = as_yield.unknowns
    last = unknowns.expiries[-1]
    model = unknowns.carry(as_yield.values)
    amount = -np.log(model.forward(last) * model.discount(last) / model.spot) * QUARTER / last
    if unknowns.given.knows_payout or amount < _SMALLEST_QUARTERLY or last < 2 * QUARTER:
        return []
    firsts = np.linspace(0, QUARTER, _TRIED_DATES, endpoint=False) + QUARTER / _TRIED_DATES / 2
    misses = as_yield.own_moves - amount * ((unknowns.expiries - firsts[:, None]) / QUARTER % 1)
    misses += as_yield.values[unknowns.kind == Kind.LAG]
    misses -= np.average(misses, axis=1, weights=as_yield.own_precisions, keepdims=True)
    return [_repeated(firsts[np.argmin(misses**2 @ as_yield.own_precisions)], QUARTER, amount, last)]


def _repeated(first: float, period: float, amount: float, last_expiry: float) -> Schedule:
    return Schedule(np.arange(first, last_expiry, period), period, amount)
