"""From a DataFrame in the quote schema to rows, with the checks that need no curves."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.errors import QuoteError, bad_rows, refuse_rows, warn
from mmotvol.market.limits import MAX_DISCOUNT, MAX_MATURITY
from mmotvol.market.quotes import schema
from mmotvol.market.quotes.rows import IDLE_ALWAYS, Rows

_SENTINELS = (9_999.0, 99_999.0, 999_999.0, 9_999.99, 99_999.99)
"""Runs of nines, which a feed writes where it has no quote."""
_SENTINEL_OVER_STRIKE = 2
"""A real option can cost 9999, so nines are a sentinel only above this multiple of the strike."""
_REAL_BID_OVER_ASK = 0.9
"""Nines are no sentinel if bid / ask is above this, since so tight a spread is a real quote."""
_STRIKES_FOR_A_SLOPE = 4
"""The fewest strikes that show whether prices rise or fall. With fewer, one bad quote could decide."""
_SKIP_FLAGS = {"true": "skipped", "1": "skipped", "1.0": "skipped", "false": "", "0": "", "0.0": ""}
"""The status of a row whose ``skip`` is a boolean and not a reason."""


def quote_rows(frame: pd.DataFrame, valuation_date: pd.Timestamp | None, exchange: str | None) -> Rows:
    """The frame as arrays, with the rows that are unusable on their face set aside."""
    rows = _read_columns(frame, valuation_date, exchange)
    if "skip" in frame.columns:
        reasons = _reasons_to_skip(frame["skip"])
        for reason in set(reasons) - {""}:
            rows.drop(reasons == reason, reason)
    if "last_trade" in frame.columns:
        rows.idle_days = _idle_days(frame["last_trade"])
    _screen(rows)
    _check_ranges(rows)
    _check_vols_are_decimals(rows)
    rows.require_some()
    rows.group_expiries()
    _check_sides(rows)
    return rows


def _read_columns(frame: pd.DataFrame, valuation_date: pd.Timestamp | None, exchange: str | None) -> Rows:
    """Each row's terms, and the first that it has of a spread, a price, a spread in vol and a vol."""
    maturity, strike, side = schema.option_terms(frame, valuation_date, exchange)
    _check_price_columns(frame)
    bid = schema.numbers(frame, "bid")
    ask = schema.numbers(frame, "ask")
    price = schema.numbers(frame, "price")
    vol = schema.numbers(frame, "implied_vol")
    if "option_type" not in frame.columns and _has_vols(frame):
        # A price means nothing without its type, and a vol does not need one.
        bid[:] = np.nan
        ask[:] = np.nan
        price[:] = np.nan
    has_spread = ~(np.isnan(bid) & np.isnan(ask))
    has_price = has_spread | ~np.isnan(price)
    vol[has_price] = np.nan
    bid_vol, ask_vol = _vol_spreads(frame, unwanted=has_price, has_vol=vol > 0)
    vol[~(np.isnan(bid_vol) & np.isnan(ask_vol))] = np.nan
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
        american=schema.is_american(frame),
        bid_vol=bid_vol,
        ask_vol=ask_vol,
    )


def _vol_spreads(frame: pd.DataFrame, unwanted: Bools, has_vol: Bools) -> tuple[Floats, Floats]:
    """The bid and ask vols; NaN where ``unwanted``.

    Feeds leave them empty where they find none, so a row without an ask vol falls back on its own vol.
    """
    if not {"bid_vol", "ask_vol"} <= set(frame.columns):
        return np.full(len(frame), np.nan), np.full(len(frame), np.nan)
    bid = schema.numbers(frame, "bid_vol")
    ask = schema.numbers(frame, "ask_vol")
    unwanted = unwanted | (has_vol & ~(ask > 0))
    return np.where(unwanted, np.nan, bid), np.where(unwanted, np.nan, ask)


def _has_vols(frame: pd.DataFrame) -> bool:
    return "implied_vol" in frame.columns or {"bid_vol", "ask_vol"} <= set(frame.columns)


def _check_price_columns(frame: pd.DataFrame) -> None:
    if _has_vols(frame):
        return
    if "price" not in frame.columns and not {"bid", "ask"} <= set(frame.columns):
        partners = {"bid": "ask", "ask": "bid", "bid_vol": "ask_vol", "ask_vol": "bid_vol"}
        lacking = [repr(partner) for name, partner in partners.items() if name in frame.columns]
        remedy = "Give 'bid' and 'ask', or 'bid_vol' and 'ask_vol', or 'price', or 'implied_vol'."
        raise schema.missing_column(frame, lacking[0] if lacking else "with the quotes", remedy)
    if "option_type" not in frame.columns:
        raise schema.missing_column(frame, "'option_type'", "Prices need 'call' or 'put' beside them.")


def _reasons_to_skip(skip: pd.Series) -> NDArray[np.object_]:
    codes, texts = pd.factorize(skip.astype("string").fillna(""))
    return np.array([_SKIP_FLAGS.get(text.strip().lower(), text) for text in texts], object)[codes]


