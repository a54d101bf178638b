"""The forms that a share's payout may take, each fitted to its American pairs.

There are three. Cash dividends may fall wherever the forwards step. A regular dividend recurs each quarter or
year, with or without a fee for borrowing the share, and shows even where expiries are far apart. A continuous
yield suits futures, currencies and a fee alone. A *cost* is minus twice a log probability.
"""

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.forwards.american.carry_model import Kind, RegularDividend, Unknowns
from mmotvol.market.forwards.american.priors import BORROW_FEE, HIDDEN_YIELD, plain_prior, regular_prior
from mmotvol.market.forwards.american.regular import EVE, try_regular_dividends
from mmotvol.market.forwards.american.sample import Sample
from mmotvol.market.forwards.american.solver import COST_OF_DIVIDEND, Solution, solve
from mmotvol.market.forwards.carry import Carry
from mmotvol.market.forwards.dividends import ANNUAL, QUARTER

# The sizes here are judgements about markets, not estimates from data.
_NEGATIVE_YIELD = -0.01
"""A lower yield adds to the cost. Nobody is paid so much to borrow, but it can mimic an unseen dividend."""
_LEAST_FEE = 4 * BORROW_FEE
"""A smaller borrow fee gets no fit of its own, being within the tails of every share's prior."""
_FULL_FITS = 2
"""The rough fits that get a full one: the best, and a rival to measure the errors by. Others seldom win."""
_HOPELESS_COST = 30.0
"""A rough fit that costs this much more than the best does not catch up in a full fit."""
_POOR_BASE = 20.0
"""The rough fits are tried again from a solution that costs this much less than the one they started from."""
_COST_OF_ANNUAL = 4.0
"""Few shares with American options pay only once a year, and this cost gives odds of 7 to 1 against."""
_COST_OF_YIELD = 2.0
"""More shares pay quarterly than are hard to borrow. This cost decides where the pairs cannot."""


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
        # The errors must cover the dividend that is hardest to see: one just before the last expiry.
        first = (unknowns.expiries[-1] - EVE) % QUARTER
        solutions += _with_quarterly(sample, as_yield, first, HIDDEN_YIELD * QUARTER)
    return solutions


def _with_quarterly(sample: Sample, as_yield: Solution, first: float, amount: float) -> list[Solution]:
    """The fit of a quarterly dividend from the ex-time ``first``; none if that is after the last expiry."""
    unknowns = as_yield.unknowns
    regular = RegularDividend.between(first, unknowns.expiries[-1], QUARTER, amount)
    start = np.where(unknowns.kind == Kind.YIELD, 0.0, as_yield.values)
    return [_fit_regular(sample, unknowns, regular, start, has_fee=False)] if len(regular.ex_times) else []


def _with_regular_dividends(sample: Sample, base: Solution) -> list[Solution]:
    """Full fits of the regular dividends whose rough fits are best."""
    unknowns = base.unknowns
    trials = try_regular_dividends(sample, base, has_fee=False)
    trials.sort(key=lambda trial: trial.cost + _cost_of_period(trial.regular))
    solutions = [
        _fit_regular(sample, unknowns, trial.regular, trial.values, has_fee=False)
        for trial in trials[:_FULL_FITS]
        if trial.cost < trials[0].cost + _HOPELESS_COST
    ]
    for trial in try_regular_dividends(sample, base, has_fee=True)[:1]:
        if trial.values[unknowns.todays_yield] > _LEAST_FEE:
            solutions.append(_fit_regular(sample, unknowns, trial.regular, trial.values, has_fee=True))
    return solutions


def _fit_regular(
    sample: Sample, unknowns: Unknowns, regular: RegularDividend, start: Floats, *, has_fee: bool
) -> Solution:
    with_regular = Unknowns(unknowns.given, unknowns.rough_spot, unknowns.expiries, regular)
    prior = regular_prior(with_regular, regular, has_fee=has_fee)
    is_started = np.isin(with_regular.kind, [Kind.SPOT, Kind.RATE, Kind.YIELD])
    return solve(sample, with_regular, prior, np.where(is_started, start, prior.mean))


def solution_costs(solutions: list[Solution]) -> Floats:
    """Each solution's cost, with all misses measured against the smallest scatter of any."""
    scatter = min(solution.scatter for solution in solutions)
    return np.array([solution.cost(scatter) for solution in solutions])


def likeliest(solutions: list[Solution]) -> int:
    """The position of the solution with the least cost, including that of its complexity."""
    return int(np.argmin(solution_costs(solutions) + list(map(complexity_cost, solutions))))


def complexity_cost(solution: Solution) -> float:
    """A cost for each feature: a yield, a negative yield, a regular dividend and every other dividend."""
    unknowns = solution.unknowns
    is_dividend = unknowns.kind == Kind.DIVIDEND
    is_expected = solution.prior.mean[is_dividend] > 0
    is_paid = solution.values[is_dividend] > 0
    is_yield = solution.prior.error[unknowns.todays_yield] > BORROW_FEE
    is_negative = solution.values[unknowns.todays_yield] < _NEGATIVE_YIELD
    n_features = np.count_nonzero([is_yield, is_negative, is_expected.any(), *(is_paid & ~is_expected)])
    return COST_OF_DIVIDEND * n_features + _cost_of_period(unknowns.regular) + _COST_OF_YIELD * is_yield


def _cost_of_period(regular: RegularDividend | None) -> float:
    return _COST_OF_ANNUAL if regular is not None and regular.period == ANNUAL else 0.0
