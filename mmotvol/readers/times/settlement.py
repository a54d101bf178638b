"""The exchange's part in the times: when it last quoted, and when each expiry settles.

Every moment here is without a zone, on the exchange's own clock.
"""

from calendar import FRIDAY, SATURDAY
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools
from mmotvol.market.dates import calendars
from mmotvol.market.dates.calendars import CRYPTO, DAY, US, Exchange, Sessions, time_of_day
from mmotvol.market.dates.years import CLOSE
from mmotvol.market.errors import QuoteError, warn
from mmotvol.readers.listing import Listing
from mmotvol.readers.text.cells import parse_each, word
from mmotvol.readers.times.snapshot import Snapshot
from mmotvol.readers.underlyings import US_OPEN

_CRYPTO_EXPIRY = time_of_day("08:00")
_AM_SETTLED = ("1", "1.0", "true", "am")
_HOUR = pd.Timedelta(hours=1)
_LONGEST_MONTH = 31 * DAY
"""An expiry that is only a month may lie this far from its third Friday."""


class Times(NamedTuple):
    """The moment of the quotes and of each row's expiry. ``in_whole_days`` tells that all are plain dates."""

    stamp: pd.Timestamp
    expiry: pd.DatetimeIndex
    in_whole_days: bool = False


def settled_times(snapshot: Snapshot, expiry: pd.DatetimeIndex, is_month: Bools) -> Times:
    """Give plain dates their settlement time. If nothing has a time, whole days are counted."""
    assert snapshot.stamp is not None
    exchange = snapshot.listing.exchange
    if is_month.any():
        _check_months(snapshot.listing, snapshot.stamp, expiry[is_month])
    if exchange == CRYPTO:
        return Times(snapshot.stamp, _at_time(expiry, _CRYPTO_EXPIRY))
    if exchange is None:
        return _without_calendar(snapshot, snapshot.stamp, expiry)
    last = expiry.max() if (expiry > snapshot.stamp).any() else snapshot.stamp
    return _by_calendar(snapshot, expiry, is_month, calendars.sessions(exchange, snapshot.stamp, last))


def _check_months(listing: Listing, stamp: pd.Timestamp, fridays: pd.DatetimeIndex) -> None:
    """An expiry that is only a month has been read as its third Friday, which its exchange may correct."""
    if (fridays < stamp - _LONGEST_MONTH).mean() > 0.5:
        raise QuoteError(
            f"The expiries are read as months long past, such as {fridays.min():%B %Y}. If they are days "
            "without a year, write them as YYYY-MM-DD."
        )
    if listing.exchange is None:
        warn(
            "The expiries are only months, and the exchange is not known, so each is taken as its third "
            "Friday. Pass exchange, or write the expiries as YYYY-MM-DD."
        )
    elif listing.exchange.monthly is None or listing.is_on_volatility:
        raise QuoteError(
            "The expiries are only months, and the day on which these options expire is not known. "
            "Write the expiries as YYYY-MM-DD."
        )


def _without_calendar(snapshot: Snapshot, stamp: pd.Timestamp, expiry: pd.DatetimeIndex) -> Times:
    """A market that is not known is taken to close at 16:00, and at weekends unless it has expiries then."""
    trades_at_weekends = (expiry.day_of_week >= SATURDAY).any()
    if stamp.weekday() >= SATURDAY and not snapshot.is_deliberate and not trades_at_weekends:
        friday = stamp.normalize() - (stamp.weekday() - FRIDAY) * DAY
        stamp = friday + CLOSE if snapshot.is_timed else friday
    at_open = _marked_as_morning(snapshot.listing)
    if not snapshot.is_timed:
        if not at_open.any() and _are_all_plain(expiry):
            return Times(stamp, expiry, in_whole_days=True)
        stamp += CLOSE
    return Times(stamp, _at_time(expiry, CLOSE).where(~at_open, _at_time(expiry, US_OPEN)))


