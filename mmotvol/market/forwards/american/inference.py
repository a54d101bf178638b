"""Imply the rate and the dividends from American pairs, and say how well the pairs know them.

Early exercise bends the line of parity, so its slope alone is no discount. All the expiries are explained
together instead, by one spot, one rate curve and a payout. The likeliest form of the payout is taken, and the
errors reach to any other that explains the pairs nearly as well.
"""

from dataclasses import dataclass

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.forwards.american.carry_model import CarryModel, Kind, Unknowns
from mmotvol.market.forwards.american.payouts import (
    complexity_cost,
    fit_each_payout,
    likeliest,
    solution_costs,
)
from mmotvol.market.forwards.american.priors import covariance, own_errors
from mmotvol.market.forwards.american.sample import Sample
from mmotvol.market.forwards.american.solver import Solution
from mmotvol.market.forwards.carry import Carry

_PLAUSIBLE_COST = 9.0
"""The errors cover any other payout whose cost, with its extra complexity, is within this of the chosen
one's: three standard errors, squared."""
_LARGE_DIVIDEND = 0.02
"""As a share of the spot. A smaller dividend is within a usual day's move, so its date hardly matters."""
_GRADIENT_BUMP = 1e-6
"""The curves are smooth closed forms, so any step well above rounding will do."""


@dataclass(frozen=True)
class ImpliedCarry:
    """The curves that explain the pairs, with relative standard errors at each expiry.

    ``spot_error`` is relative too. ``ex_time_error`` is the largest standard error, in years, of the ex-time
    of a large inferred dividend, and 0 if there is none.
    """

    model: CarryModel
    forward_errors: Floats
    discount_errors: Floats
    spot_error: float
    ex_time_error: float


def imply_carry(sample: Sample, given: Carry, times: Floats) -> ImpliedCarry:
    """Fit what ``given`` leaves open, and find its errors at ``times``."""
    solutions = fit_each_payout(sample, given)
    costs = solution_costs(solutions)
    best = likeliest(solutions)
    chosen = solutions[best]
    logs = _log_curves_by_own_pairs(chosen, times)
    errors = _errors(chosen, times)
    for solution, cost in zip(solutions, costs, strict=True):
        extra_complexity = max(complexity_cost(solution) - complexity_cost(chosen), 0.0)
        if cost + extra_complexity < costs[best] + _PLAUSIBLE_COST:
            errors = np.maximum(errors, np.abs(_log_curves_by_own_pairs(solution, times) - logs))
    forward_errors, discount_errors = np.split(errors, 2)
    return ImpliedCarry(
        model=chosen.unknowns.carry(chosen.values),
        forward_errors=forward_errors,
        discount_errors=discount_errors,
        spot_error=float(own_errors(chosen)[chosen.unknowns.kind == Kind.SPOT][0]),
        ex_time_error=_ex_time_error(chosen),
    )


def _errors(solution: Solution, times: Floats) -> Floats:
    """The standard errors of ``_log_curves``."""
    unknowns = solution.unknowns
    logs = _log_curves(unknowns, solution.values, times)
    bumps = _GRADIENT_BUMP * np.eye(len(solution.values))[solution.free]
    changes = [_log_curves(unknowns, solution.values + bump, times) - logs for bump in bumps]
    gradients = np.array(changes) / _GRADIENT_BUMP
    return np.sqrt(np.maximum(np.sum(gradients * (covariance(solution) @ gradients), axis=0), 0))


def _ex_time_error(solution: Solution) -> float:
    kind = solution.unknowns.kind
    errors = own_errors(solution)[kind == Kind.PHASE] * solution.unknowns.leeway
    is_large = solution.values[kind == Kind.DIVIDEND] / solution.unknowns.payments > _LARGE_DIVIDEND
    return float(errors[is_large].max(initial=0))


def _log_curves_by_own_pairs(solution: Solution, times: Floats) -> Floats:
    """``_log_curves``, with each forward moved to where its own expiry's pairs put it."""
    values = solution.values.copy()
    values[solution.unknowns.kind == Kind.LAG] += solution.own_moves
    return _log_curves(solution.unknowns, values, times)


def _log_curves(unknowns: Unknowns, values: Floats, times: Floats) -> Floats:
    """The log forwards, including each expiry's lag, and then the log discounts."""
    carry = unknowns.carry(values)
    lags = (times[:, None] == unknowns.expiries) @ values[unknowns.kind == Kind.LAG]
    return np.r_[np.log(carry.forward(times)) + lags, np.log(carry.discount(times))]
