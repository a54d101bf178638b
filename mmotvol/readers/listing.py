"""A table whose cells can be read: its decimal mark, its date order, its symbols and its venue are known."""

import contextlib
import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.dates.calendars import US, Exchange
from mmotvol.market.dates.text import YEAR_LAST
from mmotvol.market.dates.years import is_plain
from mmotvol.market.dates.zones import Zone, in_zone, on_clock, zone_in
from mmotvol.market.errors import QuoteError
from mmotvol.readers import underlyings
from mmotvol.readers.layouts.table import Table
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import Cells, blanks, decimal_marks, parse_each, sample, to_numbers, word
from mmotvol.readers.text.meanings import QUOTES, TIMES, header_key
from mmotvol.readers.text.stamps import day_comes_first, month_expiry, to_stamp
from mmotvol.readers.text.symbols import Symbol, parse_symbols
from mmotvol.readers.venues import find_venue

_ZONED_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+(Z|[-+]\d\d:?\d\d)|NaT|nan|None|")
_NUMBER_COLUMNS = (
    *QUOTES,
    *TIMES,
    "strike",
    "forward",
    "discount",
    "spot",
    "weight",
    "rate",
    "dividend_yield",
)
_DATE_COLUMNS = ("expiry", "maturity", "valuation_date", "last_trade")

_MIN_ROWS_PER_TICKER = 2
"""Tickers repeat down a column, while the identifiers of options are all different."""
_FEW_TICKERS = 2
"""This many names pass in any file: one of two or three rows is too short for them to repeat."""
_SHOWN_UNDERLYINGS = 10
"""Enough for an error to show how the file spells them."""


