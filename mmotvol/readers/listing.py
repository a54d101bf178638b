"""A table whose cells can be read: its decimal mark, its date order and its symbols are known."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.date_text import NEW_YORK
from mmotvol.market.errors import QuoteError
from mmotvol.readers import symbols
from mmotvol.readers.headers import QUOTES, Table, header_key
from mmotvol.readers.hours import ZONES, on_clock
from mmotvol.readers.settings import Settings
from mmotvol.readers.text.cells import Cells, decimal_marks, each, to_numbers, word
from mmotvol.readers.text.stamps import day_comes_first, month_expiry, to_stamp

_ZONED_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+(Z|[-+]\d\d:?\d\d)")
_NUMERIC = (*QUOTES, "strike", "maturity", "forward", "discount", "spot", "weight", "days", "expiry")


@dataclass(frozen=True)
class Listing:
    """``contracts`` has a row per option with what its symbol says, and ``venue`` is theirs."""

    table: Table
    contracts: pd.DataFrame
    venue: str
    marks: dict[str, str]
    dayfirst: bool | None

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, name: str) -> bool:
        return name in self.table.cells

    def take(self, rows: Bools) -> "Listing":
        """Only some rows."""
        return replace(self, table=self.table.take(rows), contracts=self.contracts[rows])

    def key(self, name: str) -> str:
        """The bare header of a column; empty if there is none."""
        return header_key(self.table.headers.get(name, ""))

    def cells(self, name: str) -> Cells:
        """A column's cells; blanks if there is none."""
        return self.table.cells[name] if name in self else np.full(len(self), "", object)

    def decimal(self, name: str) -> str:
        """A column's decimal mark; that of the quotes for anything else."""
        return self.marks.get(name) or next(iter(self.marks.values()), ".")

    def numbers(self, name: str) -> Floats:
        """A column's numbers; NaN where there is none."""
        return to_numbers(self.cells(name), self.decimal(name))[0]

    def stamps(self, name: str, zone: Any = None) -> pd.DatetimeIndex:
        """A column's moments on the exchange's clock, or else on the clock of ``zone``."""

        zone = ZONES.get(self.venue, zone)
        if name == "last_trade" and zone is not None and all(map(_is_zoned_iso, self.cells(name))):
            # Every row has its own, which is too many to parse one by one.
            stamps = pd.DatetimeIndex(
                pd.to_datetime(pd.Series(self.cells(name)), utc=True, format="ISO8601", errors="coerce")
            )
            return stamps.tz_convert(zone).tz_localize(None).floor("s").as_unit("us")

        # yfinance's times are in UTC, also where a spreadsheet has lost the zone.
        in_utc = name == "last_trade" and self.key("symbol") == "contractsymbol"

        def parse(cell: Any) -> pd.Timestamp | None:
            stamp = (month_expiry(cell) if name == "expiry" else None) or to_stamp(cell, self.dayfirst)
            if stamp is not None and in_utc and stamp.tz is None:
                stamp = stamp.tz_localize("UTC")
            return None if stamp is None else on_clock(stamp, zone)

        try:
            return pd.DatetimeIndex(each(self.cells(name), parse)).as_unit("us")
        except QuoteError as error:
            raise QuoteError(f"Column {self.table.headers[name]!r}: {error}") from None

    @property
    def is_optionmetrics(self) -> bool:
        """Whether the headers are those of OptionMetrics' option price file."""
        return self.key("strike") == "strikeprice" and self.key("option_type") == "cpflag"


def open_listing(table: Table, settings: Settings) -> Listing:
    """Work out how the table is written, and keep the rows of one underlying."""
    table = Table({k: v for k, v in table.cells.items() if _has_values(k, v)}, table.headers, table.title,
                  table.unlabelled_sides)  # fmt: skip
    blank = np.full(len(table), "", object)
    codes, names = pd.factorize(table.cells.get("symbol", blank))
    contracts = pd.DataFrame([*map(symbols.parse_symbol, names), symbols.Contract()]).iloc[codes]
    venue = max(contracts["venue"].unique())
    # A column headed "symbol" often holds just the ticker.
    named = [name for name in ("root", "symbol", "underlying") if name in table.cells]
    if not venue and (tickers := next((n for n in named if _holds_tickers(table.cells[n])), None)):
        contracts = contracts.assign(root=each(table.cells[tickers], symbols.ticker))
        venue = "us" if any(map(symbols.is_index, contracts["root"].unique())) else ""
    dated = [
        table.cells[name]
        for name in ("expiry", "maturity", "valuation_date", "last_trade")
        if name in table.cells
    ]
    dayfirst = settings.dayfirst
    if dayfirst is None:
        dayfirst = day_comes_first(cell for cells in dated for cell in pd.unique(cells))
    numeric = {name: table.cells[name] for name in _NUMERIC if name in table.cells}
    marks = dict.fromkeys(numeric, settings.decimal) if settings.decimal else decimal_marks(numeric)
    listing = Listing(table, contracts, venue, marks, dayfirst)
    us_headers = (
        listing.key("valuation_date") == "quotereadtime" or listing.key("last_trade") == "lasttradedate"
    )
    if not venue and (us_headers or listing.is_optionmetrics):
        listing = replace(listing, venue="us")
    return _one_underlying(listing, settings.underlying)


def zone_of(stamp: pd.Timestamp | None, listing: Listing) -> Any:
    """The clock that the file's moments are put on."""
    if listing.key("valuation_date") == "quoteunixtime":
        return NEW_YORK
    return ZONES.get(listing.venue, None if stamp is None else stamp.tz)


def _is_zoned_iso(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell or _ZONED_ISO.fullmatch(cell) is not None
    return getattr(cell, "tzinfo", None) is not None or pd.isna(cell)


def _has_values(name: str, cells: Cells) -> bool:
    return name in ("strike", "symbol") or any(word(cell) for cell in cells)


def _holds_tickers(cells: Cells) -> bool:
    names = pd.unique(cells)
    return len(names) <= max(2, len(cells) / 2) and not any(
        isinstance(name, float) and name % 1 > 0 for name in names
    )


def _one_underlying(listing: Listing, wanted: str | None) -> Listing:
    roots = listing.contracts["root"].to_numpy(object)
    names = each(roots, symbols.underlying_of)
    if "underlying" in listing and np.isnan(listing.numbers("underlying")).all():
        names = each(listing.cells("underlying"), lambda cell: symbols.underlying_of(symbols.ticker(cell)))
    present = sorted(
        set(names[np.isfinite(listing.numbers("strike")) | (listing.contracts["side"] != 0)]) - {""}
    )
    if wanted is None:
        if len(present) > 1:
            raise QuoteError(
                f"The file has {len(present)} underlyings: {', '.join(present[:10])}. "
                f"Choose one, as in underlying={present[0]!r}."
            )
        return listing
    chosen = (names == symbols.ticker(wanted)) | (roots == symbols.ticker(wanted))
    if present and not chosen.any():
        raise QuoteError(f"underlying={wanted!r} is not in the file, which has {', '.join(present[:10])}.")
    return listing.take(chosen) if present else listing
