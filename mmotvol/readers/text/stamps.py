"""Dates, times and tenors in their many spellings."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.errors import QuoteError
from mmotvol.readers.text.cells import word

NEW_YORK = "America/New_York"

# The start of each month's name in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|out|ott", "nov", "dec|dez|dic",
)  # fmt: skip
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7}
_ZONES |= {
    "pdt": -7,
    "pst": -8,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "jst": 9,
    "hkt": 8,
    "sgt": 8,
}
_NAMED_ZONES = {"et": NEW_YORK, "ct": "America/Chicago", "pt": "America/Los_Angeles"}
_ZONE = re.compile(
    rf"(?<![a-z])({'|'.join([*_ZONES, *_NAMED_ZONES])})(?![a-z])(?:\s*([-+])(\d\d?)(?::?(\d\d))?)?"
)
_CLOCK = re.compile(
    r"(?:t|(?<![\d+]))(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?(?:\s*([ap])\.?\s?m\b\.?)?(?:\s?([-+])(\d\d):?(\d\d)?)?"
)
_YEAR_FIRST = re.compile(r"(?<!\d)(\d{4})\s?[-/.年년]\s?(\d\d?)\s?[-/.月월]\s?(\d\d?)(?!\d)")
_YEAR_LAST = re.compile(r"(?<![\d.])(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?![\d.])")
_NAME = rf"(?<![a-z])((?:{'|'.join(_MONTHS)})[a-z]{{0,7}})\.?"
_DAY, _GAP, _YEAR = r"(?<!\d)(\d\d?)(?:st|nd|rd|th|er)?", r"(?:[-/.,'\s]|de\b)", r"(\d{4}|\d\d)(?!\d)"
_DAY_NAME = re.compile(rf"{_DAY}{_GAP}*{_NAME}{_GAP}*{_YEAR}")
_NAME_DAY = re.compile(rf"{_NAME}{_GAP}*{_DAY}{_GAP}+{_YEAR}")
_NAME_YEAR = re.compile(rf"{_NAME}{_GAP}*{_YEAR}")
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
    found = [match for cell in cells if isinstance(cell, str) and (match := _YEAR_LAST.search(cell))]
    day, month = (next((match[0] for match in found if int(match[i]) > 12), None) for i in (1, 3))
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
        return _from_text(text, dayfirst)
    except QuoteError:
        raise
    except (ValueError, OverflowError):
        return None


def month_expiry(cell: Any) -> pd.Timestamp | None:
    """The third Friday of a month written like February-2025, Feb 25 or 2025-02."""
    text = _unaccented(word(cell))
    if named := _NAME_YEAR.fullmatch(text):
        year, month = _year(named[2]), _month(named[1])
    elif (numeric := re.fullmatch(r"(20\d\d)[-/]?(\d\d)|(\d\d?)[-/](20\d\d)", text)) is not None:
        year, month = int(numeric[1] or numeric[4]), int(numeric[2] or numeric[3])
    else:
        return None
    if not 1 <= month <= 12:
        return None
    return pd.Timestamp(year, month, 15 + (4 - dt.date(year, month, 15).weekday()) % 7)


def _from_number(value: float) -> pd.Timestamp | None:
    """YYYYMMDD, a spreadsheet's serial day, or Unix time in any unit from seconds to nanoseconds."""
    if 19000101 <= value <= 22001231:
        return pd.Timestamp(str(int(value)))
    if 20_000 <= value <= 80_000:
        return (pd.Timestamp("1899-12-30") + pd.Timedelta(days=value)).round("s")
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 <= value / per_second <= 5e9:
            return pd.Timestamp(int(value / per_second), unit="s", tz="UTC")
    return None


def _from_text(text: str, dayfirst: bool | None) -> pd.Timestamp | None:
    text = _unaccented(text).replace("\u2212", "-")
    zone: Any = None
    if named := _ZONE.search(text):
        text = text.replace(named[0], " ") if named[2] else f"{text[: named.start()]} {text[named.end() :]}"
        zone = _NAMED_ZONES.get(named[1]) or _offset(_ZONES[named[1]], *named.groups()[1:])
    if clock := _CLOCK.search(text):
        text = text.replace(clock[0], " ")
    if (day := _date(text, dayfirst)) is None or clock is None:
        return day
    hour = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
    zone = _offset(0, *clock.groups()[4:]) if clock[5] else zone
    return day.replace(hour=hour, minute=int(clock[2]), second=int(clock[3] or 0)).tz_localize(zone)


def _date(text: str, dayfirst: bool | None) -> pd.Timestamp | None:
    if found := _YEAR_FIRST.search(text) or re.search(
        r"(?<![\d.])(19\d\d|20\d\d)(\d\d)(\d\d)(?![\d.])", text
    ):
        return pd.Timestamp(int(found[1]), int(found[2]), int(found[3]))
    if found := _NAME_DAY.search(text):
        return pd.Timestamp(_year(found[3]), _month(found[1]), int(found[2]))
    if found := _DAY_NAME.search(text):
        return pd.Timestamp(_year(found[3]), _month(found[2]), int(found[1]))
    if not (found := _YEAR_LAST.search(text)):
        return None
    first, second = int(found[1]), int(found[3])
    if dayfirst is None and found[2] != "." and first != second and max(first, second) <= 12:
        raise QuoteError(
            f"The date {found[0]!r} could be day first or month first. Pass dayfirst=True or dayfirst=False."
        )
    if dayfirst is None:
        dayfirst = second <= 12
    day, month = (first, second) if dayfirst else (second, first)
    if month > 12 >= day:
        raise QuoteError(f"The date {found[0]!r} does not agree with dayfirst={dayfirst}.")
    return pd.Timestamp(_year(found[4]), month, day)


def _offset(base: int, sign: str | None, hours: str | None, minutes: str | None) -> dt.timezone:
    shift = dt.timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
    return dt.timezone(dt.timedelta(hours=base) + (-shift if sign == "-" else shift))


def _month(name: str) -> int:
    return next(number for number, starts in enumerate(_MONTHS, 1) if re.match(starts, name))


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else int(digits) + (1900 if int(digits) >= 80 else 2000)


def _unaccented(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text)))
