"""From a user's DataFrame to curves and clean targets, with a status for every row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.cleaning.conflicts import find_conflicts
from mmotvol.market.cleaning.outliers import find_outliers
from mmotvol.market.curves import Curves
from mmotvol.market.errors import QuoteError, refuse_rows, warn
from mmotvol.market.forwards.american.convert import is_at_exercise_value, without_premium
from mmotvol.market.forwards.american.ladders import Pricer, is_american_price
from mmotvol.market.forwards.build import build_curves
from mmotvol.market.forwards.carry import Carry, check_carry, on_futures
from mmotvol.market.forwards.columns import find_curves_and_carry
from mmotvol.market.forwards.dividends import with_cash
from mmotvol.market.forwards.doubts import curve_doubts
from mmotvol.market.forwards.expiries import describe_expiries
from mmotvol.market.forwards.find import Conversion
from mmotvol.market.forwards.parity import find_pairs
from mmotvol.market.forwards.splits import set_aside_presplit
from mmotvol.market.limits import check_rows
from mmotvol.market.quotes import schema
from mmotvol.market.quotes.market import Market  # Released pickles look for it in this module.
from mmotvol.market.quotes.rows import IDLE_IF_CONTRADICTED, Rows
from mmotvol.market.quotes.screening import quote_rows
from mmotvol.market.quotes.targets import Targets, select_targets
from mmotvol.market.timing.build import choose_exchange, fit_clock

_MIN_LOST_TO_WARN = 10
"""Any download has a few bad quotes, so the loss of fewer than this gives no warning."""
_USED_PER_LOST_TO_WARN = 3
"""Losing one quote for every three that are used suggests a wrong forward."""
_MOSTLY_EMPTY = 0.6
"""Warn if more than this share has no bid. Half is normal just before expiry, or if one side is blank."""


@dataclass(frozen=True)
class Prepared:
    """A ``market``, with what it takes to make it again under other exercise premiums.

    The ``conversion``'s rows are the market's, and ``carry`` is what was given.
    """

    market: Market
    conversion: Conversion
    carry: Carry

    def premiums(self, pricer: Pricer) -> Floats:
        """Each row's early-exercise premium, as the ``pricer`` finds it."""
        assert self.conversion.american is not None
        return self.conversion.american.ladders.premiums(pricer)

    def with_premium(self, premium: Floats) -> "Prepared":
        """Prepare again with these exercise premiums: new forwards and cleaning, the same rates and clock."""
        conversion = self.conversion.with_premium(premium)
        old = self.market
        market = _cleaned_market(conversion, old.valuation_date)
        market = replace(
            market, clock=old.clock, events=old.events, underlying=old.underlying, symbols=old.symbols
        )
        return Prepared(market, conversion, self.carry)

    def warn(self) -> None:
        """Give a ``QuoteWarning`` for each thing that the quotes leave in doubt."""
        rows = self.conversion.rows
        warn(*filter(None, [_many_lost(rows), *curve_doubts(rows, self.carry, self.conversion.found)]))


def prepare_quotes(quotes: pd.DataFrame, **given: Any) -> Market:
    """Run ``prepare`` and give its warnings. American quotes keep the trinomial tree's premiums."""
    prepared = prepare(quotes, **given)
    prepared.warn()
    return prepared.market


def prepare(
    quotes: pd.DataFrame,
    *,
    spot: float | None = None,
    rate: object = None,
    dividend_yield: object = None,
    dividends: object = None,
    valuation_date: object = None,
    clock: object = "auto",
    events: object = None,
    is_strip: bool = False,
) -> Prepared:
    """Check and clean ``quotes``, and find their curves and clock. The keywords supply what they lack.

    In a strip each expiry is on its own underlying, so no two expiries contradict each other.
    """
    _check_size(quotes)
    today = schema.valuation_of(quotes, valuation_date)
    carry = check_carry(spot, rate, dividend_yield, dividends, today)
    exchange, in_trading_time = choose_exchange(clock, schema.exchange_of(quotes), today)
    carry = replace(carry, exchange=exchange)
    rows = quote_rows(quotes, today, exchange)
    if spot is None and "spot" in quotes.columns:
        carry = replace(carry, spot=schema.spot_of(quotes))
    if schema.are_on_futures(quotes):
        carry = on_futures(carry)
    _warn_if_mostly_empty(rows)
    set_aside_presplit(rows, carry.spot)
    conversion, carry = find_curves_and_carry(quotes, rows, carry)
    market = _cleaned_market(conversion, today, is_strip)
    if market.curves.is_future:
        carry = on_futures(carry)
    fitted_clock, event_table = fit_clock(
        market.targets, today, exchange, in_trading_time=in_trading_time, events=events
    )
    names = schema.underlyings_of(quotes)
    underlying = names[0] if len(names) == 1 else None  # Each expiry may name its own future.
    market = replace(market, underlying=underlying, symbols=schema.symbols_of(quotes))
    return Prepared(replace(market, clock=fitted_clock, events=event_table), conversion, carry)


def _cleaned_market(
    conversion: Conversion, valuation_date: pd.Timestamp | None, is_strip: bool = False
) -> Market:
    """Fix the dividends' cash part in the curves, and select the targets. The clock is left to the caller."""
    rows = conversion.rows
    curves = with_cash(conversion.found.curves, rows)
    targets, sources = _clean_targets(rows, curves, is_strip)
    target = np.full(len(rows.index), -1)
    target[sources] = np.arange(len(sources))
    return Market(
        curves=curves,
        valuation_date=valuation_date,
        index=rows.index,
        status=rows.status.astype(str),
        maturity=rows.maturity,
        strike=rows.strike,
        is_call=rows.side > 0,
        bid=rows.bid,
        ask=rows.ask,
        price=rows.price,
        exercise_premium=conversion.premium,
        target=target,
        targets=targets,
        expiries=describe_expiries(rows, conversion.found),
    )


