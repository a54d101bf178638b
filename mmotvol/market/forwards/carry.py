"""The market data that the user passes beside the quotes: spot, rates and dividends."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.checks import is_number
from mmotvol._base.typing import Floats
from mmotvol.market.dates import to_timestamp, years_until
from mmotvol.market.errors import QuoteError


@dataclass(frozen=True)
class Carry:
    """Checked parameters; None where one was not given. Rates are continuously compounded."""

    spot: float | None
    rate: float | None
    dividend_yield: float | None
    dividend_times: Floats
    dividend_amounts: Floats

    @property
    def is_complete(self) -> bool:
        """Whether the parameters settle the forward with nothing assumed."""
        knows_payout = self.dividend_yield is not None or len(self.dividend_times) > 0
        return self.spot is not None and self.rate is not None and knows_payout

    def growth(self, times: Floats, discounts: Floats) -> tuple[Floats, Floats]:
        """The pair (growth, paid) such that the forward at each of ``times`` is growth * (spot - paid).

        So ``paid`` is today's value of the cash dividends up to that time.
        """
        log_growth = -np.log(discounts) - (self.dividend_yield or 0.0) * times
        if not len(self.dividend_times):
            return np.exp(log_growth), np.zeros(len(times))
        at_dividends = np.interp(self.dividend_times, np.append(0.0, times), np.append(0.0, log_growth))
        paid = np.append(0.0, np.cumsum(self.dividend_amounts * np.exp(-at_dividends)))
        return np.exp(log_growth), paid[np.searchsorted(self.dividend_times, times, side="right")]


def check_carry(
    spot: Any, rate: Any, dividend_yield: Any, dividends: Any, valuation_date: pd.Timestamp | None
) -> Carry:
    """Validate the parameters, and put the future dividends in order with one amount per ex-time."""
    if spot is not None and not (_is_finite(spot) and spot > 0):
        raise QuoteError(f"spot must be a positive number, not {spot!r}.")
    for name, value in (("rate", rate), ("dividend_yield", dividend_yield)):
        if value is not None and not (_is_finite(value) and abs(value) < 1):
            raise QuoteError(
                f"{name} must be a decimal between -1 and 1, such as 0.05 for 5%, not {value!r}."
            )
    dividend_times, dividend_amounts = _dividend_schedule(dividends, valuation_date)
    return Carry(
        spot=None if spot is None else float(spot),
        rate=None if rate is None else float(rate),
        dividend_yield=None if dividend_yield is None else float(dividend_yield),
        dividend_times=dividend_times,
        dividend_amounts=dividend_amounts,
    )


def _is_finite(value: Any) -> bool:
    return is_number(value) and math.isfinite(value)


def _dividend_schedule(dividends: Any, valuation_date: pd.Timestamp | None) -> tuple[Floats, Floats]:
    if dividends is None:
        return np.empty(0), np.empty(0)
    try:
        entries = dividends.items() if hasattr(dividends, "items") else dividends
        pairs = [(when, cash) for when, cash in entries]
    except (TypeError, ValueError):
        raise QuoteError(f"dividends must be a list of (time or date, cash), not {dividends!r}.") from None
    schedule: dict[float, float] = {}
    for when, cash in pairs:
        if not (_is_finite(cash) and cash >= 0):
            raise QuoteError(f"dividends must pay a cash amount of at least 0, not {cash!r} at {when}.")
        if not _is_finite(when):
            stamp = to_timestamp(when, "In dividends, the ex-date")
            if valuation_date is None:
                raise QuoteError("dividends has dates: pass valuation_date, or give their times in years.")
            when = _ex_time(stamp, valuation_date)
        if when > 0 and cash > 0:
            schedule[float(when)] = schedule.get(float(when), 0.0) + cash
    times = sorted(schedule)
    return np.array(times, float), np.array([schedule[t] for t in times], float)


def _ex_time(stamp: pd.Timestamp, valuation_date: pd.Timestamp) -> float:
    """A share opens ex-dividend, so seen from a time of day a plain ex-date falls before its opening."""
    if stamp == stamp.normalize() and valuation_date != valuation_date.normalize():
        stamp += pd.Timedelta(seconds=1)
    return float(years_until([stamp], valuation_date)[0])
