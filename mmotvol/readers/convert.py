"""From a table of listed options to the quote schema."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.dates.calendars import CRYPTO
from mmotvol.market.quotes.schema import COLUMNS, are_on_futures
from mmotvol.readers.layouts.table import Table
from mmotvol.readers.layouts.title import title_spot
from mmotvol.readers.listing import Listing, of_one_underlying, open_listing
from mmotvol.readers.missing import check_complete
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.terms.checks import check_own_vols, without_wrong_forward
from mmotvol.readers.terms.coin import in_cash, is_in_coin
from mmotvol.readers.terms.exercise import exercise_styles
from mmotvol.readers.terms.prices import Prices
from mmotvol.readers.terms.quoted import market_columns, quote_columns
from mmotvol.readers.terms.sides import sides
from mmotvol.readers.terms.strikes import strikes
from mmotvol.readers.text.cells import parse_each, word
from mmotvol.readers.text.meanings import TIMES
from mmotvol.readers.times.maturities import dated_by_name, of_one_expiry, time_columns
from mmotvol.readers.times.roots import with_roots_told_apart
from mmotvol.readers.times.snapshot import Snapshot, one_snapshot

_TYPE_OF_SIDE = np.array([None, "call", "put"], object)
"""Indexed by a side, so that -1 gives "put"."""


def to_quotes(table: Table, options: ReadOptions) -> pd.DataFrame:
    return listed_quotes(open_listing(table, options), options)


def listed_quotes(listing: Listing, options: ReadOptions) -> pd.DataFrame:
    """One row per option. A row that cannot be used stays, so that the fit can give it a status."""
    listing = of_one_underlying(listing, options)
    states_expiries = listing.has_expiries
    if options.expiry is not None and not states_expiries:
        listing = replace(listing, table=listing.table.with_column("expiry", options.expiry))
    snapshot = one_snapshot(listing, options.valuation_date)
    if snapshot.stamp is None:
        snapshot = one_snapshot(dated_by_name(listing, options.file_name), None)
    check_complete(snapshot, options)
    quotes = _in_schema(snapshot, options)
    if options.expiry is not None:
        return of_one_expiry(quotes, options.expiry) if states_expiries else quotes
    return quotes


def _in_schema(snapshot: Snapshot, options: ReadOptions) -> pd.DataFrame:
    """The listing in the quote schema. The steps are in order, as each may use what the earlier found."""
    listing = snapshot.listing
    skip = parse_each(listing.cells("skip"), word)
    if not (adjusted := listing.is_adjusted).all():
        skip[adjusted] = "adjusted contract"
    quotes = pd.DataFrame(quote_columns(listing, skip) | market_columns(listing))
    # Prices in coin show the exchange, which sets the times. Until then, a number stands for each expiry.
    quotes = quotes.assign(maturity=_series(listing), strike=listing.written_strikes, side=0.0, skip=skip)
    quotes["side"] = sides(listing, Prices.of(quotes), options.option_type)
    in_coin = is_in_coin(listing, Prices.of(quotes))
    if in_coin and listing.exchange is None:
        snapshot = one_snapshot(replace(listing, exchange=CRYPTO), options.valuation_date)
        listing = snapshot.listing
    spot = options.spot or _spot(listing)
    if in_coin:
        quotes["strike"] /= options.strike_scale or 1
    else:
        quotes["strike"] = strikes(listing, Prices.of(quotes), spot, options.strike_scale)
    quotes = with_roots_told_apart(snapshot, quotes.assign(**time_columns(snapshot, options)))
    if listing.exchange == CRYPTO:
        index_price = np.nan_to_num(listing.numbers("index_price"), nan=spot or 0.0)
        quotes = in_cash(quotes, in_coin=in_coin, index_price=index_price)
    elif "forward" not in options.columns:
        quotes = without_wrong_forward(listing, quotes)
    check_own_vols(listing, Prices.of(quotes), spot)

    side = quotes["side"].to_numpy(int)
    facts = {
        "option_type": _TYPE_OF_SIDE[side] if side.any() else None,
        "spot": spot and float(spot),
        "exercise": options.exercise or exercise_styles(listing, quotes, spot),
        "exchange": getattr(listing.exchange, "calendar", "") or None,
        "on_future": _is_on_futures(listing) or None,
        "last_trade": listing.stamps("last_trade", snapshot.zone) if "last_trade" in listing else None,
        "skip": quotes["skip"] if (quotes["skip"] != "").any() else None,
        "underlying": listing.underlying or None,
        "symbol": listing.written_symbols,
    }
    quotes = quotes.assign(**facts)
    return quotes[[name for name in COLUMNS if facts.get(name, quotes.get(name)) is not None]]


def _is_on_futures(listing: Listing) -> bool:
    """Whether the file's own column says so. An option on a volatility index is on its expiry's future."""
    if "on_future" in listing:
        return are_on_futures(pd.DataFrame({"on_future": listing.cells("on_future")}))
    return listing.is_on_volatility


def _series(listing: Listing) -> Floats:
    """A number for each root and expiry."""
    series = np.zeros(len(listing), int)
    terms: list[Any] = [listing.cells(name) for name in TIMES if name in listing]
    for term in (*terms, listing.roots, listing.symbol_expiries):
        codes, distinct = pd.factorize(term)  # A missing value has the code -1.
        series, _ = pd.factorize(series * (len(distinct) + 1) + codes)
    return series.astype(float)


def _spot(listing: Listing) -> float | None:
    """The median of the first column that gives a spot, else the title's. A coin's comes from its futures."""
    bid = listing.numbers("underlying_bid")
    mid = np.where(bid > 0, (bid + listing.numbers("underlying_ask")) / 2, np.nan)
    columns = [listing.numbers("spot"), mid, listing.numbers("index_price")]
    if listing.exchange == CRYPTO:
        columns = columns[:2] if "forward" in listing else [mid]
    for spots in columns:
        if (spots > 0).any():
            return float(np.median(spots[spots > 0]))
    return title_spot(listing.table.title, listing.decimal("spot"))