def _idle_days(last_trade: pd.Series) -> Floats:
    """Days from each row's last trade to the latest trade of all; 0 where it is not known."""
    if last_trade.dtype.kind in "fiub":  # Such as 20240102.
        last_trade = last_trade.convert_dtypes().astype("string")
    stamps = pd.to_datetime(last_trade, errors="coerce", utc=True, format="ISO8601")
    unread = last_trade[stamps.isna() & last_trade.notna()].astype(str).str.strip()
    if stamps.isna().all() and (unread != "").any():
        warn(
            f"Column 'last_trade' is not read, since it holds no times ({unread.max()!r}). "
            "Write them as YYYY-MM-DD, or drop the column."
        )
    seconds = (stamps.max() - stamps).dt.total_seconds().to_numpy(float)
    return np.nan_to_num(seconds / 86_400)


def _screen(rows: Rows) -> None:
    """Set the unusable rows aside, blank the sentinels, and fill in missing bids and the mids."""
    rows.drop(~np.isfinite(rows.maturity), "no expiry")
    rows.drop(rows.maturity <= 0, "expired")
    rows.drop(~(np.isfinite(rows.strike) & (rows.strike > 0)), "no strike")
    values = np.array([rows.bid, rows.ask, rows.price, rows.vol, rows.bid_vol, rows.ask_vol])
    sentinel = _is_sentinel(rows, values)
    rows.drop(np.logical_or.reduce(sentinel), "sentinel")
    rows.drop(~np.logical_or.reduce(values > 0), "empty")
    rows.drop((rows.side == 0) & ((rows.bid > 0) | (rows.ask > 0) | (rows.price > 0)), "no option type")
    for bid, ask in ((rows.bid, rows.ask), (rows.bid_vol, rows.ask_vol)):
        rows.drop((bid > 0) & ~(ask > 0), "no ask")
        rows.drop(bid > ask, "crossed")
    rows.drop(rows.idle_days > IDLE_ALWAYS, "stale")
    rows.drop(rows.weight == 0, "zero weight")

    values[sentinel] = np.nan
    rows.bid, rows.ask, rows.price, rows.vol, rows.bid_vol, rows.ask_vol = values
    rows.bid[np.isnan(rows.bid) & (rows.ask > 0)] = 0.0
    rows.price = np.where(rows.ask > 0, (rows.bid + rows.ask) / 2, rows.price)
    rows.bid_vol[np.isnan(rows.bid_vol) & (rows.ask_vol > 0)] = 0.0
    rows.vol = np.where(rows.ask_vol > 0, (rows.bid_vol + rows.ask_vol) / 2, rows.vol)


def _is_sentinel(rows: Rows, values: Floats) -> Bools:
    """Which of ``values``, of shape (columns, rows), stand for no quote."""
    tight_spread = (rows.bid < rows.ask) & (rows.bid > _REAL_BID_OVER_ASK * rows.ask)
    all_nines = np.isin(values, _SENTINELS) & (values > _SENTINEL_OVER_STRIKE * rows.strike) & ~tight_spread
    return (values < 0) | np.isinf(values) | all_nines


def _check_ranges(rows: Rows) -> None:
    def refuse(column: str, bad: Bools, problem: str, remedy: str) -> None:
        refuse_rows(column, rows.index, bad & rows.alive, problem, remedy)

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


def _check_sides(rows: Rows) -> None:
    """Refuse calls that rise with the strike at every expiry, beside puts that fall."""
    i = np.flatnonzero(rows.alive & (rows.price > 0))
    _, group, count = np.unique(
        2 * rows.expiry[i] + (rows.side[i] > 0), return_inverse=True, return_counts=True
    )
    distance = rows.strike[i] - (np.bincount(group, rows.strike[i]) / count)[group]
    is_contrary = np.bincount(group, distance * rows.side[i] * np.log(rows.price[i])) > 0
    tells = count >= _STRIKES_FOR_A_SLOPE
    if len(np.unique(rows.side[i][tells[group]])) == 2 and is_contrary[tells].all():
        raise QuoteError(
            "Every call rises with the strike and every put falls, so 'call' and 'put' are swapped in "
            "column 'option_type'. Swap them back."
        )


def _check_vols_are_decimals(rows: Rows) -> None:
    """Refuse vols in percent. A far wing can have a huge vol, so most of them must look so."""
    lone_vol = np.where(np.isnan(rows.ask_vol), rows.vol, np.nan)
    for name, vol in (("ask_vol", rows.ask_vol), ("implied_vol", lone_vol)):
        has_vol = rows.alive & (vol > 0)
        large = rows.alive & (vol > schema.PERCENT_VOL)
        if large.sum() > has_vol.sum() / 2:
            remedy = "Divide by 100: a vol of 20% is written 0.2."
            raise bad_rows(name, rows.index, large, "looks like percent", remedy)
