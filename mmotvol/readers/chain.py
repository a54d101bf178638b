"""From a table of listed options to the quote schema.

A ``side`` is an option's type as a number: 1 for a call, -1 for a put and 0 where it is not known.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.calendars import CRYPTO
from mmotvol.market.errors import QuoteError, QuoteWarning
from mmotvol.market.quotes.schema import COLUMNS, PERCENT_VOL, are_on_futures
from mmotvol.readers.headers import Table
from mmotvol.readers.listing import Listing, open_listing
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.terms.coin import is_in_coin
from mmotvol.readers.terms.exercise import exercise_styles
from mmotvol.readers.terms.sides import sides
from mmotvol.readers.terms.strikes import strikes, unscaled_strikes
from mmotvol.readers.text.cells import Cells, parse_each, to_numbers, word
from mmotvol.readers.times.maturities import time_columns
from mmotvol.readers.times.settlement import warn_of_merged_roots
from mmotvol.readers.times.snapshot import one_snapshot
from mmotvol.readers.title import title_spot
from mmotvol.readers.vendors import deribit

_QUOTE_KINDS = (("bid", "ask"), ("price",), ("bid_vol", "ask_vol"), ("implied_vol",))
"""The columns of each kind of quote, the most telling first."""
_VOL_KINDS = _QUOTE_KINDS[2:]
_TYPE_OF_SIDE = np.array([None, "call", "put"], object)
"""Indexed by a side, so that -1 is the last."""

_MARKED_PERCENT_VOL = 1.0
"""Vols headed % are divided by 100 only above this median: a spreadsheet stores a cell of 20% as 0.2."""


def chain_quotes(table: Table, options: ReadOptions) -> pd.DataFrame:
    """One row per option. A row that cannot be used stays, so that the fit can give it a status."""
    snapshot = one_snapshot(open_listing(table, options), options.valuation_date)
    listing = snapshot.listing
    skip = _reasons_to_skip(listing)
    columns: dict[str, Any] = _quote_columns(listing, skip)
    series = _series(listing)
    columns |= _strike_and_type(listing, series, columns.get("ask", columns.get("price")), options)
    in_coin = is_in_coin(listing, pd.DataFrame(columns).assign(series=series))
    if in_coin and listing.exchange is None:
        snapshot = one_snapshot(replace(listing, exchange=CRYPTO), options.valuation_date)
        listing = snapshot.listing
    columns |= time_columns(snapshot, options)
    columns |= _optional_columns(listing, snapshot.zone)
    if listing.exchange is not None and listing.exchange != CRYPTO:
        columns["exchange"] = listing.exchange.calendar
    if _is_on_futures(listing):
        columns["on_future"] = True
    if skip.any():
        columns["skip"] = skip

    quotes = pd.DataFrame(columns)
    if listing.exchange == CRYPTO:
        quotes = deribit.in_dollars(quotes, in_coin=in_coin, index_price=listing.numbers("index_price"))
    spot = options.spot or _spot(listing, quotes)
    if spot is not None:
        quotes["spot"] = float(spot)
    elif "spot" in quotes:
        del quotes["spot"]
    exercise = options.exercise or exercise_styles(listing, quotes, spot)
    if exercise is not None:
        quotes["exercise"] = exercise
    warn_of_merged_roots(listing, quotes)
    if options.expiry is None:
        _warn_of_volatility_index(listing, quotes)
    return quotes[[name for name in COLUMNS if name in quotes]]


def _reasons_to_skip(listing: Listing) -> Cells:
    """The file's own reasons, and adjusted contracts unless there are no others."""
    skip = parse_each(listing.cells("skip"), word)
    adjusted = listing.is_adjusted
    if not adjusted.all():
        skip[adjusted] = "adjusted contract"
    return skip


def _is_on_futures(listing: Listing) -> bool:
    """By the file's own column. An option on a volatility index is on the future of its expiry."""
    if "on_future" in listing:
        return are_on_futures(pd.DataFrame({"on_future": listing.cells("on_future")}))
    return listing.index is not None and listing.index.is_volatility


def _series(listing: Listing) -> Floats:
    """A number for each root and expiry. It stands in for the maturity while the exchange is in doubt."""
    terms: list[Any] = [listing.cells(name) for name in ("expiry", "maturity", "days") if name in listing]
    series = np.zeros(len(listing), int)
    terms += [listing.contracts["root"], listing.symbol_expiries]
    for term in terms:
        codes, distinct = pd.factorize(term)  # A missing value has the code -1.
        series, _ = pd.factorize(series * (len(distinct) + 1) + codes)
    return series.astype(float)


