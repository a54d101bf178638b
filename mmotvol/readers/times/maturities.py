"""The columns of time in the quote schema, from a listing's dates or from its counts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.dates.years import YEAR, is_plain, warn_of_close_abroad, warn_of_missing_zone
from mmotvol.market.dates.zones import Zone, in_zone
from mmotvol.market.errors import QuoteError, warn
from mmotvol.readers.listing import Listing
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import parse_each, sample, to_number, word
from mmotvol.readers.text.meanings import TIMES
from mmotvol.readers.text.stamps import FIRST_SERIAL_DAY, is_date, month_expiry
from mmotvol.readers.times.counts import counted_years
from mmotvol.readers.times.names import quoted_on
from mmotvol.readers.times.settlement import settled_times
from mmotvol.readers.times.snapshot import Snapshot

_DAYS_APART = 1.5
"""A count of days may differ from the dates by this: vendors count today or not, and round the hours."""
_TRADING_SHARE = 255 / 365
"""The usual share of days on which an exchange trades."""
_HOLIDAYS = 0.04
"""The relative change of that share with a country's holidays, and with whether a vendor counts them."""
_SHOWN_EXPIRIES = 10
"""Enough for an error to show what the file has."""


def time_columns(snapshot: Snapshot, options: ReadOptions) -> dict[str, Any]:
    """``maturity``, and ``expiry`` and ``valuation_date`` where they are known. Dates win over counts."""
    listing = snapshot.listing
    date_column, count_column = _time_headers(listing)
    has_dates = date_column is not None or listing.symbol_expiries.notna().any()
    has_valuation_date = snapshot.stamp is not None or "last_trade" in listing
    in_schema = count_column == "maturity" and listing.has_schema_header("maturity")
    if count_column is not None and (in_schema or not (has_dates and has_valuation_date)):
        dated = {} if snapshot.stamp is None else {"valuation_date": snapshot.stamp}
        return {"maturity": counted_years(listing, count_column, options.maturity_unit), **dated}

    expiry, is_month = _expiry_dates(listing, date_column, snapshot.zone)
    if snapshot.stamp is None:
        traded = listing.stamps("last_trade", snapshot.zone).max()
        warn(
            f"The quotes have no valuation date, so they are dated by their latest trade, {traded}. "
            "Pass valuation_date to set it."
        )
        snapshot = snapshot._replace(stamp=traded, is_timed=not is_plain(traded))
    elif listing.exchange is None and snapshot.is_timed and snapshot.zone is not None:
        _warn_of_unknown_clock(snapshot, expiry, date_column, options.valuation_date)
    written: Any = snapshot.stamp
    stamp, expiry, in_whole_days = settled_times(snapshot, expiry, is_month)
    years = years_between(stamp, expiry, zone=None if in_whole_days else snapshot.zone)
    if count_column == "days" and options.valuation_date is None:
        _check_days(listing, 365 * years, since_close=(written.date() - stamp.date()).days)
    return {"maturity": np.maximum(years, 0.0), "expiry": expiry, "valuation_date": stamp}


def needs_valuation_date(listing: Listing) -> bool:
    """Whether the expiries are only dates, and no last trade can stand for the time of the quotes."""
    is_traded = "last_trade" in listing and any(map(is_date, sample(pd.unique(listing.cells("last_trade")))))
    return _time_headers(listing)[1] is None and not is_traded


def dated_by_name(listing: Listing, file_name: str) -> Listing:
    """A listing that cannot be read without a valuation date gets that of the file's name, if it has one."""
    if not needs_valuation_date(listing):
        return listing
    expiries, _ = _expiry_dates(listing, _time_headers(listing)[0], zone=None)
    stamp = quoted_on(file_name, expiries)
    if stamp is None:
        return listing
    return replace(listing, table=listing.table.with_column("valuation_date", stamp))


def _time_headers(listing: Listing) -> tuple[str | None, str | None]:
    """The best column of dates, and the best one of counts or tenors."""
    dated = []
    for name in TIMES:
        cells = list(filter(word, sample(pd.unique(listing.cells(name))))) if name in listing else []
        n_dates = sum(
            not to_number(cell, listing.decimal(name)) < FIRST_SERIAL_DAY and is_date(cell) for cell in cells
        )
        if n_dates > 0 and n_dates >= len(cells) / 2:
            dated.append(name)
    counted = (name for name in ("maturity", "expiry", "days") if name in listing and name not in dated)
    return next(iter(dated), None), next(counted, None)


