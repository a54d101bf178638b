"""The parser of dates and times written as text, for a file's cells and for arguments alike."""

import datetime as dt
import re
import unicodedata
from calendar import FRIDAY
from typing import NamedTuple

import pandas as pd

from mmotvol.market.dates.zones import check_no_zone, fixed_offset, in_zone, split_zone
from mmotvol.market.errors import QuoteError

# The start of each month's name in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|out|ott", "nov", "dec|dez|dic",
)  # fmt: skip
FIRST_COMPACT_DATE = 1900_01_01
"""The least number that is read as YYYYMMDD. No count of years or days comes near it."""
_LAST_COMPACT_DATE = 2200_12_31
"""The largest number that is read as YYYYMMDD, which is past any expiry."""
_CENTURY_PIVOT = 80
"""Two-digit years from here on are of the 1900s: few option records are older, and no expiry is that late."""

_CLOCK = re.compile(
    r"(?:t|(?<![\d+]))(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>[.,]\d+)?)?"
    r"(?:\s*(?P<half>[ap])\.?\s?m\b\.?)?"
    r"(?:\s?(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_NAME = rf"(?<![a-z])(?P<month>(?:{'|'.join(_MONTHS)})[a-z]{{0,7}})\.?"
_DAY = r"(?<!\d)(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_YEAR = r"(?P<year>\d{4}|\d\d)(?!\d)"
_GAP = r"(?:[-/.,'\s]|de\b)"
_PLAIN_ORDERS = (
    re.compile(r"(?<!\d)(?P<year>\d{4})\s?[-/.年년]\s?(?P<month>\d\d?)\s?[-/.月월]\s?(?P<day>\d\d?)(?!\d)"),
    re.compile(r"(?<![\d.])(?P<year>19\d\d|20\d\d)(?P<month>\d\d)(?P<day>\d\d)(?![\d.])"),
    re.compile(rf"{_NAME}{_GAP}*{_DAY}{_GAP}+{_YEAR}"),
    re.compile(rf"{_DAY}{_GAP}*{_NAME}{_GAP}*{_YEAR}"),
)
"""The ways to write a date that leave no doubt which number is the day, the likeliest first."""
YEAR_LAST = re.compile(
    r"(?<![\d.])(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)(?![\d.])"
)
_MONTHS_ALONE = (
    re.compile(rf"{_NAME}{_GAP}*{_YEAR}"),
    re.compile(r"(?P<year>20\d\d)[-/]?(?P<month>\d\d)"),
    re.compile(r"(?P<month>\d\d?)[-/](?P<year>20\d\d)"),
)


class ParsedDate(NamedTuple):
    """The moment that a text holds, to the second, and the ``rest`` of the text."""

    stamp: pd.Timestamp | None
    rest: str


def parse_date(text: str, dayfirst: bool | None) -> ParsedDate:
    """Find a date in a text, with its time of day and zone if it has them.

    Raises ``QuoteError`` if ``dayfirst`` is needed or contradicted or the zone is not known, and
    ``ValueError`` for no such day.
    """
    text = plain_text(text)
    clock = _CLOCK.search(text)
    if clock is None:
        return _find_day(text, dayfirst)
    zone, text = split_zone(text[: clock.start()], text[clock.end() :])
    day, rest = _find_day(text, dayfirst)
    if day is None:
        return ParsedDate(None, rest)
    if zone is None and not clock["sign"]:
        check_no_zone(clock.string[clock.end() :])
    hour = hour_of_day(int(clock["hour"]), clock["half"])
    stamp = day.replace(hour=hour, minute=int(clock["minute"]), second=int(clock["second"] or 0))
    if clock["sign"]:
        zone = fixed_offset(clock)
    return ParsedDate(stamp if zone is None else in_zone(stamp, zone), rest + (clock["fraction"] or ""))


def parse_month(text: str) -> pd.Timestamp | None:
    """The third Friday of a month written like February-2025, Feb 25 or 2025-02; None for other text."""
    text = plain_text(text).strip()
    for pattern in _MONTHS_ALONE:
        if (found := pattern.fullmatch(text)) and 1 <= month_number(found["month"]) <= 12:
            return third_friday(full_year(found["year"]), month_number(found["month"]))
    return None


def nth_weekday(year: int, month: int, week: int, weekday: int) -> pd.Timestamp:
    """The month's ``week``-th ``weekday``, where Monday is 0."""
    days_to_first = (weekday - dt.date(year, month, 1).weekday()) % 7
    return pd.Timestamp(year, month, 1 + days_to_first + 7 * (week - 1))


def third_friday(year: int, month: int) -> pd.Timestamp:
    """The day on which most exchanges' monthly options expire, unless it is a holiday."""
    return nth_weekday(year, month, 3, FRIDAY)


def is_compact_date(number: float) -> bool:
    """Whether a number is in the range of dates written as YYYYMMDD."""
    return FIRST_COMPACT_DATE <= number <= _LAST_COMPACT_DATE


def order_is_open(date: re.Match[str]) -> bool:
    """Whether a match of ``YEAR_LAST`` is one date read day first, and another read month first."""
    numbers = {int(date["first"]), int(date["second"])}
    return len(numbers) == 2 and max(numbers) <= 12


def hour_of_day(hour: int, half: str | None) -> int:
    """On the 24-hour clock; ``half`` is "a" or "p" where the text has am or pm."""
    if not half:
        return hour
    return hour % 12 + (12 if half == "p" else 0)


def month_number(month: str) -> int:
    """From 1 to 12, for digits or for a name."""
    if month.isdecimal():
        return int(month)
    return next(number for number, starts in enumerate(_MONTHS, 1) if re.match(starts, month))


def full_year(digits: str) -> int:
    """The year of two or four digits."""
    if len(digits) == 4:
        return int(digits)
    return int(digits) + (1900 if int(digits) >= _CENTURY_PIVOT else 2000)


def plain_text(text: str) -> str:
    """In lower case, without accents, and with a hyphen for a minus sign."""
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text.lower()))
    return unicodedata.normalize("NFC", letters).replace("\u2212", "-")


def _find_day(text: str, dayfirst: bool | None) -> ParsedDate:
    for order in _PLAIN_ORDERS:
        if date := order.search(text):
            day = pd.Timestamp(full_year(date["year"]), month_number(date["month"]), int(date["day"]))
            return ParsedDate(day, _without(text, date))
    if date := YEAR_LAST.search(text):
        return ParsedDate(_day_with_year_last(date, dayfirst), _without(text, date))
    return ParsedDate(None, text)


def _day_with_year_last(date: re.Match[str], dayfirst: bool | None) -> pd.Timestamp:
    if dayfirst is None:
        if date["mark"] != "." and order_is_open(date):  # Those who write points put the day first.
            raise QuoteError(
                f"The date {date[0]!r} could be day first or month first. "
                "Pass dayfirst=True or dayfirst=False."
            )
        dayfirst = int(date["second"]) <= 12
    day = int(date["first" if dayfirst else "second"])
    month = int(date["second" if dayfirst else "first"])
    if month > 12 >= day:
        raise QuoteError(f"The date {date[0]!r} does not agree with dayfirst={dayfirst}.")
    return pd.Timestamp(full_year(date["year"]), month, day)


def _without(text: str, found: re.Match[str]) -> str:
    return f"{text[: found.start()]} {text[found.end() :]}"