def _quote_columns(listing: Listing, skip: Cells) -> dict[str, Floats]:
    """The quotes as numbers. A row that has text in place of one is marked in ``skip``."""
    columns = {}
    for name in _quotes_to_read(listing):
        cells = listing.cells(name)
        values, unreadable = to_numbers(cells, listing.decimal(name))
        # One bad cell is a bad row, however short the file; mostly bad cells are a wrong column.
        if unreadable.sum() > max(1, np.isfinite(values).sum()):
            raise QuoteError(
                f"Column {listing.table.headers[name]!r} does not hold numbers: "
                f"{cells[unreadable][0]!r}. Pass decimal, or name the right column in columns."
            )
        skip[unreadable] = "unreadable"
        columns[name] = values
    for kind in _VOL_KINDS:
        if kind[0] in columns:
            columns |= _decimal_vols(listing, {name: columns[name] for name in kind})
    return columns


def _quotes_to_read(listing: Listing) -> list[str]:
    """The best kind of quote in the file; a last price or a vendor's vol beside a spread is left out.

    A file that is already in the quote schema keeps every kind that it names as the schema does.
    """
    kinds = [kind for kind in _QUOTE_KINDS if all(name in listing for name in kind)]
    half_a_spread = ("bid" in listing.table.headers) != ("ask" in listing.table.headers)
    if not kinds or half_a_spread:
        raise QuoteError(
            "The file needs both a bid and an ask column with values, or prices, or implied vols. "
            "Name them, as in columns={'bid': HEADER, 'ask': HEADER} or columns={'price': HEADER}."
        )
    best, *lesser = kinds
    names = list(best)
    if listing.has_schema_header("maturity"):
        names += [name for kind in lesser if all(map(listing.has_schema_header, kind)) for name in kind]
    return names


def _decimal_vols(listing: Listing, vols: dict[str, Floats]) -> dict[str, Floats]:
    """Vols as decimals. A cell with a percent sign means it; the others of a bid and an ask share a unit."""
    signed = {name: parse_each(listing.cells(name), _ends_in_percent, bool) for name in vols}
    bare = np.concatenate([vols[name][~signed[name]] for name in vols])
    bare = bare[bare > 0]
    is_marked = any("%" in listing.table.headers[name] or signed[name].any() for name in vols)
    largest_decimal = _MARKED_PERCENT_VOL if is_marked else PERCENT_VOL
    in_percent = len(bare) > 0 and np.median(bare) > largest_decimal
    return {name: np.where(signed[name] | in_percent, vol / 100, vol) for name, vol in vols.items()}


def _ends_in_percent(cell: Any) -> bool:
    return isinstance(cell, str) and word(cell).endswith("%")


def _strike_and_type(
    listing: Listing, series: Floats, price: Floats | None, options: ReadOptions
) -> dict[str, Any]:
    """``strike``, from its column or else from the symbol, and ``option_type`` if any row has one."""
    unscaled = unscaled_strikes(listing)
    side = sides(listing, maturity=series, strike=unscaled, price=price, default=options.option_type)
    strike = strikes(listing, maturity=series, side=side, price=price, scale=options.strike_scale)
    if not side.any():
        return {"strike": strike}
    return {"strike": strike, "option_type": _TYPE_OF_SIDE[side.astype(int)]}


def _optional_columns(listing: Listing, zone: Any) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    # OptionMetrics' forward comes from its dividend model, and does not agree with the quotes.
    if "forward" in listing and not listing.is_optionmetrics:
        columns["forward"] = listing.numbers("forward")
    for name in ("discount", "weight", "spot"):
        if name in listing:
            columns[name] = listing.numbers(name)
    if "last_trade" in listing:
        columns["last_trade"] = listing.stamps("last_trade", zone)
    return columns


def _spot(listing: Listing, quotes: pd.DataFrame) -> float | None:
    """The median of the spot column or of the underlying's mid or of the index, else the title's spot."""
    if "spot" in quotes:
        spots = quotes["spot"].to_numpy()
    else:
        bid = listing.numbers("underlying_bid")
        ask = listing.numbers("underlying_ask")
        spots = np.where(bid > 0, (bid + ask) / 2, np.nan)
        if listing.exchange != CRYPTO:  # a coin's spot is taken from its futures
            spots = np.where(np.isnan(spots), listing.numbers("index_price"), spots)
    if (spots > 0).any():
        return float(np.median(spots[spots > 0]))
    return title_spot(listing.table.title, listing.decimal("spot"))


def _warn_of_volatility_index(listing: Listing, quotes: pd.DataFrame) -> None:
    index = listing.index
    if index is not None and index.is_volatility and quotes["maturity"][quotes["maturity"] > 0].nunique() > 1:
        warnings.warn(
            f"Each {index.ticker} expiry is an option on its own future, so the expiries are different "
            "underlyings. Each smile can be fitted, but paths across them and the local vol mean nothing. "
            "Pass expiry to keep one.",
            QuoteWarning,
            stacklevel=2,
        )