def targets_to_score(
    quotes: pd.DataFrame,
    curves: Curves,
    valuation_date: pd.Timestamp | None,
    exchange: str | None,
    pricer: Pricer,
) -> Targets:
    """The targets of quotes that a model is scored on, given its ``curves`` and its exercise premiums.

    They are options on spot / forward, so their stds are Black's.
    """
    _check_size(quotes)
    today = schema.valuation_of(quotes, valuation_date)
    rows = quote_rows(quotes, today, exchange)
    if (american := rows.alive & is_american_price(rows)).any():
        premium = np.zeros(len(american))
        premium[american] = pricer(rows.maturity[american], rows.strike[american], rows.side[american] > 0)
        rows.uninformative = is_at_exercise_value(rows, curves)
        rows = without_premium(rows, premium)
    has_forward = ~np.isnan(rows.forward)
    spot = None if has_forward.any() else curves.spot

    # A held-out fold has too few pairs for put-call parity, so the model's curves fill in what it lacks.
    if not has_forward.any():
        rows.forward = curves.forward(rows.times)[rows.expiry]
    if np.isnan(rows.discount).all():
        rows.discount = curves.discount(rows.times)[rows.expiry]
    is_due = curves.dividend_times <= rows.times[-1]
    dividends = list(zip(curves.dividend_times[is_due], curves.dividend_amounts[is_due], strict=True))
    carry = check_carry(spot, rate=None, dividend_yield=None, dividends=dividends, valuation_date=today)
    found = build_curves(rows, carry, find_pairs(rows))
    targets, _ = _clean_targets(rows, found.curves)
    if doubt := _many_lost(rows):
        warn(doubt)
    return targets


def _check_size(quotes: pd.DataFrame) -> None:
    schema.check_frame(quotes, "quotes")
    if len(quotes) == 0:
        raise QuoteError("The quotes are empty. Give a DataFrame with at least one option.")
    check_rows(len(quotes))


def _warn_if_mostly_empty(rows: Rows) -> None:
    listed = rows.alive | (rows.status == "empty")
    n_unbid = np.count_nonzero(listed & ~((rows.bid > 0) | np.isnan(rows.bid) & rows.alive))
    if n_unbid > max(_MIN_LOST_TO_WARN, _MOSTLY_EMPTY * listed.sum()):
        warn(
            f"The book is mostly empty: {n_unbid:,} of {listed.sum():,} options have no bid or price, as "
            "when a chain is downloaded outside trading hours, and the rest may be left over from other "
            "days. Download it while the market is open, or give last or settlement prices as 'price'."
        )


def _clean_targets(rows: Rows, curves: Curves, is_strip: bool = False) -> tuple[Targets, Ints]:
    """The targets and the row behind each. Those that the others contradict are set aside."""
    targets, sources = select_targets(rows, curves)
    idle_days = rows.idle_days[sources]
    outlier = find_outliers(targets)
    conflict = np.zeros(len(targets), bool)
    kept = np.flatnonzero(~outlier)
    for surface in by_expiry(targets.maturity[kept]) if is_strip else [slice(None)]:
        together = kept[surface]
        conflict[together] = find_conflicts(targets.take(together), idle_days[together])
    dropped = outlier | conflict
    stale = dropped & (idle_days > IDLE_IF_CONTRADICTED)
    rows.drop(sources[stale], "stale")
    rows.drop(sources[outlier], "outlier")
    rows.drop(sources[conflict], "arbitrage")
    rows.require_some()
    return targets.take(~dropped), sources[~dropped]


def _many_lost(rows: Rows) -> str | None:
    n_lost = np.count_nonzero(np.isin(rows.status[~rows.alive], ["outside bounds", "outlier", "arbitrage"]))
    n_used = rows.alive.sum()
    if n_lost < max(_MIN_LOST_TO_WARN, n_used / _USED_PER_LOST_TO_WARN):
        return None
    return (
        f"{n_lost:,} quotes were set aside as outside the no-arbitrage bounds or contradicting the "
        f"{n_used:,} that are used. The forwards may be wrong: check the units, and pass rate "
        "and dividend_yield if there are only calls or only puts."
    )


def parse_options(
    options: pd.DataFrame, curves: Curves, valuation_date: pd.Timestamp | None, exchange: str | None = None
) -> tuple[Floats, Floats, Bools]:
    """Maturity, strike and is_call of options to price. Without a type, the out-of-the-money side."""
    schema.check_frame(options, "options")
    if valuation_date is None and "maturity" not in options.columns:
        valuation_date = schema.valuation_of(options, None)
    maturity, strike, side = schema.option_terms(options, valuation_date, exchange)
    name = "maturity" if "maturity" in options.columns else "expiry"
    remedy = "Leave such options out."
    has_maturity = np.isfinite(maturity) & (maturity >= 0)
    refuse_rows(name, options.index, ~has_maturity, "is missing or in the past", remedy)
    has_strike = np.isfinite(strike) & (strike > 0)
    refuse_rows("strike", options.index, ~has_strike, "is not a positive number", remedy)
    is_call = np.where(side == 0, strike >= curves.forward(maturity), side > 0)
    return maturity.copy(), strike, is_call
