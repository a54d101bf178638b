"""When a listing was quoted, and when its options expire."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.date_text import hour_of_day
from mmotvol.market.dates import CLOSE, YEAR
from mmotvol.market.errors import QuoteError, QuoteWarning
from mmotvol.readers import hours, symbols
from mmotvol.readers.headers import snapshot_time
from mmotvol.readers.listing import Listing, zone_of
from mmotvol.readers.settings import Settings
from mmotvol.readers.text.cells import each, to_number, word
from mmotvol.readers.text.stamps import month_expiry, tenor_years, to_stamp
from mmotvol.readers.title import title_stamp

_PER_YEAR = {"years": 1, "months": 12, "days": 365}


def one_snapshot(listing: Listing, given: pd.Timestamp | None) -> tuple[Listing, pd.Timestamp | None, Any]:
    """The rows of one moment, that moment as the file or the caller states it, and the clock it is on."""
    first = next((to_stamp(c, listing.dayfirst) for c in listing.cells("valuation_date") if word(c)), None)
    zone = zone_of(first or given, listing)
    stamps = listing.stamps("valuation_date", zone) + _times_of_day(listing, first)
    given = None if given is None else hours.on_clock(given, zone)
    if given is not None and _several_snapshots(listing, stamps):
        chosen = (stamps.normalize() if hours.is_plain(given) else stamps.floor("min")) == given.floor("min")
        if not chosen.any() and all(map(hours.is_plain, stamps.dropna().unique())):
            chosen = stamps == given.normalize()
        if chosen.any():
            listing = listing.take(chosen)
            stamps = stamps[chosen]
    if _several_snapshots(listing, stamps):
        raise QuoteError(
            f"Column {listing.table.headers['valuation_date']!r} holds {stamps.nunique()} snapshots, from "
            f"{stamps.min()} to {stamps.max()}. Choose one of them with valuation_date."
        )
    own = stamps.max() if stamps.notna().any() else None
    if own is None:
        try:
            own = title_stamp(listing.table.title, listing.dayfirst)
        except QuoteError:
            if given is None:
                raise
        zone = zone_of(own or given, listing)
        own = None if own is None else hours.on_clock(own, zone)
    stamp = given if own is None or given not in (None, own.normalize()) else own
    clock = snapshot_time(listing.table.headers.get("bid", ""))
    if stamp is not None and clock and hours.is_plain(stamp):
        stamp += pd.Timedelta(hours=int(clock[:2]), minutes=int(clock[2:]))
    return listing, stamp, zone


def time_columns(
    listing: Listing, stamp: pd.Timestamp | None, zone: Any, settings: Settings
) -> dict[str, Any]:
    """``maturity``, and ``expiry`` and ``valuation_date`` where they are known."""
    dated = next((name for name in ("expiry", "maturity") if _holds_dates(listing, name)), None)
    counted = next(
        (n for n in ("maturity", "expiry", "days") if n in listing and not _holds_dates(listing, n)), None
    )
    expiry = pd.DatetimeIndex(listing.contracts["expiry"]).as_unit("us")
    has_dates = dated is not None or expiry.notna().any()
    in_schema = counted == "maturity" and listing.key("maturity") == "maturity"
    if counted and (in_schema or not has_dates or (stamp is None and "last_trade" not in listing)):
        columns: dict[str, Any] = {"maturity": _counted_years(listing, counted, settings.maturity_unit)}
        return columns if stamp is None else columns | {"valuation_date": stamp}
    if not has_dates:
        raise QuoteError(
            "The file has no expiry column and no contract symbols. Pass columns={'expiry': HEADER}."
        )
    if dated and np.mean(expiry.isna()) > 0.5:
        expiry = listing.stamps(dated, zone)
    elif dated and expiry.isna().any():
        missing = np.asarray(expiry.isna())
        values = expiry.to_numpy(copy=True)
        values[missing] = listing.take(missing).stamps(dated, zone).to_numpy()
        expiry = pd.DatetimeIndex(values)
    stamp = _date_by_last_trade(listing, zone) if stamp is None else stamp
    if listing.venue == "us":
        stamp = hours.last_us_quote(stamp)
        days = {day: hours.us_expiry_day(day) for day in expiry.dropna().unique()}
        expiry = pd.DatetimeIndex(expiry.map(days))
    elif (
        not listing.venue
        and settings.valuation_date is None
        and listing.key("valuation_date") != "valuationdate"
    ):
        stamp = stamp if (expiry.day_of_week >= 5).any() else hours.last_weekday_quote(stamp)
    stamp, expiry = _with_hours(listing, stamp, expiry)
    maturity = np.maximum((expiry - stamp).total_seconds().to_numpy() / YEAR.total_seconds(), 0.0)
    return {"maturity": maturity, "expiry": expiry, "valuation_date": stamp}


def years_from_numbers(values: Floats, header: str, unit: str | None) -> Floats:
    """Years from a count of years, months or days, as the caller, the header or the values show."""
    unit = unit or next((name for name in _PER_YEAR if name[:-1] in word(header)), None)
    known = values[np.isfinite(values)]
    longest = known.max(initial=0)
    whole = (known % 1 == 0).all()
    if unit is None and (
        longest > 120 or (whole and longest > 50 and (known % 3 != 0).sum() > len(known) / 2)
    ):
        unit = "days"
    if unit is None and (longest > 50 or (whole and longest > (10 if "maturity" in word(header) else 0))):
        raise QuoteError(
            f"Column {header!r} runs up to {longest:g}, which could be days, months or years. "
            "Pass maturity_unit='days', 'months' or 'years'."
        )
    return values / _PER_YEAR[unit or "years"]


def _counted_years(listing: Listing, name: str, unit: str | None) -> Floats:
    tenors = each(listing.cells(name), tenor_years, float)
    if np.isfinite(tenors).any():
        return tenors
    values = listing.numbers(name)
    header = listing.table.headers[name]
    if np.isnan(values).all():
        raise QuoteError(
            f"Column {header!r} holds neither dates, tenors nor numbers: {listing.cells(name)[0]!r}. "
            "Write expiries as YYYY-MM-DD."
        )
    return years_from_numbers(values, header, unit or ("days" if name == "days" else None))


def _holds_dates(listing: Listing, name: str) -> bool:
    cells = [cell for cell in pd.unique(listing.cells(name))[:50] if word(cell)]
    dates = sum(_is_date(cell, listing.decimal(name)) for cell in cells)
    return dates > 0 and dates >= len(cells) / 2


def _is_date(cell: Any, decimal: str) -> bool:
    try:
        return (
            not to_number(cell, decimal) < 20_000 and (month_expiry(cell) or to_stamp(cell, None)) is not None
        )
    except QuoteError:
        return True  # a date, though its order is open


def _times_of_day(listing: Listing, first: pd.Timestamp | None) -> pd.TimedeltaIndex:
    """A separate column of times, as HH:MM or as decimal hours, beside plain dates."""

    def seconds(cell: Any) -> float:
        if clock := re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?\S*\s*(?:([ap])m)?", word(cell)):
            hour = hour_of_day(int(clock[1]), clock[4])
            return 3600 * hour + 60 * int(clock[2]) + int(clock[3] or 0)
        hour_count = to_number(cell, listing.decimal("quote_time"))
        return (
            round(3600 * hour_count) if listing.key("quote_time").endswith("hours") and hour_count > 0 else 0
        )

    plain = first is not None and hours.is_plain(first)
    return pd.to_timedelta(each(listing.cells("quote_time"), seconds, float) * plain, unit="s")


def _several_snapshots(listing: Listing, stamps: pd.DatetimeIndex) -> bool:
    """Rows may carry their own times; it is several snapshots if days differ or contracts recur."""
    if stamps.nunique() < 2:
        return False
    if stamps.normalize().nunique() > 1 and stamps.max() - stamps.min() > pd.Timedelta(hours=1):
        return True
    names = [
        n for n in ("symbol", "root", "expiry", "maturity", "days", "strike", "option_type") if n in listing
    ]
    rows = pd.DataFrame({name: listing.cells(name) for name in names}).assign(stamp=stamps.floor("min"))
    return bool(rows.drop_duplicates().duplicated(names).mean() > 0.1)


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
    plain = expiry == expiry.normalize()
    if listing.venue == "deribit":
        return stamp, expiry.where(~plain, expiry + hours.DERIBIT_EXPIRY)
    morning = each(listing.contracts["root"].to_numpy(object), symbols.settles_at_open, bool)
    if "am_settlement" in listing:
        morning = each(
            listing.cells("am_settlement"), lambda cell: word(cell) in ("1", "1.0", "true", "am"), bool
        )
    if hours.is_plain(stamp):
        if not morning.any() and (plain | expiry.isna()).all():
            return stamp, expiry
        stamp += CLOSE
    settlement = pd.TimedeltaIndex(np.where(morning, hours.OPEN.to_numpy(), CLOSE.to_numpy()))
    return stamp, expiry.where(~plain, expiry + settlement)
