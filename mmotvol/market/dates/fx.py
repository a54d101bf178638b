"""When currency options expire, by the conventions of the interbank market.

Every weekday but 1 January is a business day here. A currency's own holidays are not known.
"""

import re

import pandas as pd

from mmotvol.market.dates.years import YEAR, is_plain, to_timestamp
from mmotvol.market.dates.zones import NEW_YORK, in_zone, on_clock
from mmotvol.market.errors import QuoteError

NEW_YORK_CUT = "10:00 New York"
_NEXT_TRADE_DATE = pd.Timedelta(hours=7)
"""The trade date rolls over this long before midnight in New York, at 17:00."""
_SPOT_LAG = 2
"""Business days from a trade to its spot date, and from an expiry to its delivery."""
_BUSINESS_DAY = pd.offsets.CustomBusinessDay(holidays=[f"{year}-01-01" for year in range(1971, 2200)])
_IN_MONTHS = re.compile(r"\d\s*[my]", re.IGNORECASE)


def tenor_date(tenor: str, years: float, now: pd.Timestamp) -> pd.Timestamp | None:
    """The expiry of a tenor of nominally ``years``; None unless that is a whole number of days or months.

    Days and weeks run from the trade date. Months run from the spot date to the delivery date, by the
    end-of-month rule.
    """
    today = (
        now.tz_localize(None) if is_plain(now) else (on_clock(now, NEW_YORK) + _NEXT_TRADE_DATE).normalize()
    )
    in_months = _IN_MONTHS.search(tenor) is not None
    count = round(years * (12 if in_months else 365), 6)
    if count % 1 or count == 0:
        return None
    if not in_months:
        return _BUSINESS_DAY.rollforward(today + pd.Timedelta(days=count))
    spot = today + _SPOT_LAG * _BUSINESS_DAY
    nominal = spot + pd.DateOffset(months=int(count))
    last_of_month = _BUSINESS_DAY.rollback(nominal + pd.offsets.MonthEnd(0))
    ends_its_month = (spot + _BUSINESS_DAY).month != spot.month
    delivery = last_of_month if ends_its_month else min(_BUSINESS_DAY.rollforward(nominal), last_of_month)
    return delivery - _SPOT_LAG * _BUSINESS_DAY


def years_to_cut(day: pd.Timestamp, now: pd.Timestamp, cut: str) -> float:
    """Years from ``now`` to the ``cut`` on ``day``; in whole days if ``now`` is a plain date.

    A time without a zone is read in the cut's zone.
    """
    moment = to_timestamp(f"{day:%Y-%m-%d} {cut}", "cut")
    if moment.tz is None:
        raise QuoteError(f"cut must be a time and a zone, such as '15:00 Asia/Tokyo', not {cut!r}.")
    if is_plain(now):
        return (day.tz_localize(None) - now.tz_localize(None)) / YEAR
    return (moment - (now if now.tz else in_zone(now, moment.tz))) / YEAR
