"""Cboe's delayed quotes as JSON. Its CSV layouts need no help."""

from typing import Any

import pandas as pd

from mmotvol.market.dates.zones import NEW_YORK, in_zone
from mmotvol.readers.text.grids import Grid, records_grid
from mmotvol.readers.text.stamps import to_stamp

_LONGEST_DELAY = pd.Timedelta(minutes=20)
"""The quotes are 15 minutes older than the file, and the underlying may have been idle for a few more."""


def document_grid(document: dict[str, Any]) -> Grid | None:
    """The options, under a title that says what the underlying is."""
    data = document.get("data")
    if not isinstance(data, dict) or "current_price" not in data or not isinstance(data.get("options"), list):
        return None
    stamp = _moment_of_quotes(document.get("timestamp"), data.get("last_trade_time"))
    shared = {"spot": data["current_price"], "valuation_date": stamp}
    records = [option | shared for option in data["options"] if isinstance(option, dict)]
    title = [str(data.get("security_type", ""))]
    return [title, *records_grid(records)]


def _moment_of_quotes(written: object, last_trade: object) -> pd.Timestamp | None:
    """The file is stamped in UTC. The underlying's last trade, on New York's clock, shows the delay."""
    stamp = _moment(written, "UTC")
    traded = _moment(last_trade, NEW_YORK)
    if stamp is None or (traded is not None and traded > stamp - _LONGEST_DELAY):
        return traded
    return stamp.tz_convert(NEW_YORK)


def _moment(cell: object, zone: str) -> pd.Timestamp | None:
    stamp = to_stamp(cell, dayfirst=None)
    if stamp is None or not pd.Timestamp.min.year < stamp.year < pd.Timestamp.max.year:
        return None
    return stamp if stamp.tz else in_zone(stamp, zone)
