"""A product's two bounds."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import FitResult
from mmotvol.market.curves import Curves
from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.bounds.barriers import SingleBarrier
from mmotvol.pricing.bounds.claim import OVERFLOW, Claim
from mmotvol.pricing.bounds.listed import listed_hedge, tradable_calls
from mmotvol.pricing.bounds.one_date import OneDate
from mmotvol.pricing.bounds.polygons import HIGHEST, LOWEST, body_levels
from mmotvol.pricing.bounds.quotes import Calls, Offers, Portfolio
from mmotvol.pricing.bounds.results import Bound, Bounds
from mmotvol.pricing.bounds.search import SOLVE_SHARE, default_gap, upper_bound
from mmotvol.pricing.bounds.two_dates import TwoDates
from mmotvol.pricing.contract import Binder, Contract
from mmotvol.products import Barrier, Book, ForwardStart, OneTouch
from mmotvol.products.watched import WatchedInduction
from mmotvol.scripts import payoff as scripted

SIGNS = (-1.0, 1.0)
"""The lower bound is minus the upper bound of minus the payoff."""
CARRIED_STRIKES = 120
"""At a date between expiries, the earlier expiries' bids are carried to this many strikes."""
LEAST_STD = 1e-3
"""The floor on the std of a log level, since a clock may give a period no variance at all."""
WIDE_GAP = 5.0
"""A gap of this many default gaps gets a warning, as does any gap past a user's own tolerance."""
COVERED = (
    "bounds covers a Barrier, a OneTouch, and any payoff of the spot on one or two future dates, such as a "
    "European, a Digital, a ForwardStart or a PathPayoff."
)


def bounds(fit: FitResult, bind: Binder, product: Any, tolerance: float | None) -> Bounds:
    if tolerance is not None:
        tolerance = checks.positive("tolerance", tolerance)
    contract = _covered_contract(product, bind)
    calls = tradable_calls(fit)
    if contract.record.is_settled:
        cash = Portfolio(np.zeros(len(calls.strike)), contract.known_value)
        hedge = listed_hedge(fit.market, calls, cash, _no_forwards, np.empty(0), factor=1.0)
        known = Bound(float(contract.known_value), 0.0, hedge)
        return Bounds(known, known, contract)
    claim_of, std = _claims(contract, calls)
    claims = [claim_of(sign) for sign in SIGNS]
    offers = _offers(fit.model, calls, claims[0])
    lower = _bound(fit, contract, calls, claims[0], offers, default_gap(std), tolerance)
    upper = _bound(fit, contract, calls, claims[1], offers, default_gap(std), tolerance)
    return Bounds(lower, upper, contract)


def _covered_contract(product: Any, bind: Binder) -> Contract:
    if isinstance(product, Book):
        raise TypeError(f"A Book has no bounds: take its trades one at a time. {COVERED}")
    if callable(getattr(product, "payoff", None)):
        product = product._unchecked(payoff=partial(_without_overflow, product.payoff))
    contract = bind(product)
    if contract.record.is_settled or _single_barrier(contract):
        return contract
    name = type(product).__name__
    if (contract.record.is_continuous and contract.needs_dynamics) or contract.record.rights:
        raise ValueError(f"This {name} depends on the whole path. {COVERED}")
    if (count := len(contract.record.times)) > 2:
        raise ValueError(f"This {name} depends on {count} dates. {COVERED}")
    return contract


def _single_barrier(contract: Contract) -> WatchedInduction | None:
    """Its fast path, if it has one barrier that is still to be touched."""
    is_single = isinstance(contract.product, Barrier | OneTouch)
    return contract.fast_path if is_single and isinstance(contract.fast_path, WatchedInduction) else None


