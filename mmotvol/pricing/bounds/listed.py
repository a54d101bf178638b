"""Between a fit's quotes and the calls on the level that a hedge is built from."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME, grid_index
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import FitResult
from mmotvol.calibration.shortfalls import MissedQuotesWarning
from mmotvol.market.cleaning.envelope import as_calls
from mmotvol.market.quotes.market import Market
from mmotvol.pricing.bounds.claim import Strategy, between, with_today
from mmotvol.pricing.bounds.quotes import ALWAYS, Calls, Portfolio, Roll
from mmotvol.pricing.bounds.results import Hedge

DUST = 1e-10
"""In scales. A smaller position is what rounding leaves of trades that cancel."""


def tradable_calls(fit: FitResult) -> Calls:
    """The quotes that were used. If they allow arbitrage, those that the chain is outside give way to it."""
    targets = fit.market.targets
    quoted = Calls(targets.maturity, *as_calls(targets.log_moneyness, targets.lower, targets.upper))
    if not quoted.allow_arbitrage:
        return quoted
    if not fit.model.is_martingale:
        raise ValueError(
            "The quotes allow arbitrage, and only a martingale can show which of them must give way. "
            "Fit with martingale_penalty=inf."
        )
    _, prices, _ = as_calls(targets.log_moneyness, fit.model.constraints.price, targets.price)
    has_spread = fit.tolerances.has_spread
    is_high = quoted.bid > prices
    is_low = quoted.ask < prices
    causes = [
        (has_spread, "{:,} bids or asks that the fit is outside are not traded"),
        (~has_spread, "{:,} quotes without a spread are given one that reaches the fit's price"),
    ]
    changes = [text.format(n) for kind, text in causes if (n := np.count_nonzero(kind & (is_high | is_low)))]
    message = f"The quotes allow arbitrage, so for the bounds {' and '.join(changes)}. See arbitrage_."
    warnings.warn(message, MissedQuotesWarning, stacklevel=4)
    return replace(
        quoted,
        bid=np.where(is_high, np.where(has_spread, -np.inf, prices), quoted.bid),
        ask=np.where(is_low, np.where(has_spread, np.inf, prices), quoted.ask),
    )


def listed_hedge(
    market: Market, calls: Calls, portfolio: Portfolio, strategy: Strategy, dates: Floats, factor: float
) -> Hedge:
    """In the quotes' own rows and units, from a cover of ``factor`` times a payoff on these ``dates``."""
    rows = np.flatnonzero(market.target >= 0)
    rows = rows[np.argsort(market.target[rows])]
    held = np.flatnonzero(np.abs(portfolio.quantities) > DUST)
    rows = rows[held]
    quantities = portfolio.quantities[held]
    maturity = calls.maturity[held]
    # By parity, a call is a put, a forward and some cash.
    is_put = ~market.is_call[rows]
    parity = np.where(is_put, 1 - calls.strike[held], 0.0)
    parity_rolls = map(_bought_forward, quantities[is_put], maturity[is_put])
    rolls = [*portfolio.rolls, *parity_rolls]
    rolls = [roll for roll in rolls if abs(roll.quantity) > DUST and roll.end - roll.start > SAME_TIME]
    units = market.curves.forward(maturity) * market.curves.discount(maturity)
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
    times = np.unique(np.r_[0.0, dates, maturity, [t for roll in rolls for t in (roll.start, roll.end)]])
    cash = float(portfolio.cash + quantities @ parity)
    return Hedge(
        cash=cash / factor if abs(cash) > DUST else 0.0,
        quantities=pd.Series(on_all_rows, index=market.index, name="quantity"),
        options=options,
        times=times[1:][np.diff(times) > SAME_TIME],
        _curves=market.curves,
        _strategy=partial(_positions, strategy, rolls, factor),
    )


def _bought_forward(quantity: float, maturity: float) -> Roll:
    return Roll(-quantity, ALWAYS, 0.0, maturity)


def _positions(strategy: Strategy, rolls: list[Roll], factor: float, times: Floats, levels: Floats) -> Floats:
    positions = np.array(strategy(times, levels))
    from_today = with_today(levels)
    for roll in rolls:
        is_made = from_today[:, grid_index(np.r_[0.0, times], roll.start)] > roll.strike
        positions[:, between(times, roll.start, roll.end) > 0] -= roll.quantity * is_made[:, None]
    return positions / factor
