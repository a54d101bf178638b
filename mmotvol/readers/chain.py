"""From a table of listed options to the quote schema."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.errors import QuoteError, QuoteWarning
from mmotvol.market.quotes.schema import PERCENT_VOL, SIDES, STYLES
from mmotvol.readers import inference, symbols
from mmotvol.readers.headers import Table
from mmotvol.readers.listing import Listing, open_listing
from mmotvol.readers.settings import Settings
from mmotvol.readers.text.cells import Cells, each, has_percent_sign, to_numbers, word
from mmotvol.readers.timing import one_snapshot, time_columns
from mmotvol.readers.title import title_names_an_index, title_spot
from mmotvol.readers.vendors import deribit

_TYPES = np.array([None, "call", "put"], object)
_ORDER = ["maturity", "expiry", "strike", "option_type", "bid", "ask", "price", "implied_vol", "forward"]
_ORDER += ["discount", "spot", "valuation_date", "weight", "exercise", "last_trade", "skip"]


def chain_quotes(table: Table, settings: Settings) -> pd.DataFrame:
    """One row per option. A row that cannot be used stays, so that the fit can give it a status."""
    listing, stamp, zone = one_snapshot(open_listing(table, settings), settings.valuation_date)
    columns = time_columns(listing, stamp, zone, settings)
    skip = _reasons_to_skip(listing)
    columns |= _prices(listing, skip)
    strike = listing.numbers("strike")
    price = columns.get("ask", columns.get("price"))
    own = listing.contracts["strike"].to_numpy(float)
    side = _sides(listing, columns["maturity"], np.where(np.isnan(strike), own, strike), price, settings)
    scale = settings.strike_scale or _strike_scale(listing, columns["maturity"], side, strike, price)
    columns["strike"] = np.where(np.isnan(strike), own, strike / scale)
    if np.isnan(columns["strike"]).all():
        raise QuoteError("The file has no readable strikes. Pass columns={'strike': HEADER}.")
    if side.any():
        columns["option_type"] = _TYPES[side.astype(int)]
    for name in ("forward", "discount", "weight", "spot"):
        # OptionMetrics' forward comes from its dividend model, and does not agree with the quotes.
        if name in listing and not (name == "forward" and listing.is_optionmetrics):
            columns[name] = listing.numbers(name)
    if "last_trade" in listing:
        columns["last_trade"] = listing.stamps("last_trade", zone)
    if skip.any():
        columns["skip"] = skip
    quotes = pd.DataFrame(columns)
    if listing.venue == "deribit":
        quotes = deribit.in_dollars(quotes)
    if (spot := settings.spot or _spot(listing, quotes)) is not None:
        quotes["spot"] = float(spot)
    elif "spot" in quotes:
        del quotes["spot"]
    if (exercise := settings.exercise or _exercise(listing, quotes, spot)) is not None:
        quotes["exercise"] = exercise
    return quotes[[name for name in _ORDER if name in quotes]]


def _reasons_to_skip(listing: Listing) -> Cells:
    """After a split or a merger, a root with a digit delivers something other than the share."""
    skip = each(listing.cells("skip"), word)
    roots = listing.contracts["root"].to_numpy(object)
    adjusted = each(
        roots, lambda root: symbols.underlying_of(root) == root[:-1] and root[-1:].isdigit(), bool
    )
    if listing.venue == "us" and not adjusted.all():
        skip[adjusted] = "adjusted contract"
    return skip


def _prices(listing: Listing, skip: Cells) -> dict[str, Floats]:
    """The best kind of quote in the file; a last price or a vendor's vol beside a spread is left out."""
    kinds = [
        names for names in (("bid", "ask"), ("price",), ("implied_vol",)) if all(n in listing for n in names)
    ]
    if not kinds or (("bid" in listing.table.headers) != ("ask" in listing.table.headers)):
        raise QuoteError(
            "The file needs both a bid and an ask column with values, or prices, or implied vols. "
            "Name them, as in columns={'bid': HEADER, 'ask': HEADER} or columns={'price': HEADER}."
        )
    in_schema = listing.key("maturity") == "maturity"
    names = [
        name for kind in kinds for name in kind if kind == kinds[0] or (in_schema and _exact(listing, name))
    ]
    columns = {}
    for name in names:
        columns[name], unreadable = to_numbers(listing.cells(name), listing.decimal(name))
        if unreadable.sum() > max(1, np.isfinite(columns[name]).sum()):
            raise QuoteError(
                f"Column {listing.table.headers[name]!r} does not hold numbers: "
                f"{listing.cells(name)[unreadable][0]!r}. Pass decimal, or name the right column in columns."
            )
        skip[unreadable] = "unreadable"
    if "implied_vol" in columns:
        vol = columns["implied_vol"]
        header = listing.table.headers["implied_vol"]
        marked = "%" in header or has_percent_sign(listing.cells("implied_vol"))
        columns["implied_vol"] = decimal_vols(vol, marked)
    return columns


