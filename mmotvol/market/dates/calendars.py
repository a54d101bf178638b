"""Exchanges' clocks, and their trading days and hours from ``exchange_calendars``.

A day is a timestamp at midnight, and a time of day is the span since then, both on the exchange's clock.
"""

import contextlib
import copy
import datetime as dt
import functools
import importlib
import importlib.util
import operator
from calendar import FRIDAY, THURSDAY, WEDNESDAY
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from mmotvol.market.dates.text import nth_weekday, third_friday
from mmotvol.market.dates.zones import NEW_YORK

DAY = pd.Timedelta(days=1)

_FIRST_YEAR = 1971
"""Before the first listed option, so that a stray date cannot make a calendar of centuries."""
_LAST_YEAR = 2100
"""Past any listed expiry, so that a stray date cannot make a calendar of centuries."""
_YEARS_AHEAD = 6
"""A span has at least so many, so that one calendar, which is slow to make, serves a file and its clock."""
_CACHED_SPANS = 32
"""Spans of years that are kept. A batch over a decade of daily files needs about twenty."""


def time_of_day(text: str) -> pd.Timedelta:
    """The span from midnight to HH:MM."""
    return pd.Timedelta(f"{text}:00")


class Monthly(NamedTuple):
    """The month's ``week``-th ``weekday``. A holiday moves it back, or with a ``roll`` of 1, forward."""

    week: int
    weekday: int
    roll: int = -1


_THIRD_FRIDAY = Monthly(3, FRIDAY)


class Exchange(NamedTuple):
    """Where options are listed.

    ``calendar`` is a code of ``exchange_calendars``, or empty for an exchange that never closes. Its options
    are quoted from ``early`` before the open until ``late`` after the close. ``latest_close`` caps a calendar
    that has futures' longer hours. ``monthly`` is None where no one rule gives the monthly expiry.
    """

    calendar: str
    zone: str
    late: pd.Timedelta = pd.Timedelta(0)
    latest_close: pd.Timedelta = DAY
    monthly: Monthly | None = _THIRD_FRIDAY
    early: pd.Timedelta = pd.Timedelta(0)


_QUARTER_HOUR = pd.Timedelta(minutes=15)
US = Exchange("XNYS", NEW_YORK, late=_QUARTER_HOUR)
CRYPTO = Exchange("", "UTC", monthly=None)
EUREX = Exchange("XEUR", "Europe/Berlin", latest_close=time_of_day("17:30"))
PARIS = Exchange("XPAR", "Europe/Paris")
AMSTERDAM = Exchange("XAMS", "Europe/Amsterdam")
LONDON = Exchange("XLON", "Europe/London")
TOKYO = Exchange("XTKS", "Asia/Tokyo", _QUARTER_HOUR, monthly=Monthly(2, FRIDAY), early=_QUARTER_HOUR)
HONG_KONG = Exchange("XHKG", "Asia/Hong_Kong", 2 * _QUARTER_HOUR, monthly=None, early=_QUARTER_HOUR)
SEOUL = Exchange("XKRX", "Asia/Seoul", _QUARTER_HOUR, monthly=Monthly(2, THURSDAY), early=_QUARTER_HOUR)
TAIPEI = Exchange("XTAI", "Asia/Taipei", _QUARTER_HOUR, monthly=Monthly(3, WEDNESDAY, 1), early=_QUARTER_HOUR)
SYDNEY = Exchange("XASX", "Australia/Sydney", pd.Timedelta(minutes=20), monthly=Monthly(3, THURSDAY))
MILAN = Exchange("XMIL", "Europe/Rome")
INDIA = Exchange("XBOM", "Asia/Kolkata", monthly=None)
"""The NSE has no calendar of its own in the library, and keeps the BSE's days and hours."""

_NAMES = {
    US: "XNYS XNAS XCBO XASE ARCX XPHL BATS OPRA NYSE NASDAQ CBOE AMEX ARCA PHLX",
    CRYPTO: "DERIBIT BYBIT OKX OKEX BINANCE",
    EUREX: "XEUR EUREX DTB XETR XFRA",
    PARIS: "XPAR XMON MONEP",
    AMSTERDAM: "XAMS XEUE",
    LONDON: "XLON IFLO LSE",
    TOKYO: "XTKS XOSE JPX",
    HONG_KONG: "XHKG XHKF HKEX HKFE",
    INDIA: "XNSE XBOM NSE BSE NFO BFO",
    SEOUL: "XKRX XKFE KRX",
    TAIPEI: "XTAI XTAF TAIFEX",
    MILAN: "XMIL XDMI IDEM",
    Exchange("XMAD", "Europe/Madrid"): "XMAD XMRV MEFF",
    Exchange("XSTO", "Europe/Stockholm"): "XSTO",
    Exchange("XTSE", "America/Toronto"): "XTSE XMOD TSX",
    SYDNEY: "XASX ASX",
}
EXCHANGES = {name: exchange for exchange, names in _NAMES.items() for name in names.split()}
"""By market identifier code, or by the usual short name."""


def exchange_named(name: str) -> Exchange:
    """The exchange of a name in ``EXCHANGES``, or of any name in ``exchange_calendars`` with day sessions."""
    code = name.strip().upper()
    if code in EXCHANGES:
        return EXCHANGES[code]
    code = importlib.import_module("exchange_calendars").aliases_to_names().get(code, code)
    rules = _rules(code) if code.isascii() and code.isalpha() else None
    if rules is None or operator.ge(*_regular_times(rules)):
        raise LookupError(name)
    return EXCHANGES.get(code) or Exchange(code, str(rules.tz), monthly=None)


