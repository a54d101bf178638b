"""A cell as a moment: text, a serial number, a month of expiry or a tenor."""

import datetime as dt
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.date_text import (
    NAMED_MONTH,
    YEAR_LAST,
    full_year,
    is_compact_date,
    month_number,
    parse_date,
    plain_text,
)
from mmotvol.market.errors import QuoteError
from mmotvol.readers.text.cells import word

_TENOR = re.compile(
    r"(\d+(?:[.,]\d+)?)\s*(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)(?![a-z])\.?\s*"
)
_TENOR_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}


def tenor_years(cell: Any) -> float:
    """Years in a label such as 1W, 18M, 1Y6M or "30 days"; NaN for anything else."""
    text = word(cell)
    if text in ("on", "o/n"):
        return 1 / 365
    if not text or _TENOR.sub("", text):
        return np.nan
    return sum(float(count.replace(",", ".")) * _TENOR_YEARS[unit[0]] for count, unit in _TENOR.findall(text))


def day_comes_first(cells: Iterable[Any]) -> bool | None:
    """What a file's dates like 25/03/2024 show about their order; None if they leave it open."""
    found = [match for cell in cells if isinstance(cell, str) and (match := YEAR_LAST.search(cell))]
    day, month = (
        next((match[0] for match in found if int(match[i]) > 12), None) for i in ("first", "second")
    )
    if day and month:
        raise QuoteError(
            f"The file has dates day first ({day!r}) and month first ({month!r}). Make them agree."
        )
    return True if day else False if month else None


def to_stamp(cell: Any, dayfirst: bool | None) -> pd.Timestamp | None:
    """The moment in a cell, with its zone if it names one; None if it holds none."""
    try:
        if isinstance(cell, dt.date | np.datetime64):
            return None if pd.isna(cell) else pd.Timestamp(cell)
        text = word(cell)
        if re.fullmatch(r"\d+([.,]\d+)?(e\+?\d+)?", text):
            return _from_number(float(text.replace(",", ".")))
        if re.fullmatch(r"\d{1,3}([., ]\d{3})+", text):
            return _from_number(float(re.sub(r"\D", "", text)))
        return parse_date(text, dayfirst).stamp
    except QuoteError:
        raise
    except (ValueError, OverflowError):
        return None


def month_expiry(cell: Any) -> pd.Timestamp | None:
    """The third Friday of a month written like February-2025, Feb 25 or 2025-02."""
    text = plain_text(word(cell))
    if named := NAMED_MONTH.fullmatch(text):
        year = full_year(named["year"])
        month = month_number(named["month"])
    elif (numeric := re.fullmatch(r"(20\d\d)[-/]?(\d\d)|(\d\d?)[-/](20\d\d)", text)) is not None:
        year = int(numeric[1] or numeric[4])
        month = int(numeric[2] or numeric[3])
    else:
        return None
    if not 1 <= month <= 12:
        return None
    return pd.Timestamp(year, month, 15 + (4 - dt.date(year, month, 15).weekday()) % 7)


def _from_number(value: float) -> pd.Timestamp | None:
    """YYYYMMDD, a spreadsheet's serial day, or Unix time in any unit from seconds to nanoseconds."""
    if is_compact_date(value):
        return pd.Timestamp(str(int(value)))
    if 20_000 <= value <= 80_000:
        return (pd.Timestamp("1899-12-30") + pd.Timedelta(days=value)).round("s")
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 <= value / per_second <= 5e9:
            return pd.Timestamp(int(value / per_second), unit="s", tz="UTC")
    return None