@dataclass(frozen=True)
class Listing:
    """A table, and how it is written.

    ``symbols`` has a row per option, with the fields of ``Symbol``. ``decimal_marks`` has
    the mark of each column of numbers. ``underlying`` is empty, and ``exchange`` and ``index`` are None,
    unless the table shows them.
    """

    table: Table
    symbols: pd.DataFrame
    decimal_marks: dict[str, str]
    dayfirst: bool | None
    underlying: str = ""
    exchange: Exchange | None = None
    index: underlyings.Index | None = None

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, name: str) -> bool:
        return name in self.table.cells

    @cached_property
    def roots(self) -> Cells:
        return self.symbols["root"].to_numpy(object)

    @cached_property
    def tickers(self) -> Cells:
        return _tickers(self)

    @property
    def written_symbols(self) -> Cells | None:
        """If each row has its own."""
        if "symbol" not in self or _shared_by_both_sides(self.table, self.cells("symbol")):
            return None
        return self.cells("symbol")

    @property
    def written_strikes(self) -> Floats:
        """The strike column. Symbols fill its blanks if their scale is known, or if it is all blank."""
        written = self.numbers("strike")
        may_fill = ~self.symbols["open_scale"].to_numpy(bool) | np.isnan(written).all()
        return np.where(np.isnan(written) & may_fill, self.symbols["strike"], written)

    @cached_property
    def symbol_expiries(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.symbols["expiry"]).as_unit("us")

    @property
    def has_expiries(self) -> bool:
        return bool(self.symbol_expiries.notna().any()) or any(name in self for name in TIMES)

    @property
    def is_on_volatility(self) -> bool:
        return self.index is not None and self.index.is_volatility

    @property
    def is_adjusted(self) -> Bools:
        """The rows whose root gained a digit when a split or a merger changed what they deliver."""
        roots = set(self.roots)

        def has_gained_a_digit(root: str) -> bool:
            plain = underlyings.unadjusted(root)
            return plain != root and (self.exchange == US or plain in roots)

        return parse_each(self.roots, has_gained_a_digit, bool)

    def take(self, rows: Bools) -> "Listing":
        return replace(self, table=self.table.take(rows), symbols=self.symbols[rows])

    def key(self, name: str) -> str:
        """The bare header of a column; empty if there is none."""
        return header_key(self.table.headers.get(name, ""))

    def has_schema_header(self, name: str) -> bool:
        """Whether the file calls a column what the quote schema calls it."""
        return self.key(name) == header_key(name)

    def cells(self, name: str) -> Cells:
        """A column's cells; blanks if there is no such column."""
        return self.table.cells[name] if name in self else blanks(len(self))

    def decimal(self, name: str) -> str:
        """A column's decimal mark; that of the quotes for anything else."""
        return self.decimal_marks.get(name) or next(iter(self.decimal_marks.values()), ".")

    def numbers(self, name: str) -> Floats:
        """A column's numbers; NaN where there is none."""
        if name not in self:
            return np.full(len(self), np.nan)
        return self._parse(name)[0].copy()

    def unreadable(self, name: str) -> Bools:
        """Where a column holds neither a number nor a blank."""
        return self._parse(name)[1]

    def _parse(self, name: str) -> tuple[Floats, Bools]:
        if name not in self._parsed:
            self._parsed[name] = to_numbers(self.cells(name), self.decimal(name))
        return self._parsed[name]

    @cached_property
    def _parsed(self) -> dict[str, tuple[Floats, Bools]]:
        return {}

    def first_stamp(self, name: str) -> pd.Timestamp | None:
        """A column's first moment as it is written, with its zone if it has one."""
        return next(
            filter(None, (self._stamp(name, cell) for cell in sample(pd.unique(self.cells(name))))), None
        )

    def stamps(self, name: str, zone: Zone = None) -> pd.DatetimeIndex:
        """A column's moments on the clock of ``zone``."""
        if name not in self:
            return pd.DatetimeIndex(np.full(len(self), "NaT", "datetime64[us]"))
        cells = self.cells(name)
        # Every row has its own last trade, which is too many to parse one by one.
        if name == "last_trade" and zone is not None and all(map(_ZONED_ISO.fullmatch, map(str, cells))):
            utc = pd.to_datetime(pd.Index(cells), utc=True, format="ISO8601", errors="coerce")
            return utc.tz_convert(zone).tz_localize(None).floor("s").as_unit("us")

        def parse(cell: object) -> pd.Timestamp | None:
            stamp = self._stamp(name, cell)
            return None if stamp is None else wall_time(stamp, zone)

        return pd.DatetimeIndex(parse_each(cells, parse), dtype="datetime64[us]")

    def _stamp(self, name: str, cell: object) -> pd.Timestamp | None:
        if name in ("expiry", "maturity") and (third_friday := month_expiry(cell)):
            return third_friday
        try:
            stamp = to_stamp(cell, self.dayfirst)
        except QuoteError as error:
            raise QuoteError(f"Column {self.table.headers[name]!r}: {error}") from None
        if stamp is None or stamp.tz is not None:
            return stamp
        # yfinance's times are in UTC, also where a spreadsheet has lost the zone.
        in_utc = name == "last_trade" and self.key("symbol") == "contractsymbol"
        zone = "UTC" if in_utc else zone_in(self.table.headers[name])
        return stamp if zone is None else in_zone(stamp, zone)


def open_listing(table: Table, options: ReadOptions) -> Listing:
    """Work out how the table is written."""
    filled = {name: cells for name, cells in table.cells.items() if any(map(word, cells))}
    table = replace(table, cells=filled or {"strike": blanks(len(table))})
    numbers = {name: filled[name] for name in _NUMBER_COLUMNS if name in filled}
    return Listing(
        table=table,
        symbols=_parsed_symbols(table, options.symbol_pattern),
        decimal_marks=dict.fromkeys(numbers, options.decimal) if options.decimal else decimal_marks(numbers),
        dayfirst=_day_comes_first(table) if options.dayfirst is None else options.dayfirst,
    )


def of_one_underlying(listing: Listing, options: ReadOptions) -> Listing:
    """Keep its rows, and find where it is listed."""
    listing = _one_underlying(listing, options.underlying)
    exchange, index = find_venue(listing.table, listing.symbols, listing.written_strikes, options.exchange)
    return replace(listing, exchange=exchange, index=index)


def wall_time(stamp: pd.Timestamp, zone: Zone) -> pd.Timestamp:
    """A file's stamp on the zone's clock. Midnight with a zone is how feeds write a plain date."""
    return on_clock(stamp, None if is_plain(stamp) else zone)