def one_exchange(cells: Iterable[object]) -> Exchange | None:
    """The market that a column names; None if it names several, or none that is known.

    Of the library's names only market identifier codes count, since OSE is both Oslo and Osaka.
    """
    found = set()
    for name in {str(cell).strip().upper() for cell in cells}:
        if name in EXCHANGES or len(name) == len("XNYS"):
            with contextlib.suppress(LookupError):
                found.add(exchange_named(name))
    return found.pop() if len(found) == 1 else None


def _regular_times(rules: Any) -> tuple[dt.time, dt.time]:
    """The usual open and close in force now. Some classes compute them, so this needs a blank instance."""
    blank = object.__new__(rules)
    return blank.open_times[-1][1], blank.close_times[-1][1]


def _rules(calendar: str) -> Any:
    """The library's class for a calendar, or None. It is imported late, as many files need no calendar."""
    name = f"exchange_calendars.exchange_calendar_{calendar.lower()}"
    if importlib.util.find_spec(name) is None:
        return None
    return getattr(importlib.import_module(name), f"{calendar}ExchangeCalendar", None)


class Hours(NamedTuple):
    """The times of day at which a session opens and closes."""

    open: pd.Timedelta
    close: pd.Timedelta


@dataclass(frozen=True)
class Sessions:
    """An exchange's trading days. Outside the ``years`` that are known, every weekday is one."""

    years: range
    by_day: Mapping[pd.Timestamp, Hours]
    regular: Hours
    monthly: Monthly | None

    def is_open(self, day: pd.Timestamp) -> bool:
        """Whether the exchange trades on the day."""
        return day in self.by_day if day.year in self.years else day.weekday() <= FRIDAY

    def hours(self, day: pd.Timestamp) -> Hours:
        """The day's hours, which are short on a half day; the regular ones if it has none."""
        return self.by_day.get(day, self.regular)

    def on_or_before(self, day: pd.Timestamp) -> pd.Timestamp:
        """The latest trading day up to this one."""
        while not self.is_open(day):
            day -= DAY
        return day

    def monthly_expiry(self, day: pd.Timestamp) -> pd.Timestamp:
        """The day on which the monthly options of this day's month expire."""
        week, weekday, roll = self.monthly or _THIRD_FRIDAY
        expiry = nth_weekday(day.year, day.month, week, weekday)
        while not self.is_open(expiry):
            expiry += roll * DAY
        return expiry

    def is_monthly_expiry(self, day: pd.Timestamp) -> bool:
        """Whether the day is its month's expiry, or the third Friday by which files may name that."""
        return day in (third_friday(day.year, day.month), self.monthly_expiry(day))

    def is_weekly_expiry(self, day: pd.Timestamp) -> bool:
        """Whether the day is a Friday, or stands in for one that is a holiday."""
        friday = day + (FRIDAY - day.weekday()) * DAY
        return day in (friday, self.on_or_before(friday))


def sessions(exchange: Exchange, first: pd.Timestamp, last: pd.Timestamp) -> Sessions:
    """The trading days of the years from ``first`` to ``last``, of the year before, and maybe of more."""
    last_year = max(last.year, first.year + _YEARS_AHEAD)
    return _sessions(exchange, max(first.year - 1, _FIRST_YEAR), min(last_year, _LAST_YEAR))


@functools.lru_cache(maxsize=_CACHED_SPANS)
def _sessions(exchange: Exchange, first_year: int, last_year: int) -> Sessions:
    rules = _rules(exchange.calendar)
    regular = _hours(exchange, *_regular_times(rules))
    if earliest := rules.bound_min():
        first_year = max(first_year, (earliest - DAY).year + 1)
    if latest := rules.bound_max():
        last_year = min(last_year, (latest + DAY).year - 1)
    years = range(first_year, last_year + 1)
    if not years:
        return Sessions(years, {}, regular, exchange.monthly)

    schedule = _calendar(rules, pd.Timestamp(first_year, 1, 1), pd.Timestamp(last_year, 12, 31)).schedule
    opens = schedule["open"].dt.tz_convert(exchange.zone).dt.time
    closes = schedule["close"].dt.tz_convert(exchange.zone).dt.time
    times = list(zip(opens, closes, strict=True))
    hours = {pair: _hours(exchange, *pair) for pair in set(times)}
    by_day = dict(zip(schedule.index, map(hours.__getitem__, times), strict=True))
    return Sessions(years, by_day, regular, exchange.monthly)


def _calendar(rules: Any, start: pd.Timestamp, end: pd.Timestamp) -> Any:
    """The library's calendar, with holidays from ``start`` to ``end`` only and not for its 230 years."""

    class Bounded(rules):
        @functools.cached_property
        def regular_holidays(self) -> Any:
            holidays = super().regular_holidays
            if holidays is not None:
                holidays = copy.copy(holidays)
                holidays.rules = [
                    _since(start, rule) for rule in holidays.rules if (rule.end_date or end) >= start
                ]
                within_span = holidays.holidays(start, end)
                holidays.holidays = lambda *_, **__: within_span
            return holidays

    return Bounded(start=start, end=end)


def _since(start: pd.Timestamp, rule: Any) -> Any:
    """A holiday's rule without its years before ``start``, each of which pandas would work out."""
    rule = copy.copy(rule)
    rule.start_date = rule.start_date and max(rule.start_date, start)
    return rule


def _hours(exchange: Exchange, opens: dt.time, closes: dt.time) -> Hours:
    close = min(time_of_day(f"{closes:%H:%M}"), exchange.latest_close)
    return Hours(time_of_day(f"{opens:%H:%M}"), close)