def _check_days(listing: Listing, by_dates: Floats, since_close: float) -> None:
    """Refuse a column of days that contradicts the dates.

    It may count calendar or trading days, and from the close or from a later download.
    """
    counted = listing.numbers("days")
    too_many = counted > by_dates + _DAYS_APART
    too_few = counted < by_dates - since_close - _DAYS_APART
    too_few &= ~np.isclose(
        counted, _TRADING_SHARE * by_dates, rtol=_HOLIDAYS, atol=2 * _DAYS_APART + since_close
    )
    if (too_many | too_few).mean() > 0.5:
        row = np.argmax(too_many | too_few)
        raise QuoteError(
            f"Column {listing.table.headers['days']!r} says {counted[row]:g} days where the dates give "
            f"{by_dates[row]:.0f}. Pass valuation_date or dayfirst, or columns={{'days': None}}."
        )


def years_between(stamp: pd.Timestamp, expiry: pd.DatetimeIndex, zone: Zone) -> Floats:
    """Years to each expiry. With a zone they count the hours that really pass, across daylight saving."""
    if zone is not None:
        stamp = in_zone(stamp, zone)
        expiry = in_zone(expiry, zone)
    return (expiry - stamp.as_unit("us")).total_seconds().to_numpy() / YEAR.total_seconds()


def _expiry_dates(listing: Listing, date_column: str | None, zone: Zone) -> tuple[pd.DatetimeIndex, Bools]:
    """The symbols' dates, with the column's in their gaps; the column's alone if most symbols have none.

    The mask tells the dates that the file gives only as a month.
    """
    dates = listing.symbol_expiries.to_numpy(copy=True)
    is_month = listing.symbols["is_month"].to_numpy(bool, copy=True)
    by_column = np.isnat(dates) | is_month
    if date_column is not None and by_column.any():
        by_column |= by_column.mean() > 0.5
        rows = listing.take(by_column)
        dates[by_column] = rows.stamps(date_column, zone).to_numpy()
        is_month[by_column] = parse_each(rows.cells(date_column), lambda cell: bool(month_expiry(cell)), bool)
    return pd.DatetimeIndex(dates), is_month


def _warn_of_unknown_clock(
    snapshot: Snapshot, expiry: pd.DatetimeIndex, date_column: str | None, given: pd.Timestamp | None
) -> None:
    """Warn where the valuation date or the expiries must borrow the other's zone, or a 16:00 close."""
    assert snapshot.stamp is not None
    stamp = in_zone(snapshot.stamp, snapshot.zone)
    if (expiry == expiry.normalize()).any():
        warn_of_close_abroad(stamp)
        return
    valuation = given or snapshot.listing.first_stamp("valuation_date")
    written = [valuation, snapshot.listing.first_stamp(date_column or "expiry")]
    if any(moment is not None and moment.tz is None and not is_plain(moment) for moment in written):
        warn_of_missing_zone(stamp)


def of_one_expiry(quotes: pd.DataFrame, expiry: pd.Timestamp) -> pd.DataFrame:
    """The quotes that expire on the caller's day. A time tells the morning's from the afternoon's."""
    if "expiry" not in quotes:
        raise QuoteError("The file gives its own times to expiry, and not as dates. Leave out expiry.")
    days = quotes["expiry"].dt.date
    that_day = quotes[days == expiry.date()]
    if that_day.empty:
        shown = ", ".join(map(str, sorted(days.dropna().unique())[:_SHOWN_EXPIRIES]))
        more = " and later ones" if days.nunique() > _SHOWN_EXPIRIES else ""
        raise QuoteError(f"expiry={expiry.date().isoformat()!r} is not in the file, which has {shown}{more}.")
    chosen = that_day if is_plain(expiry) else that_day[that_day["expiry"] == expiry]
    if chosen.empty:
        times = " and ".join(sorted(that_day["expiry"].dt.strftime("%H:%M").unique()))
        raise QuoteError(
            f"The file's options of {expiry.date()} expire at {times}, on the exchange's clock. "
            "Pass expiry as a plain date, or with that time and no zone."
        )
    return chosen.reset_index(drop=True)
