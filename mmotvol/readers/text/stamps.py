"""A cell as a moment: text, a serial number, a month of expiry or a tenor."""

import datetime as dt
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.dates.text import YEAR_LAST, is_compact_date, parse_date, parse_month
from mmotvol.market.errors import QuoteError
from mmotvol.readers.text.cells import word

FIRST_SERIAL_DAY = 20_000
"""1954 as a spreadsheet counts days: before any listed option, and above any count of days to an expiry."""
_LAST_SERIAL_DAY = 80_000
"""2119: past any expiry, and below a month written as YYYYMM."""
_SERIAL_DAY_ZERO = pd.Timestamp("1899-12-30")
_FIRST_UNIX_SECOND = 3e8
"""1979. It is within a factor of 1000 of the last, so a number's size tells its unit."""
_LAST_UNIX_SECOND = 5e9
"""2128, which is past any expiry."""
_UNIX_TICKS_PER_SECOND = (1, 1e3, 1e6, 1e9)

_TENOR = re.compile(
    r"(?P<count>\d+(?:[.,]\d+)?)\s*"
    r"(?P<unit>d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)(?![a-z])\.?\s*"
)
_YEARS_BY_INITIAL = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_OVERNIGHT = ("on", "o/n")
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d+)?(e\+?\d+)?")
_NUMBER_IN_THOUSANDS = re.compile(r"\d{1,3}([., ]\d{3})+")


def tenor_years(cell: object) -> float:
    """Years in a label such as 1W, 18M, 1Y6M or "30 days"; NaN for anything else."""
    text = word(cell)
    if text in _OVERNIGHT:
        return _YEARS_BY_INITIAL["d"]
    if not text or _TENOR.sub("", text):
        return np.nan
    return sum(
        float(count.replace(",", ".")) * _YEARS_BY_INITIAL[unit[0]] for count, unit in _TENOR.findall(text)
    )


def day_comes_first(cells: Iterable[Any]) -> bool | None:
    """What a file's dates like 25/03/2024 show about their order; None if they leave it open."""
    dates = [date for cell in cells if isinstance(cell, str) and (date := YEAR_LAST.search(cell))]
    day_first = [date.group() for date in dates if int(date["first"]) > 12]
    month_first = [date.group() for date in dates if int(date["second"]) > 12]
    if day_first and month_first:
        raise QuoteError(
            f"The file has dates day first ({day_first[0]!r}) and month first ({month_first[0]!r}). "
            "Make them agree."
        )
    return bool(day_first) if day_first or month_first else None


def to_stamp(cell: object, dayfirst: bool | None) -> pd.Timestamp | None:
    """The moment in a cell, with its zone if it names one; None if it holds none."""
    try:
        if isinstance(cell, dt.date | np.datetime64):
            return None if pd.isna(cell) else pd.Timestamp(cell)
        text = word(cell)
        if _PLAIN_NUMBER.fullmatch(text):
            return _from_number(float(text.replace(",", ".")))
        if _NUMBER_IN_THOUSANDS.fullmatch(text):
            return _from_number(float(re.sub(r"\D", "", text)))
        return parse_date(text, dayfirst).stamp
    except QuoteError:
        raise
    except (ValueError, OverflowError):
        return None


def is_date(cell: object) -> bool:
    """Whether a cell is a month or a moment, even one whose day and month could be either way round."""
    try:
        return (month_expiry(cell) or to_stamp(cell, dayfirst=None)) is not None
    except QuoteError:
        return True


def month_expiry(cell: object) -> pd.Timestamp | None:
    """The third Friday of a month written like February-2025, Feb 25 or 2025-02."""
    return parse_month(word(cell))


def _from_number(value: float) -> pd.Timestamp | None:
    """YYYYMMDD, a spreadsheet's serial day, or Unix time in any unit from seconds to nanoseconds."""
    if is_compact_date(value):
        return pd.Timestamp(str(int(value)))
    if FIRST_SERIAL_DAY <= value <= _LAST_SERIAL_DAY:
        return (_SERIAL_DAY_ZERO + pd.Timedelta(days=value)).round("s")
    for ticks_per_second in _UNIX_TICKS_PER_SECOND:
        seconds = value / ticks_per_second
        if _FIRST_UNIX_SECOND <= seconds <= _LAST_UNIX_SECOND:
            return pd.Timestamp(int(seconds), unit="s", tz="UTC")
    return None
