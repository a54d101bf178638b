"""From a DataFrame in the quote schema to rows, with the checks that need no curves."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.errors import bad_rows
from mmotvol.market.limits import MAX_DISCOUNT, MAX_MATURITY
from mmotvol.market.quotes import schema
from mmotvol.market.quotes.rows import IDLE_ALWAYS, Rows

_SENTINELS = (9_999.0, 99_999.0, 999_999.0, 9_999.99, 99_999.99)
"""Runs of nines, which a feed writes where it has no quote."""
_SENTINEL_OVER_STRIKE = 2
_REAL_BID_OVER_ASK = 0.9
"""A real option can cost 9999, so nines count only above twice the strike and without a tight spread."""


def quote_rows(frame: pd.DataFrame, valuation_date: pd.Timestamp | None) -> Rows:
    """The frame as arrays, with the rows that are unusable on their face set aside."""
    rows = _read_columns(frame, valuation_date)
    if "skip" in frame.columns:
        reasons = frame["skip"].astype("string").fillna("").to_numpy(object)
        for reason in set(reasons) - {""}:
            rows.drop(reasons == reason, reason)
    if "last_trade" in frame.columns:
        rows.idle_days = _idle_days(frame["last_trade"])
    _screen(rows)
    _check_ranges(rows)
    _check_vols_are_decimals(rows)
    rows.require_some()
    rows.group_expiries()
    return rows


def _read_columns(frame: pd.DataFrame, valuation_date: pd.Timestamp | None) -> Rows:
    """Each row keeps the first that it has of a spread, a price and a vol."""
    maturity, strike, side = schema.contracts(frame, valuation_date)
    _check_price_columns(frame)
    bid = schema.numbers(frame, "bid")
    ask = schema.numbers(frame, "ask")
    price = schema.numbers(frame, "price")
    vol = schema.numbers(frame, "implied_vol")
    if "option_type" not in frame.columns and "implied_vol" in frame.columns:
        # A price means nothing without its type, and a vol does not need one.
        bid[:] = np.nan
        ask[:] = np.nan
        price[:] = np.nan
    has_spread = ~(np.isnan(bid) & np.isnan(ask))
    vol[has_spread | ~np.isnan(price)] = np.nan
    price[has_spread] = np.nan
    return Rows(
        index=frame.index,
        maturity=maturity,
        strike=strike,
        side=side,
        bid=bid,
        ask=ask,
        price=price,
        vol=vol,
        forward=schema.numbers(frame, "forward"),
        discount=schema.numbers(frame, "discount"),
        weight=schema.numbers(frame, "weight", default=1),
        american=schema.labels(frame, "exercise", schema.STYLES, "Write 'european' or 'american'.") > 0,
    )


def _check_price_columns(frame: pd.DataFrame) -> None:
    if "implied_vol" in frame.columns:
        return
    has_bid = "bid" in frame.columns
    has_ask = "ask" in frame.columns
    if "price" not in frame.columns and not (has_bid and has_ask):
        if has_bid:
            wanted = "'ask'"
        elif has_ask:
            wanted = "'bid'"
        else:
            wanted = "with the quotes"
        raise schema.missing_column(frame, wanted, "Give 'bid' and 'ask', or 'price', or 'implied_vol'.")
    if "option_type" not in frame.columns:
        raise schema.missing_column(frame, "'option_type'", "Prices need 'call' or 'put' beside them.")


def _idle_days(last_trade: pd.Series) -> Floats:
    """Days from each row's last trade to the latest trade of all; 0 where it is not known."""
    stamps = pd.to_datetime(last_trade, errors="coerce", utc=True, format="ISO8601")
    seconds = (stamps.max() - stamps).dt.total_seconds().to_numpy(float)
    return np.nan_to_num(seconds / 86_400)


def _screen(rows: Rows) -> None:
    """Set the unusable rows aside, blank the sentinels, and fill in missing bids and the mids."""
    rows.drop(~np.isfinite(rows.maturity), "no expiry")
    rows.drop(rows.maturity <= 0, "expired")
    rows.drop(~(np.isfinite(rows.strike) & (rows.strike > 0)), "no strike")
    values = np.array([rows.bid, rows.ask, rows.price, rows.vol])
    sentinel = _is_sentinel(rows, values)
    rows.drop(np.logical_or.reduce(sentinel), "sentinel")
    rows.drop(~np.logical_or.reduce(values > 0), "empty")
    rows.drop((rows.side == 0) & np.isnan(rows.vol), "no option type")
    rows.drop((rows.bid > 0) & ~(rows.ask > 0), "no ask")
    rows.drop(rows.bid > rows.ask, "crossed")
    rows.drop(rows.idle_days > IDLE_ALWAYS, "stale")
    rows.drop(rows.weight == 0, "zero weight")

    values[sentinel] = np.nan
    rows.bid, rows.ask, rows.price, rows.vol = values
    rows.bid[np.isnan(rows.bid) & (rows.ask > 0)] = 0.0
    rows.price = np.where(rows.ask > 0, (rows.bid + rows.ask) / 2, rows.price)


def _is_sentinel(rows: Rows, values: Floats) -> Bools:
    """Which of ``values``, of shape (columns, rows), stand for no quote."""
    tight_spread = (rows.bid < rows.ask) & (rows.bid > _REAL_BID_OVER_ASK * rows.ask)
    all_nines = np.isin(values, _SENTINELS) & (values > _SENTINEL_OVER_STRIKE * rows.strike) & ~tight_spread
    return (values < 0) | np.isinf(values) | all_nines


def _check_ranges(rows: Rows) -> None:
    def refuse(column: str, bad: Bools, problem: str, remedy: str) -> None:
        if (bad & rows.alive).any():
            raise bad_rows(column, rows.index, bad & rows.alive, problem, remedy)

    refuse(
        "maturity",
        rows.maturity > MAX_MATURITY,
        problem=f"exceeds {MAX_MATURITY:g} years",
        remedy="Divide days by 365.",
    )
    refuse(
        "forward",
        (rows.forward <= 0) | np.isinf(rows.forward),
        problem="is not a positive number",
        remedy="Give the forward in the units of the strike, or NaN to have it inferred.",
    )
    refuse(
        "discount",
        (rows.discount <= 0) | (rows.discount > MAX_DISCOUNT),
        problem="is not a discount factor",
        remedy="Give exp(-rate * maturity), or NaN to have it inferred.",
    )
    refuse(
        "weight",
        (rows.weight < 0) | np.isinf(rows.weight),
        problem="is negative or infinite",
        remedy="Give a finite weight, or 0 to leave a row out.",
    )


def _check_vols_are_decimals(rows: Rows) -> None:
    """A far wing can have a huge vol, so it takes a majority to show that they are in percent."""
    has_vol = rows.alive & (rows.vol > 0)
    large = rows.alive & (rows.vol > schema.PERCENT_VOL)
    if large.sum() > has_vol.sum() / 2:
        remedy = "Divide by 100: a vol of 20% is written 0.2."
        raise bad_rows("implied_vol", rows.index, large, "looks like percent", remedy)