def decimal_vols(vol: Floats, marked_as_percent: bool) -> Floats:
    """Vols as decimals, from decimals or percent."""
    quoted = vol[vol > 0]
    typical = np.median(quoted) if len(quoted) else 0.0
    return vol / 100 if typical > (1.0 if marked_as_percent else PERCENT_VOL) else vol


def _exact(listing: Listing, name: str) -> bool:
    return listing.key(name) == name.replace("_", "")


def _sides(
    listing: Listing, maturity: Floats, strike: Floats, price: Floats | None, settings: Settings
) -> Floats:
    side = each(listing.cells("option_type"), lambda cell: SIDES.get(word(cell).rstrip("."), 0.0), float)
    own = listing.contracts["side"].to_numpy(float)
    side = np.where(own != 0, own, side)
    if settings.option_type:
        return np.where(side == 0, SIDES[settings.option_type], side)
    unlabelled = listing.table.unlabelled_sides and not own.any()
    if price is None or (side.any() and not unlabelled):
        return side
    first = side >= 0
    if not (found := inference.side_by_slope(maturity[first], strike[first], price[first])):
        raise QuoteError(
            "The file does not say which prices are calls and which are puts. "
            "Pass option_type='call' or 'put', or columns={'option_type': HEADER}."
        )
    if not unlabelled:
        kind, trend = ("calls", "fall") if found > 0 else ("puts", "rise")
        _warn(f"The file has no option type; its prices {trend} with the strike, so they are read as {kind}.",
              "option_type")  # fmt: skip
    return np.where(first, found, -found)


def _strike_scale(
    listing: Listing, maturity: Floats, side: Floats, strike: Floats, price: Floats | None
) -> float:
    """1000 where strikes are in thousandths, as OptionMetrics writes them unless a user has divided."""
    ratio = strike / listing.contracts["strike"].to_numpy(float)
    if np.isfinite(ratio).any():
        return 1000.0 if np.nanmedian(ratio) > 999 else 1.0
    if not listing.is_optionmetrics or (strike % 10 > 0).any():
        return 1.0
    slopes = np.empty(0) if price is None else np.abs(inference.strike_slopes(maturity, side, strike, price))
    return 1.0 if len(slopes) and np.quantile(slopes, 0.9) > 0.002 else 1000.0


def _spot(listing: Listing, quotes: pd.DataFrame) -> float | None:
    bid = listing.numbers("underlying_bid")
    ask = listing.numbers("underlying_ask")
    own = quotes["spot"].to_numpy() if "spot" in quotes else np.where(bid > 0, (bid + ask) / 2, np.nan)
    return (
        float(np.median(own[own > 0]))
        if (own > 0).any()
        else title_spot(listing.table.title, listing.decimal("spot"))
    )


def _exercise(listing: Listing, quotes: pd.DataFrame, spot: float | None) -> Any:
    """The file's own column, else what the root implies, else what the prices show."""
    if "exercise" in listing:
        styles = each(
            listing.cells("exercise"), lambda cell: STYLES.get(word(cell).rstrip("."), np.nan), float
        )
        if np.isfinite(styles).any():
            styles = np.where(np.isnan(styles), np.nanmedian(styles), styles)
            return np.where(styles > 0, "american", "european")
    roots = set(listing.contracts["root"].unique()) - {""}
    if listing.venue == "deribit" or any(map(symbols.is_index, roots)) or "forward" in quotes:
        return None
    if (listing.contracts["venue"] == "us").any():
        return "american" if "OEX" in roots or not title_names_an_index(listing.table.title) else None
    if spot and {"bid", "option_type"} <= set(quotes) and inference.shows_early_exercise(quotes, spot):
        _warn("The file has no exercise style; its deep puts stand at their exercise value, so it is read as "
              "American.", "exercise")  # fmt: skip
        return "american"
    return None


def _warn(finding: str, argument: str) -> None:
    warnings.warn(f"{finding} Pass {argument} to set it.", QuoteWarning, stacklevel=3)
