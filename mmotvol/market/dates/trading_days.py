"""An exchange's trading days, in years from a valuation date.

From a time of day, these are the hours that really pass. From a plain date, whole days lead from one regular
close to the next, as they do between plain dates.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.dates.calendars import DAY, Exchange, exchange_named, sessions
from mmotvol.market.dates.years import YEAR, is_plain
from mmotvol.market.dates.zones import in_zone, on_clock

_CACHED_TABLES = 16
"""One table serves every valuation date of a year, so this is enough for a batch over a decade."""
_EPOCH = pd.Timestamp(2000, 1, 1)
_SECONDS_A_YEAR = YEAR.total_seconds()


class TradingDayTimes(NamedTuple):
    """Years to each trading day's first midnight, its open, its close and its last midnight."""

    starts: Floats
    opens: Floats
    closes: Floats
    ends: Floats


def trading_days(exchange: str, valuation_date: pd.Timestamp, horizon: float) -> TradingDayTimes:
    """The days that end after the valuation date, to the end of the year in which ``horizon`` falls."""
    venue = exchange_named(exchange)
    in_whole_days = is_plain(valuation_date)
    if in_whole_days:
        today = valuation_date.tz_localize(None)
        origin = today + sessions(venue, today, today).regular.close
    else:
        today = on_clock(valuation_date, venue.zone)
        moment = valuation_date if valuation_date.tz else in_zone(valuation_date, venue.zone)
        origin = moment.tz_convert(None)
    last_year = today.year + int(today.day_of_year / 365 + horizon)
    seconds = _seconds(venue, today.year, last_year, in_whole_days)
    years = (seconds - (origin - _EPOCH).total_seconds()) / _SECONDS_A_YEAR
    return TradingDayTimes(*years[:, years[-1] > 0])


@functools.lru_cache(maxsize=_CACHED_TABLES)
def _seconds(exchange: Exchange, first_year: int, last_year: int, on_own_clock: bool) -> Floats:
    """The rows of ``TradingDayTimes`` in seconds from the epoch: on the exchange's clock, or else in UTC."""
    first = pd.Timestamp(first_year, 1, 1).as_unit("s")
    last = pd.Timestamp(last_year + 1, 1, 1).as_unit("s") + 14 * DAY
    known = sessions(exchange, first, last)
    days = pd.DatetimeIndex(list(filter(known.is_open, pd.date_range(first, last, unit="s")))).as_unit("s")
    opens, closes = (
        pd.TimedeltaIndex(hours).as_unit("s") for hours in zip(*map(known.hours, days), strict=True)
    )
    rows = []
    for wall in (days, days + opens, days + closes, days + DAY.as_unit("s")):
        moments = wall if on_own_clock else in_zone(wall, exchange.zone).tz_convert(None)
        rows.append((moments - _EPOCH.as_unit("s")).total_seconds().to_numpy())
    return np.array(rows)
