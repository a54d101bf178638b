"""The priors on the unknowns of the carry, each a Student's t law with a mean and a scale."""

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.forwards.american.carry_model import Kind, RegularDividend, Unknowns
from mmotvol.market.forwards.american.solver import Prior, Solution, student_weights
from mmotvol.market.forwards.build import SPOT_ERROR
from mmotvol.market.forwards.term_structure import RATE_DRIFT, USUAL_RATE, USUAL_RATE_ERROR

# The sizes here are judgements about markets, not estimates from data.
_UNKNOWN_SPOT_ERROR = 0.2
"""The scale of log(spot / first forward), which the rate and the payout move far less than this."""
BORROW_FEE = 0.002
"""The scale of a yield beside cash dividends: about the fee for a share that is easy to borrow."""
_HIGH_FEE = 0.02
"""The scale of a yield beside the cash dividends of a share that is hard to borrow."""
HIDDEN_YIELD = 0.02
"""A usual dividend yield. A higher rate can mask it, so the errors allow for it where none was found."""
_YIELD_ERROR = 0.05
"""The scale of a continuous yield: wide enough for a future, whose yield is the rate, and for a currency."""
_DIVIDEND_ERROR = 0.01
"""The scale of one payment over the spot. The heavy tails leave room for a special dividend."""
_PHASE_ERROR = 0.3
"""The standard deviation of a phase that is uniform from 0 to 1: 1/√12, rounded."""
_AMOUNT_ERROR = 0.2
"""A regular dividend strays from its usual amount by about this share."""
_EX_TIME_ERROR = 5 / 365
"""A regular dividend strays by about this many years from a period after the last."""
_LAG_ERROR = 1.5e-4
"""Log forwards scatter by this much about any smooth carry, since expiries are not quoted or settled
alike."""
_OWN_FUTURE_ERROR = 0.02
"""The scale of log(future / rough forward): so wide that each future is left to its own pairs."""


def plain_prior(unknowns: Unknowns, *, pays_cash: bool, has_fee: bool = False) -> Prior:
    """Allow either a dividend in each interval, or a yield. What is given is fixed.

    A share that ``has_fee`` is hard to borrow, which adds a yield to its dividends.
    """
    given = unknowns.given
    kind = unknowns.kind
    mean = np.zeros(len(kind))
    error = np.zeros(len(kind))
    drift = RATE_DRIFT * np.sqrt(np.diff(unknowns.knots))
    if given.spot is None:
        error[kind == Kind.SPOT] = _UNKNOWN_SPOT_ERROR
    else:
        mean[kind == Kind.SPOT] = np.log(given.spot / unknowns.rough_spot)
        error[kind == Kind.SPOT] = SPOT_ERROR
    if given.rate is None:
        mean[kind == Kind.RATE] = np.append(USUAL_RATE, 0 * drift)
        error[kind == Kind.RATE] = np.append(USUAL_RATE_ERROR, drift)
    if pays_cash:
        error[kind == Kind.YIELD] = np.append(_HIGH_FEE if has_fee else BORROW_FEE, 0 * drift)
        error[kind == Kind.DIVIDEND] = _DIVIDEND_ERROR * unknowns.payments
        error[kind == Kind.PHASE] = _PHASE_ERROR
    else:
        error[kind == Kind.YIELD] = np.append(_YIELD_ERROR, drift)
    mean[kind == Kind.PHASE] = 0.5
    error[kind == Kind.LAG] = _LAG_ERROR
    if given.on_future:
        mean[kind == Kind.SPOT] = 0.0
        error[kind == Kind.YIELD] = 0.0
        error[kind == Kind.LAG] = _OWN_FUTURE_ERROR
    return Prior(mean, error)


def regular_prior(unknowns: Unknowns, regular: RegularDividend, *, has_fee: bool) -> Prior:
    """Expect the amount at each ex-time, and allow a dividend elsewhere only close to one."""
    ex_times, _, amount = regular
    mean, error = plain_prior(unknowns, pays_cash=True, has_fee=has_fee)
    is_dividend = unknowns.kind == Kind.DIVIDEND
    is_phase = unknowns.kind == Kind.PHASE
    first = np.append(ex_times, np.inf)[np.searchsorted(ex_times, unknowns.starts)]
    expected = first < unknowns.expiries
    near = np.searchsorted(ex_times, unknowns.starts - _EX_TIME_ERROR) < np.searchsorted(
        ex_times, unknowns.expiries + _EX_TIME_ERROR
    )
    cash = amount * unknowns.payments
    mean[is_dividend] = cash * expected
    error[is_dividend] = cash * np.where(expected, _AMOUNT_ERROR, near)
    mean[is_phase] = np.where(expected, (first - unknowns.starts) / unknowns.leeway, 0.5)
    error[is_phase] = np.minimum(_PHASE_ERROR, _EX_TIME_ERROR / unknowns.leeway)
    return Prior(mean, error)


def covariance(solution: Solution) -> Floats:
    """The posterior covariance of the free unknowns, allowing for a yield that a higher rate may mask."""
    unknowns = solution.unknowns
    prior_error = solution.prior.error.copy()
    if not unknowns.given.knows_payout:
        prior_error[unknowns.todays_yield] = max(prior_error[unknowns.todays_yield], HIDDEN_YIELD)
    prior_error = prior_error[solution.free]
    surprises = (solution.values - solution.prior.mean)[solution.free] / prior_error
    precision = np.minimum(student_weights(surprises), 1) / prior_error**2
    return np.linalg.inv(solution.information + np.diag(precision))


def own_errors(solution: Solution) -> Floats:
    """The standard error of each unknown; 0 for one that is fixed."""
    errors = np.zeros(len(solution.values))
    errors[solution.free] = np.sqrt(np.diag(covariance(solution)))
    return errors
