"""The market data that the user passes beside the quotes: spot, rates and dividends."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.checks import is_number
from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves, only_discounting
from mmotvol.market.dates.years import is_plain, to_timestamp, years_until
from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import MAX_EXPIRIES, MAX_MATURITY


class ZeroCurve(NamedTuple):
    """Continuous zero rates at rising ``pillars``, with a constant forward rate from each to the next.

    The zero rate is flat before the first pillar and after the last. A flat curve has no pillars.
    """

    pillars: Floats
    rates: Floats

    def accrued(self, t: Floats) -> Floats:
        """The zero rate times ``t``."""
        if not len(self.pillars):
            return self.rates[0] * t
        within = np.interp(t, np.append(0.0, self.pillars), np.append(0.0, self.rates * self.pillars))
        return np.where(t > self.pillars[-1], self.rates[-1] * t, within)


NO_RATE = ZeroCurve(np.empty(0), np.zeros(1))


@dataclass(frozen=True)
class Carry:
    """The checked parameters of the carry; None where one was not given.

    ``spot_is_firm`` is true for the user's own spot, and false for one that came with the quotes and may lag
    them. ``knows_payout`` is true once a yield or a future dividend is given, or the options are
    ``on_future``. The ``valuation_date`` and the ``exchange`` give the closes, at which calls are exercised
    for a dividend.
    """

    spot: float | None
    spot_is_firm: bool
    rate: ZeroCurve | None
    dividend_yield: ZeroCurve
    dividend_times: Floats
    dividend_amounts: Floats
    knows_payout: bool
    valuation_date: pd.Timestamp | None
    exchange: str | None = None
    on_future: bool = False

    @property
    def knows_growth(self) -> bool:
        """Whether the parameters lead from a spot to the forwards."""
        return self.rate is not None and self.knows_payout

    @property
    def is_complete(self) -> bool:
        """Whether the parameters settle the forward with nothing assumed."""
        return self.spot_is_firm and self.knows_growth

    def growth(self, times: Floats, discounts: Floats) -> tuple[Floats, Floats]:
        """The pair (growth, paid) such that the forward at each of ``times`` is growth * (spot - paid).

        So ``paid`` is today's value of the cash dividends up to that time.
        """
        if self.on_future:
            return np.ones(len(times)), np.zeros(len(times))
        growth = np.exp(-self.dividend_yield.accrued(times)) / discounts
        if not len(self.dividend_times):
            return growth, np.zeros(len(times))
        ex_times = self.dividend_times
        rate = self.rate or NO_RATE
        beyond_rate = -np.log(discounts) - rate.accrued(times)
        interest = rate.accrued(ex_times) + np.interp(ex_times, np.r_[0.0, times], np.r_[0.0, beyond_rate])
        present_values = self.dividend_amounts * np.exp(self.dividend_yield.accrued(ex_times) - interest)
        paid = np.append(0.0, np.cumsum(present_values))
        return growth, paid[np.searchsorted(ex_times, times, side="right")]


def plain_rate(rate: Any) -> Any:
    """A fitted model or its curves as a list of (time, zero rate). Any other rate is returned as it is."""
    curves = rate
    if hasattr(type(rate), "curves_"):
        if not rate.__sklearn_is_fitted__():
            raise QuoteError("rate is a model that is not fitted yet. Fit it to an index's quotes first.")
        if rate.expiries_["discount_source"].eq("assumed").all():
            raise QuoteError(
                "rate is a model whose own rate was assumed, since its quotes show none. Use one that was "
                "fitted to calls and puts, or give the rate as a number."
            )
        curves = rate.curves_
    if not isinstance(curves, Curves):
        return rate
    return list(zip(curves.times.tolist(), (-np.log(curves.discounts) / curves.times).tolist(), strict=True))


def discount_curves(rate: Any, valuation_date: pd.Timestamp | None) -> Curves:
    """Curves that only discount, at a rate in any of its forms. A model's keep their own tail."""
    zero_rates = plain_rate(rate)
    if isinstance(curves := getattr(rate, "curves_", rate), Curves):
        return only_discounting(curves.times, curves.discounts)
    zero_curve = _zero_curve("rate", zero_rates, valuation_date)
    assert zero_curve is not None
    times = np.append(zero_curve.pillars, 2 * zero_curve.pillars.max(initial=0.5))
    return only_discounting(times, np.exp(-zero_curve.accrued(times)))