def _by_calendar(snapshot: Snapshot, expiry: pd.DatetimeIndex, is_month: Bools, sessions: Sessions) -> Times:
    assert snapshot.stamp is not None
    listing = snapshot.listing
    # Until 2015, monthly US options were dated Saturday, and settled on the trading day before.
    is_saturday = (expiry.day_of_week == SATURDAY) & (listing.exchange == US)
    for is_nominal, real_day in ((is_month, sessions.monthly_expiry), (is_saturday, sessions.on_or_before)):
        if days := {day: real_day(day) for day in expiry[is_nominal].normalize().unique()}:
            expiry = expiry.where(~is_nominal, pd.DatetimeIndex(expiry.normalize().map(days)))

    closed = _close_before(snapshot, sessions)
    stamp = closed or snapshot.stamp
    is_early = _settles_early(listing, expiry, sessions)
    if closed is None and not snapshot.is_timed:
        if _are_all_plain(expiry) and not is_early.any():
            return Times(stamp, expiry, in_whole_days=True)
        stamp += sessions.hours(stamp).close
    early = US_OPEN if listing.index is None or listing.index.early is None else listing.index.early
    at_close = _at_closes(expiry, sessions)
    at_early = _at_time(expiry, early)
    return Times(stamp, at_close.where(~is_early | (at_close < at_early), at_early))


def closes(exchange: Exchange, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return _at_closes(days, calendars.sessions(exchange, days.min(), days.max()))


def _at_closes(expiry: pd.DatetimeIndex, sessions: Sessions) -> pd.DatetimeIndex:
    codes, days = pd.factorize(expiry)  # A missing expiry has the code -1, and takes the last close below.
    return _at_time(expiry, pd.TimedeltaIndex([*(sessions.hours(day).close for day in days), CLOSE])[codes])


def _close_before(snapshot: Snapshot, sessions: Sessions) -> pd.Timestamp | None:
    """The last quote before a stamp at which the exchange was shut; None if the stamp stands."""
    stamp = snapshot.stamp
    exchange = snapshot.listing.exchange
    assert stamp is not None and exchange is not None
    day = stamp.normalize()
    if snapshot.is_deliberate:
        if not snapshot.is_timed and not sessions.is_open(day):
            warn(
                f"The exchange was shut on the valuation date, {day:%Y-%m-%d}, which is used as it is. For "
                f"the close before, pass valuation_date='{sessions.on_or_before(day):%Y-%m-%d}'."
            )
        return None
    if snapshot.is_timed and _is_in_other_session(snapshot.listing, stamp, sessions):
        return None
    if sessions.is_open(day) and not snapshot.is_timed:
        return None
    has_opened = stamp >= day + sessions.hours(day).open - exchange.early
    last_day = sessions.on_or_before(day if has_opened else day - DAY)
    last_quote = last_day + sessions.hours(last_day).close + exchange.late
    return last_quote if last_quote < stamp else None


def _is_in_other_session(listing: Listing, stamp: pd.Timestamp, sessions: Sessions) -> bool:
    """Only a header such as quote_datetime says that a time at night is the quotes' and not a download's."""
    if listing.index is None or not listing.key("valuation_date").startswith(("quote", "valuation")):
        return False
    return any(
        sessions.is_open(day) and start <= (stamp - day) / _HOUR <= end and stamp >= pd.Timestamp(since)
        for start, end, since in listing.index.other_sessions
        for day in (stamp.normalize() + shift * DAY for shift in (-1, 0, 1))
    )


def _settles_early(listing: Listing, expiry: pd.DatetimeIndex, sessions: Sessions) -> Bools:
    """Which rows settle before the close: by the file's own column, else by the index's terms."""
    index = listing.index
    if "am_settlement" in listing or index is None or index.early is None:
        return _marked_as_morning(listing)
    rules: Any = {"monthly": sessions.is_monthly_expiry, "weekly": sessions.is_weekly_expiry, "all": bool}
    days = list(filter(rules[index.early_days], expiry.dropna().unique()))
    return expiry.isin(days) & ~np.isin(listing.roots, index.closing_roots.split())


def _marked_as_morning(listing: Listing) -> Bools:
    return parse_each(listing.cells("am_settlement"), lambda cell: word(cell) in _AM_SETTLED, bool)


def _are_all_plain(expiry: pd.DatetimeIndex) -> bool:
    return bool(((expiry == expiry.normalize()) | expiry.isna()).all())


def _at_time(expiry: pd.DatetimeIndex, time: pd.Timedelta | pd.TimedeltaIndex) -> pd.DatetimeIndex:
    """An expiry that has a time of its own keeps it."""
    return expiry.where(expiry != expiry.normalize(), expiry + time.as_unit("us"))