def _claims(contract: Contract, calls: Calls) -> tuple[Callable[[float], Claim], float]:
    """A function from a sign to the claim, and the std of the move that the payoff most depends on."""
    model = contract.fitted
    if watched := _single_barrier(contract):
        (std,) = _stds(model, np.array([watched.maturity]))
        return partial(SingleBarrier, watched, std=std, maturities=calls.maturity), std
    dates = contract.record.times
    curves = contract.curves
    forwards = curves.forward(dates)
    payoff = partial(_of_levels, scripted.Payoff(contract.record, curves.discount, rules={}), curves)
    stds = _stds(model, dates)
    if len(dates) == 1:
        (std,) = stds
        strike = getattr(contract.product, "strike", None) or forwards[0]
        kinks = curves.level_at(dates, strike).clip(LOWEST, HIGHEST)
        return partial(OneDate, payoff, date=dates[0], std=std, kinks=kinks), std
    move_std = max(stds[1] ** 2 - stds[0] ** 2, LEAST_STD**2) ** 0.5
    # Under an escrow, a forward start's kink lies at no fixed ratio of the levels, and must be traced.
    moneyness = None
    if isinstance(contract.product, ForwardStart) and not curves.escrow(dates[0]):
        moneyness = contract.product.moneyness * forwards[0] / forwards[1]
    return partial(TwoDates, payoff, dates=dates, stds=np.r_[stds, move_std], moneyness=moneyness), move_std


def _bound(
    fit: FitResult,
    contract: Contract,
    calls: Calls,
    claim: Claim,
    offers: list[Offers],
    usual_gap: float,
    tolerance: float | None,
) -> Bound:
    if claim.is_unbounded:
        return Bound(float(np.copysign(np.inf, claim.factor)), 0.0, None)
    allowed_gap = usual_gap if tolerance is None else tolerance * abs(claim.factor)
    found = upper_bound(claim, offers, allowed_gap, SOLVE_SHARE * min(allowed_gap, usual_gap))
    portfolio = calls.covering(found.solution.offers, found.solution.quantities)
    portfolio.cash += found.cover.cash
    dates = np.r_[claim.dates, contract.dates]
    hedge = listed_hedge(fit.market, calls, portfolio, found.cover.strategy, dates, claim.factor)
    value = hedge.cash + float(hedge.options["quantity"] @ hedge.options["price"])
    gap = max(0.0, claim.factor * value - found.model_price)
    if gap > allowed_gap * (WIDE_GAP if tolerance is None else 1.0):
        message = (
            f"The {'upper' if claim.factor > 0 else 'lower'} bound of {value:.6g} holds, but may not be the "
            f"best: the nearest model that was found is {gap / abs(claim.factor):.3g} from it."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return Bound(value, gap / abs(claim.factor), hedge)


def _offers(model: FittedModel, calls: Calls, claim: Claim) -> list[Offers]:
    levels = [np.r_[claim.kinks, body_levels(std, CARRIED_STRIKES)] for std in _stds(model, claim.dates)]
    return list(map(calls.offers, claim.dates, levels))


def _stds(model: FittedModel, dates: Floats) -> Floats:
    return np.fmax(model.implied_stds(dates, np.zeros(len(dates))), LEAST_STD)


def _of_levels(payoff: scripted.Payoff, curves: Curves, levels: Floats) -> Floats:
    return payoff.value(curves.spot_at(payoff.times, levels))


def _without_overflow(payoff: Callable[[Floats], ArrayLike], spots: Floats) -> Floats:
    """A user's payoff, clipped to finite amounts at the extreme spots that it was not written for."""
    with np.errstate(all="ignore"):
        amounts = np.asarray(payoff(spots), float)
    if np.isnan(amounts).any():
        raise ValueError(
            f"The payoff returned NaN. A bound needs it at every spot from {LOWEST:g} to {HIGHEST:g} times "
            "the forward."
        )
    return amounts.clip(-OVERFLOW, OVERFLOW)


def _no_forwards(times: Floats, levels: Floats) -> Floats:
    return np.zeros(levels.shape)
