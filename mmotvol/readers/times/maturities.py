"""The columns of time in the quote schema, from a listing's dates or from its counts."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.dates import YEAR, is_plain, warn_of_close_abroad, warn_of_missing_zone
from mmotvol.market.errors import QuoteError, QuoteWarning
from mmotvol.market.zones import in_zone
from mmotvol.readers.listing import Listing
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import parse_each, to_number, word
from mmotvol.readers.text.stamps import FIRST_SERIAL_DAY, month_expiry, to_stamp
from mmotvol.readers.times.counts import counted_years
from mmotvol.readers.times.settlement import settled_times
from mmotvol.readers.times.snapshot import Snapshot

_SAMPLED_CELLS = 50
"""Distinct cells that tell dates from numbers: they outvote a few spoilt ones, and parsing all is slow."""


def time_columns(snapshot: Snapshot, options: ReadOptions) -> dict[str, Any]:
    """``maturity``, and ``expiry`` and ``valuation_date`` where they are known."""
    listing = snapshot.listing
    dated = [
        name for name in ("expiry", "maturity", "days") if name in listing and _holds_dates(listing, name)
    ]
    date_column = next((name for name in ("expiry", "maturity") if name in dated), None)
    counted = [name for name in ("maturity", "expiry", "days") if name in listing and name not in dated]
    count_column = next(iter(counted), None)
    has_dates = date_column is not None or listing.symbol_expiries.notna().any()
    has_valuation_date = snapshot.stamp is not None or "last_trade" in listing
    in_schema = count_column == "maturity" and listing.has_schema_header("maturity")
    prefers_dates = has_dates and has_valuation_date and not in_schema

    if count_column is not None and not prefers_dates:
        columns: dict[str, Any] = {"maturity": counted_years(listing, count_column, options.maturity_unit)}
        if snapshot.stamp is not None:
            columns["valuation_date"] = snapshot.stamp
        return columns
    if not has_dates:
        raise QuoteError(
            "The file has no expiry column and no contract symbols. Pass columns={'expiry': HEADER}."
        )
    return _columns_from_dates(snapshot, date_column, options)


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


def _columns_from_dates(snapshot: Snapshot, date_column: str | None, options: ReadOptions) -> dict[str, Any]:
    listing = snapshot.listing
    expiry, is_month = _expiry_dates(listing, date_column, snapshot.zone)
    if snapshot.stamp is None:
        traded = _date_by_last_trade(listing, snapshot.zone)
        snapshot = snapshot._replace(stamp=traded, is_timed=not is_plain(traded))
    elif listing.exchange is None and snapshot.is_timed and snapshot.zone is not None:
        _warn_of_unknown_clock(snapshot, expiry, date_column, options.valuation_date)
    stamp, expiry, in_whole_days = settled_times(snapshot, expiry, is_month)
    years = _years_between(stamp, expiry, zone=None if in_whole_days else snapshot.zone)
    return {"maturity": np.maximum(years, 0.0), "expiry": expiry, "valuation_date": stamp}


def _years_between(stamp: pd.Timestamp, expiry: pd.DatetimeIndex, zone: Any) -> Floats:
    """With a zone, the hours are those that really pass, also across a change of its clock."""
    if zone is not None:
        stamp = in_zone(stamp, zone)
        expiry = in_zone(expiry, zone)
    return (expiry - stamp.as_unit("us")).total_seconds().to_numpy() / YEAR.total_seconds()


def _expiry_dates(listing: Listing, date_column: str | None, zone: Any) -> tuple[pd.DatetimeIndex, Bools]:
    """The symbols' dates, with the column's in their gaps; the column's alone if most symbols have none.

    The mask tells the dates that the file gives only as a month.
    """
    dates = listing.symbol_expiries.to_numpy(copy=True)
    is_month = np.zeros(len(listing), bool)
    by_column = np.isnat(dates)
    if date_column is not None and by_column.any():
        by_column |= by_column.mean() > 0.5
        rows = listing.take(by_column)
        dates[by_column] = rows.stamps(date_column, zone).to_numpy()
        is_month[by_column] = parse_each(rows.cells(date_column), lambda cell: bool(month_expiry(cell)), bool)
    return pd.DatetimeIndex(dates), is_month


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


def _warn_of_unknown_clock(
    snapshot: Snapshot, expiry: pd.DatetimeIndex, date_column: str | None, given: pd.Timestamp | None
) -> None:
    """Without an exchange, a zone that one side names has to serve for the other too."""
    assert snapshot.stamp is not None
    stamp = in_zone(snapshot.stamp, snapshot.zone)
    if (expiry == expiry.normalize()).any():
        warn_of_close_abroad(stamp)
        return
    valuation = given or snapshot.listing.first_stamp("valuation_date")
    written = [valuation, snapshot.listing.first_stamp(date_column or "expiry")]
    if any(moment is not None and moment.tz is None and not is_plain(moment) for moment in written):
        warn_of_missing_zone(stamp)