def check_carry(
    spot: Any, rate: object, dividend_yield: object, dividends: object, valuation_date: pd.Timestamp | None
) -> Carry:
    """Validate the parameters, and put the future dividends in order with one amount per ex-time."""
    if spot is not None and not (_is_finite(spot) and spot > 0):
        raise QuoteError(f"spot must be a positive number, not {spot!r}.")
    rate_curve = _zero_curve("rate", plain_rate(rate), valuation_date)
    yield_curve = _zero_curve("dividend_yield", dividend_yield, valuation_date)
    dividend_times, dividend_amounts = _dividend_schedule(dividends, valuation_date)
    return Carry(
        spot=None if spot is None else float(spot),
        spot_is_firm=spot is not None,
        rate=rate_curve,
        dividend_yield=yield_curve or NO_RATE,
        dividend_times=dividend_times,
        dividend_amounts=dividend_amounts,
        knows_payout=dividend_yield is not None or len(dividend_times) > 0,
        valuation_date=valuation_date,
    )


def on_futures(carry: Carry) -> Carry:
    """The carry for options on futures: no yield, and a spot that put-call parity may overrule."""
    if len(carry.dividend_times):
        raise QuoteError("The options are on futures, which pay no dividends. Leave dividends out.")
    return replace(carry, on_future=True, spot_is_firm=False, dividend_yield=NO_RATE, knows_payout=True)


def _is_finite(value: Any) -> bool:
    return is_number(value) and math.isfinite(value)


def _zero_curve(name: str, value: Any, valuation_date: pd.Timestamp | None) -> ZeroCurve | None:
    if value is None:
        return None
    if is_number(value) or isinstance(value, str | bool):
        return ZeroCurve(np.empty(0), np.array([_checked_rate(name, value)]))
    entries = _entries(name, value, "a number, or a list of (time or date, zero rate)")
    if not 0 < len(entries) <= MAX_EXPIRIES:
        raise QuoteError(f"{name} must list from 1 to {MAX_EXPIRIES:,} zero rates, not {len(entries):,}.")
    curve: dict[float, float] = {}
    for when, rate in entries:
        if _is_finite(when):
            time = float(when)
        else:
            time = _years_until(name, to_timestamp(when, f"In {name}, the date"), valuation_date)
        if not 0 < time <= MAX_MATURITY:
            raise QuoteError(
                f"In {name}, {when} is not within {MAX_MATURITY:g} years after the valuation date. "
                "Give times in years, or later dates."
            )
        if curve.setdefault(time, _checked_rate(name, rate)) != rate:
            raise QuoteError(f"{name} has two zero rates at {when}. Keep one of them.")
    pillars = sorted(curve)
    return ZeroCurve(np.array(pillars), np.array([curve[time] for time in pillars]))


def _checked_rate(name: str, value: Any) -> float:
    if not (_is_finite(value) and abs(value) < 1):
        raise QuoteError(f"{name} must be a decimal between -1 and 1, such as 0.05 for 5%, not {value!r}.")
    return float(value)


def _entries(name: str, value: Any, form: str) -> list[tuple[Any, Any]]:
    """The pairs of a list, a mapping, a Series or a table of two columns."""
    if isinstance(value, pd.DataFrame):
        entries = value.itertuples(index=False)
    else:
        entries = value.items() if hasattr(value, "items") else value
    try:
        return [(when, amount) for when, amount in entries]
    except (TypeError, ValueError):
        raise QuoteError(f"{name} must be {form}, not {value!r}.") from None


def _years_until(name: str, stamp: pd.Timestamp, valuation_date: pd.Timestamp | None) -> float:
    if valuation_date is None:
        raise QuoteError(f"{name} has dates: pass valuation_date, or give their times in years.")
    return float(years_until([stamp], valuation_date)[0])


def _dividend_schedule(dividends: object, valuation_date: pd.Timestamp | None) -> tuple[Floats, Floats]:
    if dividends is None:
        return np.empty(0), np.empty(0)
    schedule: dict[float, float] = {}
    for when, cash in _entries("dividends", dividends, "a list of (time or date, cash)"):
        if not (_is_finite(cash) and cash >= 0):
            raise QuoteError(f"dividends must pay a cash amount of at least 0, not {cash!r} at {when}.")
        if not _is_finite(when):
            when = _ex_time(to_timestamp(when, "In dividends, the ex-date"), valuation_date)
        if when > MAX_MATURITY:
            raise QuoteError(
                f"In dividends, an ex-time of {when:,.0f} years is beyond the limit of {MAX_MATURITY:g}. "
                "Give times in years, or dates such as '2024-06-17'."
            )
        if when > 0 and cash > 0:
            schedule[float(when)] = schedule.get(float(when), 0.0) + cash
    times = sorted(schedule)
    return np.array(times, float), np.array([schedule[t] for t in times], float)


def _ex_time(stamp: pd.Timestamp, valuation_date: pd.Timestamp | None) -> float:
    """A share opens ex-dividend, so seen from a time of day a plain ex-date falls before its opening."""
    if is_plain(stamp) and valuation_date is not None and not is_plain(valuation_date):
        stamp += pd.Timedelta(seconds=1)
    return _years_until("dividends", stamp, valuation_date)
