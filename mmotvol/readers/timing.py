"""When a listing was quoted, and when its options expire.

The thresholds are judgements. Where a column stays in doubt, an error asks the caller.
"""

import re
import warnings
from calendar import SATURDAY
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.date_text import hour_of_day
from mmotvol.market.dates import CLOSE, YEAR
from mmotvol.market.errors import QuoteError, QuoteWarning
from mmotvol.readers import hours, symbols
from mmotvol.readers.listing import Listing, zone_of
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import parse_each, to_number, word
from mmotvol.readers.text.meanings import time_in_header
from mmotvol.readers.text.stamps import FIRST_SERIAL_DAY, month_expiry, tenor_years, to_stamp
from mmotvol.readers.title import title_stamp

_PER_YEAR = {"years": 1, "months": 12, "days": 365}
_CONTRACT_COLUMNS = ("symbol", "root", "expiry", "maturity", "days", "strike", "option_type")
_AM_SETTLED = ("1", "1.0", "true", "am")
_CLOCK = re.compile(r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d))?\S*\s*(?:(?P<half>[ap])m)?")

_LONGEST_DOWNLOAD = pd.Timedelta(hours=1)
"""Stamps this close are one snapshot even across midnight: ample for a download, and far short of a day."""
_MAX_RECURRING_SHARE = 0.1
"""Of rows that quote a contract again in another minute. A few are retries; a second snapshot is half."""
_SAMPLED_CELLS = 50
"""Distinct cells that tell dates from numbers: they outvote a few spoilt ones, and parsing all is slow."""

_MAX_YEARS = 50
"""Hardly any option runs longer, so a larger count is not taken for years unless something says so."""
_MAX_MONTHS = 120
"""Tenors in months seldom pass ten years, while 120 days is an ordinary expiry."""
_MAX_WHOLE_YEARS = 10
"""Whole numbers headed "maturity" are years up to here; a column that reaches 12 may well count months."""


class Snapshot(NamedTuple):
    """The rows of one moment, that moment as the file or the caller states it, and the clock it is on."""

    listing: Listing
    stamp: pd.Timestamp | None
    zone: Any


def one_snapshot(listing: Listing, given: pd.Timestamp | None) -> Snapshot:
    """The listing's only snapshot, or the one that the caller's valuation date, ``given``, chooses."""
    first = _first_stamp(listing)
    zone = zone_of(first or given, listing)
    stamps = listing.stamps("valuation_date", zone) + _times_of_day(listing, first)
    if given is not None:
        given = hours.on_clock(given, zone)
    if given is not None and _several_snapshots(listing, stamps):
        chosen = _quoted_at(given, stamps)
        if chosen.any():
            listing = listing.take(chosen)
            stamps = stamps[chosen]
    if _several_snapshots(listing, stamps):
        raise QuoteError(
            f"Column {listing.table.headers['valuation_date']!r} holds {stamps.nunique()} snapshots, from "
            f"{stamps.min()} to {stamps.max()}. Choose one of them with valuation_date."
        )

    stated: pd.Timestamp | None
    if stamps.notna().any():
        stated = stamps.max()
    else:
        stated = _stamp_in_title(listing, needed=given is None)
        zone = zone_of(stated or given, listing)
        if stated is not None:
            stated = hours.on_clock(stated, zone)
    return Snapshot(listing, _valuation_stamp(listing, stated=stated, given=given), zone)


def _first_stamp(listing: Listing) -> pd.Timestamp | None:
    for cell in listing.cells("valuation_date"):
        if word(cell):
            return to_stamp(cell, listing.dayfirst)
    return None


def _times_of_day(listing: Listing, first: pd.Timestamp | None) -> pd.TimedeltaIndex:
    """A separate column of times, as HH:MM or as decimal hours. It counts only beside plain dates."""
    decimal = listing.decimal("quote_time")
    counts_hours = listing.key("quote_time").endswith("hours")

    def to_seconds(cell: Any) -> float:
        if clock := _CLOCK.fullmatch(word(cell)):
            hour = hour_of_day(int(clock["hour"]), clock["half"])
            return 3600 * hour + 60 * int(clock["minute"]) + int(clock["second"] or 0)
        hour_count = to_number(cell, decimal)
        return round(3600 * hour_count) if counts_hours and hour_count > 0 else 0

    if first is not None and hours.is_plain(first):
        seconds = parse_each(listing.cells("quote_time"), to_seconds, float)
    else:
        seconds = np.zeros(len(listing))
    return pd.to_timedelta(seconds, unit="s")


