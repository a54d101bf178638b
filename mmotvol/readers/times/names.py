"""The date in a file's name, as in spx_2026-07-31.csv."""

import re

import pandas as pd

_STAMP = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)"
    r"(?:[-_ T](?P<hour>0[89]|1[0-7])[-_.:h]?(?P<minute>[0-5]\d)(?:[-_.:]?[0-5]\d)?)?(?!\d)"
)
"""The year comes first, so the order is never in doubt. Digits after it are a time only in trading hours."""


def quoted_on(file_name: str, expiries: pd.DatetimeIndex | None = None) -> pd.Timestamp | None:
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