def _parsed_symbols(table: Table, pattern: re.Pattern[str] | None) -> pd.DataFrame:
    """What the symbols say; without symbols, only the roots, from a column of tickers."""
    symbols = pd.DataFrame([Symbol()]).iloc[np.zeros(len(table), int)]
    if "symbol" in table.cells:
        symbols = parse_symbols(table.cells["symbol"], pattern)
        if _shared_by_both_sides(table, table.cells["symbol"]):
            symbols = symbols.assign(side=0.0)
        if (symbols["root"] != "").any():
            return symbols
    for name in ("root", "ticker", "underlying"):
        if name in table.cells and _holds_tickers(table.cells[name]):
            return symbols.assign(root=parse_each(table.cells[name], underlyings.ticker))
    return symbols


def _shared_by_both_sides(table: Table, symbol_cells: Cells) -> bool:
    """Whether a call and a put that lay side by side were given the same symbol, which fits only one."""
    if "option_type" not in table.cells or len(table) % 2:
        return False
    types = table.cells["option_type"]
    codes, _ = pd.factorize(symbol_cells)
    return bool((codes[::2] == codes[1::2]).all() and (types[::2] != types[1::2]).all())


def _holds_tickers(cells: Cells) -> bool:
    names = pd.unique(cells)
    if len(names) > max(_FEW_TICKERS, len(cells) / _MIN_ROWS_PER_TICKER):
        return False
    holds_prices = any(isinstance(name, float) and name % 1 > 0 for name in names)
    return not holds_prices


def _day_comes_first(table: Table) -> bool | None:
    """Whether dates are day first, by the columns that are read, or else by the others if those agree."""
    read = (sample(pd.unique(table.cells[name])) for name in _DATE_COLUMNS if name in table.cells)
    found = day_comes_first(chain.from_iterable(read))
    others = map(str, chain.from_iterable(map(sample, table.unread.values())))
    with contextlib.suppress(QuoteError):
        return day_comes_first(filter(YEAR_LAST.match, others)) if found is None else found
    return None


def underlyings_in(listing: Listing) -> list[str]:
    return sorted(set(listing.tickers[np.isfinite(listing.written_strikes)]) - {""})


def _one_underlying(listing: Listing, wanted: str | None) -> Listing:
    present = underlyings_in(listing)
    shown = ", ".join(present[:_SHOWN_UNDERLYINGS])
    if wanted is None and len(present) > 1:
        raise QuoteError(
            f"The file has {len(present)} underlyings: {shown}. Choose one, as in underlying={present[0]!r}."
        )
    if wanted is None or not present:
        return replace(listing, underlying=present[0] if present else underlyings.underlying_named(wanted))
    ticker = underlyings.ticker(wanted)
    chosen = (listing.tickers == ticker) | (listing.roots == ticker)
    if not chosen.any():  # an index's other name, such as GSPC
        chosen = parse_each(listing.cells("underlying"), underlyings.ticker) == ticker
    if not chosen.any():
        raise QuoteError(f"underlying={wanted!r} is not in the file, which has {shown}.")
    return replace(listing.take(chosen), underlying=listing.tickers[chosen][0])


def _tickers(listing: Listing) -> Cells:
    """Each row's underlying: by its own column, unless that holds numbers, and otherwise by its root."""
    if "underlying" in listing and np.isnan(listing.numbers("underlying")).all():
        names = parse_each(listing.cells("underlying"), underlyings.ticker)
    else:
        names = listing.roots
    present = set(names)
    has_us_symbols = (listing.symbols["venue"] == "us").any()

    def ticker_of(name: str) -> str:
        """SPXW gives SPX, and the adjusted AAPL1 gives AAPL. PETR3 and PETR4 stay two shares."""
        if index := underlyings.index_of(name):
            return index.ticker
        plain = underlyings.unadjusted(name)
        return plain if has_us_symbols or plain in present or underlyings.is_us_share(plain) else name

    return parse_each(names, ticker_of)
