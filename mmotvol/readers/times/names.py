"""The date in a file's name, as in spx_2026-07-31.csv."""

import re
from typing import Any

import pandas as pd

from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.errors import warn

_STAMP = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)"
    r"(?:[-_ T](?P<hour>0[89]|1[0-7])[-_.:h]?(?P<minute>[0-5]\d)(?:[-_.:]?[0-5]\d)?)?(?!\d)"
)
"""The year comes first, so the order is never in doubt. Digits after it are a time only in trading hours."""


def quoted_on(file_name: str, expiries: pd.DatetimeIndex | None) -> pd.Timestamp | None:
    """The name's one date, unless it may be an expiry: most of the file's ``expiries`` must be later."""
    found = list(_STAMP.finditer(file_name))
    if len(found) != 1:
        return None
    parts = found[0].groupdict("0")
    try:
        stamp = pd.Timestamp("{year}-{month}-{day} {hour}:{minute}".format(**parts))
    except ValueError:
        return None
    if expiries is None:
        return stamp
    days = expiries.dropna().tz_localize(None).normalize().unique()
    return stamp if 2 * (days > stamp).sum() > len(days) else None


def as_of_name(quotes: pd.DataFrame, file_name: str, given: Any) -> pd.DataFrame:
    """For one of many files: even maturities in years take the name's date. Any ``given`` one must agree."""
    has_dates = "expiry" in quotes
    named = quoted_on(file_name, pd.DatetimeIndex(quotes["expiry"]) if has_dates else None)
    may_be_expiry = not has_dates and quotes["maturity"].nunique() < 2
    if named is None or may_be_expiry:
        return quotes
    if given is None:
        return quotes if "valuation_date" in quotes else quotes.assign(valuation_date=named)
    if to_timestamp(given, "valuation_date").date() != named.date():
        warn(
            f"The file's name has the date {named:%Y-%m-%d}, but valuation_date is {given}. Leave that out "
            "to fit each file on its own date."
        )
    return quotes
