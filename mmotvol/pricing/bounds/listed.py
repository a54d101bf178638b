"""Convert between a fit's quotes and the calls on the level that a portfolio is built from."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME, future_times, grid_index
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import FitResult
from mmotvol.calibration.shortfalls import MissedQuotesWarning
from mmotvol.market.black import BASIS_POINTS
from mmotvol.market.cleaning.envelope import as_calls
from mmotvol.market.curves import dated
from mmotvol.market.quotes.market import Market
from mmotvol.pricing.bounds.claim import Strategy, between, preceded
from mmotvol.pricing.bounds.quotes import Calls, Portfolio, Roll, bought_forward
from mmotvol.pricing.bounds.results import Hedge

DUST = 1e-10
"""A position below this many scales is what rounding leaves of trades that cancel."""


def tradable_calls(fit: FitResult) -> Calls:
    """The quotes that were used. If they allow arbitrage, each is widened to reach the chain's price.

    Cleaning leaves none among spreads, so this happens to quotes without one, and after a shift.
    """
    targets = fit.market.targets
    quoted = Calls(targets.maturity, *as_calls(targets.log_moneyness, targets.lower, targets.upper))
    if not quoted.allow_arbitrage:
        return quoted
    if not fit.model.is_martingale:
        raise ValueError(
            "The quotes allow arbitrage, and only an exact martingale can show which of them must give way. "
            "Fit one, as is the default."
        )
    _, prices, _ = as_calls(targets.log_moneyness, fit.model.constraints.price, targets.price)
    widened = replace(quoted, bid=np.minimum(quoted.bid, prices), ask=np.maximum(quoted.ask, prices))
    most = BASIS_POINTS * np.max(widened.ask - quoted.ask + quoted.bid - widened.bid)
    message = (
        "The quotes allow arbitrage, so for the bounds each is widened to reach the fit's price, by up to "
        f"{most:.2g} bp of the forward. See arbitrage_."
    )
    warnings.warn(message, MissedQuotesWarning, stacklevel=4)
    return widened


def listed_hedge(
    market: Market, calls: Calls, portfolio: Portfolio, strategy: Strategy, dates: Floats, factor: float
) -> Hedge:
    """The user's ``Hedge``, in the quotes' rows and units, from a portfolio for ``factor`` * a payoff."""
    held = np.flatnonzero(np.abs(portfolio.quantities) > DUST)
    rows = market.target_rows[held]
    quantities = portfolio.quantities[held]
    maturity = calls.maturity[held]
    # By parity, a call is a put, a forward and some cash.
    is_put = ~market.is_call[rows]
    parity = np.where(is_put, 1 - calls.strike[held], 0.0)
    parity_rolls = map(bought_forward, quantities[is_put], maturity[is_put])
    rolls = [*portfolio.rolls, *parity_rolls]
    rolls = [roll for roll in rolls if abs(roll.quantity) > DUST and roll.end - roll.start > SAME_TIME]
    units = market.curves.risky_forward(maturity) * market.curves.discount(maturity)
    options = pd.DataFrame(
        {
            "maturity": maturity,
            "strike": market.strike[rows],
            "option_type": np.where(is_put, "put", "call"),
            "quantity": quantities / (factor * units),
            "price": units * (np.where(quantities > 0, calls.ask[held], calls.bid[held]) - parity),
        },
        index=market.index[rows],
    )
    on_all_rows = np.zeros(len(market.index))
    on_all_rows[rows] = options["quantity"]
    times = future_times(np.r_[dates, maturity, [t for roll in rolls for t in (roll.start, roll.end)]])
    cash = float(portfolio.cash + quantities @ parity)
    return Hedge(
        cash=cash / factor if abs(cash) > DUST else 0.0,
        quantities=pd.Series(on_all_rows, index=market.index, name="quantity"),
        options=options,
        times=times,
        _curves=dated(market.curves, market.clock),
        _strategy=partial(_positions, strategy, rolls, factor),
    )


def _positions(strategy: Strategy, rolls: list[Roll], factor: float, times: Floats, levels: Floats) -> Floats:
    positions = np.array(strategy(times, levels))
    from_today = preceded(1.0, levels)
    for roll in rolls:
        is_made = from_today[:, grid_index(np.r_[0.0, times], roll.start)] > roll.strike
        positions[:, between(times, roll.start, roll.end) > 0] -= roll.quantity * is_made[:, None]
    return positions / factor
