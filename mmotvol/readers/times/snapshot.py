"""The moment at which a listing was quoted, and the rows of that moment."""

import re
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from mmotvol._base.typing import Bools
from mmotvol.market.dates.calendars import DAY
from mmotvol.market.dates.years import is_plain
from mmotvol.market.dates.zones import Zone, on_clock, zone_in
from mmotvol.market.errors import QuoteError
from mmotvol.readers.layouts.title import title_stamp
from mmotvol.readers.listing import Listing, wall_time
from mmotvol.readers.text.cells import parse_each, to_number, word
from mmotvol.readers.text.meanings import TIMES, time_in_header

_OPTION_COLUMNS = ("symbol", "ticker", "root", *TIMES, "strike", "option_type")
_SECONDS_PER_COUNT = {"quotetimehours": 3600, "msofday": 0.001}
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")

_LONGEST_DOWNLOAD = pd.Timedelta(hours=1)
"""Stamps this close are one snapshot even across midnight: ample for a download, and far short of a day."""
_MAX_RECURRING_SHARE = 0.1
"""The share of rows that may quote an option again in another minute: retries, and not a second snapshot."""


class Snapshot(NamedTuple):
    """The rows of one moment, and that moment on the clock of ``zone``.

    ``zone`` is None if nothing names one. A stamp that ``is_deliberate`` is a valuation date, which stands
    as it is. Any other may only be the time of a download. ``is_timed`` tells a moment from a plain date.
    """

    listing: Listing
    stamp: pd.Timestamp | None
    zone: Zone
    is_deliberate: bool
    is_timed: bool


def one_snapshot(listing: Listing, given: pd.Timestamp | None) -> Snapshot:
    """The listing's only snapshot, or the one that the caller's valuation date, ``given``, chooses."""
    listing = _with_times_of_day(listing)
    written = listing.first_stamp("valuation_date") or _stamp_in_title(listing, needed=given is None)
    zone = _clock(listing, given, written)
    wanted = None if given is None else on_clock(given, zone)
    listing, stated = _rows_of_one_moment(listing, zone, wanted)
    if stated is None and written is not None:
        stated = wall_time(written, zone)

    # The caller overrules the file, but one who gives only the file's own day keeps its time of day.
    gives_a_time = given is not None and not is_plain(given)
    file_decides = stated is not None and not gives_a_time and wanted in (None, stated.normalize())
    stamp = stated if file_decides else wanted
    if stamp is None:
        return Snapshot(listing, None, zone, is_deliberate=False, is_timed=False)
    is_deliberate = stamp == wanted or _has_own_valuation_date(listing)
    time_of_day = time_in_header(listing.table.headers.get("bid", ""))
    if time_of_day is not None and is_plain(stamp) and not gives_a_time:
        stamp += time_of_day
        is_deliberate = False
    is_deliberate |= given is not None and listing.exchange is None
    return Snapshot(listing, stamp, zone, is_deliberate, is_timed=gives_a_time or not is_plain(stamp))


def _has_own_valuation_date(listing: Listing) -> bool:
    """Whether a column is headed as in the schema, in a table without a download's symbols or exchange."""
    is_download = "exchange" in listing or listing.symbol_expiries.notna().any()
    return listing.has_schema_header("valuation_date") and not is_download


def _with_times_of_day(listing: Listing) -> Listing:
    """The listing with a separate column of times joined to its quote dates, if those have none."""
    first = listing.first_stamp("valuation_date")
    if "quote_time" not in listing or first is None or not is_plain(first):
        return listing
    decimal = listing.decimal("quote_time")
    unit = _SECONDS_PER_COUNT.get(listing.key("quote_time"), 0)

    def to_text(cell: object) -> str:
        seconds = unit * to_number(cell, decimal)
        if 0 < seconds < DAY.total_seconds():
            return f"{pd.Timestamp(round(seconds), unit='s'):%H:%M:%S}"
        return word(cell) if _TIME_OF_DAY.match(word(cell)) else ""

    days = listing.stamps("valuation_date").strftime("%Y-%m-%d ").fillna("").to_numpy(object)
    cells = listing.table.cells | {"valuation_date": days + parse_each(listing.cells("quote_time"), to_text)}
    headers = listing.table.headers
    if zone_in(headers["quote_time"]):
        headers = headers | {"valuation_date": headers["quote_time"]}
    return replace(listing, table=replace(listing.table, cells=cells, headers=headers))


def _stamp_in_title(listing: Listing, needed: bool) -> pd.Timestamp | None:
    """A date whose order is open is an error only if it is ``needed``."""
    try:
        return title_stamp(listing.table.title, listing.dayfirst)
    except QuoteError:
        if needed:
            raise
        return None


def _clock(listing: Listing, given: pd.Timestamp | None, written: pd.Timestamp | None) -> Zone:
    """The exchange's zone, else one that a stamp names. UTC comes last, as it says nothing of the place."""
    if listing.exchange is not None:
        return listing.exchange.zone
    expiries = [listing.first_stamp(name) for name in ("expiry", "maturity")]
    timed = [stamp for stamp in (written, *expiries) if stamp is not None and not is_plain(stamp)]
    zones = [stamp.tz for stamp in (given, *timed) if stamp is not None and stamp.tz is not None]
    return min(zones, key=lambda zone: str(zone) == "UTC", default=None)


def _rows_of_one_moment(
    listing: Listing, zone: Zone, wanted: pd.Timestamp | None
) -> tuple[Listing, pd.Timestamp | None]:
    """The rows, and the latest of their own stamps if they have any."""
    stamps = listing.stamps("valuation_date", zone)
    if wanted is not None and _several_snapshots(listing, stamps):
        chosen = _quoted_at(wanted, stamps)
        if chosen.any():
            listing = listing.take(chosen)
            stamps = stamps[chosen]
    if _several_snapshots(listing, stamps):
        raise QuoteError(
            f"Column {listing.table.headers['valuation_date']!r} holds {stamps.nunique()} snapshots, from "
            f"{stamps.min()} to {stamps.max()}. Choose one of them with valuation_date."
        )
    return listing, stamps.max() if stamps.notna().any() else None


def _several_snapshots(listing: Listing, stamps: pd.DatetimeIndex) -> bool:
    """Whether rows with their own times are of several snapshots: their days differ, or options recur."""
    if stamps.nunique() < 2:
        return False
    days_differ = stamps.normalize().nunique() > 1
    if days_differ and stamps.max() - stamps.min() > _LONGEST_DOWNLOAD:
        return True
    option = {name: listing.cells(name) for name in _OPTION_COLUMNS if name in listing}
    rows = pd.DataFrame(option).assign(minute=stamps.floor("min")).drop_duplicates()
    return bool(rows.duplicated(list(option)).mean() > _MAX_RECURRING_SHARE)


def _quoted_at(given: pd.Timestamp, stamps: pd.DatetimeIndex) -> Bools:
    """The rows of the given minute, or of its day if either it or the file has no times."""
    if is_plain(given):
        return stamps.normalize() == given
    same_minute = stamps.floor("min") == given.floor("min")
    if not same_minute.any() and all(map(is_plain, stamps.dropna().unique())):
        return stamps == given.normalize()
    return same_minute