def _several_snapshots(listing: Listing, stamps: pd.DatetimeIndex) -> bool:
    """Rows may carry their own times; it is several snapshots if days differ or contracts recur."""
    if stamps.nunique() < 2:
        return False
    days_differ = stamps.normalize().nunique() > 1
    if days_differ and stamps.max() - stamps.min() > _LONGEST_DOWNLOAD:
        return True
    contract = {name: listing.cells(name) for name in _CONTRACT_COLUMNS if name in listing}
    rows = pd.DataFrame(contract).assign(minute=stamps.floor("min")).drop_duplicates()
    return bool(rows.duplicated(list(contract)).mean() > _MAX_RECURRING_SHARE)


def _quoted_at(given: pd.Timestamp, stamps: pd.DatetimeIndex) -> Bools:
    """The rows of the given minute, or of its day if either it or the file has no times."""
    if hours.is_plain(given):
        return stamps.normalize() == given
    same_minute = stamps.floor("min") == given.floor("min")
    if not same_minute.any() and all(map(hours.is_plain, stamps.dropna().unique())):
        return stamps == given.normalize()
    return same_minute


def _stamp_in_title(listing: Listing, needed: bool) -> pd.Timestamp | None:
    """A date whose order is open is an error only if it is ``needed``."""
    try:
        return title_stamp(listing.table.title, listing.dayfirst)
    except QuoteError:
        if needed:
            raise
        return None


def _valuation_stamp(
    listing: Listing, *, stated: pd.Timestamp | None, given: pd.Timestamp | None
) -> pd.Timestamp | None:
    """The caller overrules the file, but one who gives only the file's own day keeps its time of day."""
    file_decides = stated is not None and (given is None or given == stated.normalize())
    stamp = stated if file_decides else given
    time_of_day = time_in_header(listing.table.headers.get("bid", ""))
    if stamp is not None and time_of_day is not None and hours.is_plain(stamp):
        return stamp + time_of_day
    return stamp


def time_columns(snapshot: Snapshot, options: ReadOptions) -> dict[str, Any]:
    """``maturity``, and ``expiry`` and ``valuation_date`` where they are known."""
    listing = snapshot.listing
    date_column = _column_of_dates(listing)
    count_column = _column_of_counts(listing)
    has_dates = date_column is not None or listing.symbol_expiries.notna().any()
    has_valuation_date = snapshot.stamp is not None or "last_trade" in listing
    in_schema = count_column == "maturity" and listing.has_schema_header("maturity")
    prefers_dates = has_dates and has_valuation_date and not in_schema

    if count_column is not None and not prefers_dates:
        columns: dict[str, Any] = {"maturity": _counted_years(listing, count_column, options.maturity_unit)}
        if snapshot.stamp is not None:
            columns["valuation_date"] = snapshot.stamp
        return columns
    if not has_dates:
        raise QuoteError(
            "The file has no expiry column and no contract symbols. Pass columns={'expiry': HEADER}."
        )
    return _columns_from_dates(snapshot, date_column, options)


def _column_of_dates(listing: Listing) -> str | None:
    for name in ("expiry", "maturity"):
        if _holds_dates(listing, name):
            return name
    return None


def _column_of_counts(listing: Listing) -> str | None:
    for name in ("maturity", "expiry", "days"):
        if name in listing and not _holds_dates(listing, name):
            return name
    return None


def _holds_dates(listing: Listing, name: str) -> bool:
    sample = [cell for cell in pd.unique(listing.cells(name))[:_SAMPLED_CELLS] if word(cell)]
    n_dates = sum(_is_date(cell, listing.decimal(name)) for cell in sample)
    return n_dates > 0 and n_dates >= len(sample) / 2


def _is_date(cell: Any, decimal: str) -> bool:
    if to_number(cell, decimal) < FIRST_SERIAL_DAY:
        return False
    try:
        return month_expiry(cell) is not None or to_stamp(cell, dayfirst=None) is not None
    except QuoteError:
        return True  # a date, though its order is open


def _counted_years(listing: Listing, name: str, unit: str | None) -> Floats:
    """Years from a column of tenors or of numbers, in the unit that the caller, header or values show."""
    tenors = parse_each(listing.cells(name), tenor_years, float)
    if np.isfinite(tenors).any():
        return tenors
    counts = listing.numbers(name)
    header = listing.table.headers[name]
    if np.isnan(counts).all():
        raise QuoteError(
            f"Column {header!r} holds neither dates, tenors nor numbers: {listing.cells(name)[0]!r}. "
            "Write expiries as YYYY-MM-DD."
        )
    if unit is None and name == "days":
        unit = "days"
    unit = unit or _unit_in_header(header) or _unit_by_size(counts[np.isfinite(counts)], header)
    return counts / _PER_YEAR[unit]


def _unit_in_header(header: str) -> str | None:
    for unit in _PER_YEAR:
        if unit.removesuffix("s") in word(header):
            return unit
    return None


def _unit_by_size(counts: Floats, header: str) -> str:
    """Days if neither years nor months are plausible, and years if nothing suggests another unit."""
    longest = counts.max(initial=0)
    all_whole = (counts % 1 == 0).all()
    mostly_off_quarters = (counts % 3 != 0).sum() > len(counts) / 2  # long tenors in months are quarterly
    unlike_months = longest > _MAX_MONTHS or (all_whole and mostly_off_quarters)
    if longest > _MAX_YEARS and unlike_months:
        return "days"
    max_whole_years = _MAX_WHOLE_YEARS if "maturity" in word(header) else 0
    if longest > _MAX_YEARS or (all_whole and longest > max_whole_years):
        raise QuoteError(
            f"Column {header!r} runs up to {longest:g}, which could be days, months or years. "
            "Pass maturity_unit='days', 'months' or 'years'."
        )
    return "years"


def _columns_from_dates(snapshot: Snapshot, date_column: str | None, options: ReadOptions) -> dict[str, Any]:
    listing = snapshot.listing
    expiry = _expiry_dates(listing, date_column, snapshot.zone)
    stamp = snapshot.stamp or _date_by_last_trade(listing, snapshot.zone)
    if listing.venue == "us":
        stamp = hours.last_us_quote(stamp)
        settlement_days = {day: hours.us_expiry_day(day) for day in expiry.dropna().unique()}
        expiry = pd.DatetimeIndex(expiry.map(settlement_days))
    elif not listing.venue:
        date_is_deliberate = options.valuation_date is not None or listing.has_schema_header("valuation_date")
        trades_at_weekends = (expiry.day_of_week >= SATURDAY).any()
        if not date_is_deliberate and not trades_at_weekends:
            stamp = hours.last_weekday_quote(stamp)
    stamp, expiry = _with_hours(listing, stamp, expiry)
    years = (expiry - stamp).total_seconds().to_numpy() / YEAR.total_seconds()
    return {"maturity": np.maximum(years, 0.0), "expiry": expiry, "valuation_date": stamp}


def _expiry_dates(listing: Listing, date_column: str | None, zone: Any) -> pd.DatetimeIndex:
    """The symbols' dates, with the column's in their gaps; the column's alone if most symbols have none."""
    by_symbol = listing.symbol_expiries
    missing = np.asarray(by_symbol.isna())
    if date_column is None or not missing.any():
        return by_symbol
    if missing.sum() > len(missing) / 2:
        return listing.stamps(date_column, zone)
    dates = by_symbol.to_numpy(copy=True)
    dates[missing] = listing.take(missing).stamps(date_column, zone).to_numpy()
    return pd.DatetimeIndex(dates)


def _date_by_last_trade(listing: Listing, zone: Any) -> pd.Timestamp:
    trades = listing.stamps("last_trade", zone)
    if trades.isna().all():
        raise QuoteError(
            "The file has expiry dates but no valuation date to count them from. "
            "Pass valuation_date, the day on which it was quoted."
        )
    warnings.warn(
        f"The quotes have no valuation date, so they are dated by their latest trade, {trades.max()}. "
        "Pass valuation_date to set it.",
        QuoteWarning,
        stacklevel=2,
    )
    return trades.max()


def _with_hours(
    listing: Listing, stamp: pd.Timestamp, expiry: pd.DatetimeIndex
) -> tuple[pd.Timestamp, pd.DatetimeIndex]:
    """Give plain dates their settlement time. If nothing has a time, whole days are counted."""
    is_plain = expiry == expiry.normalize()
    if listing.venue == "deribit":
        return stamp, expiry.where(~is_plain, expiry + hours.DERIBIT_EXPIRY)
    at_open = _settles_at_open(listing)
    if hours.is_plain(stamp):
        no_expiry_has_a_time = not at_open.any() and (is_plain | expiry.isna()).all()
        if no_expiry_has_a_time:
            return stamp, expiry
        stamp += CLOSE
    settlement_time = pd.TimedeltaIndex(np.where(at_open, hours.US_OPEN.to_numpy(), CLOSE.to_numpy()))
    return stamp, expiry.where(~is_plain, expiry + settlement_time)


def _settles_at_open(listing: Listing) -> Bools:
    if "am_settlement" in listing:
        return parse_each(listing.cells("am_settlement"), lambda cell: word(cell) in _AM_SETTLED, bool)
    return parse_each(listing.roots, symbols.settles_at_open, bool)
