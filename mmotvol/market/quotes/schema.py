"""From a DataFrame in the quote schema to arrays, with the checks that need no curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.dates import column_years, to_timestamp
from mmotvol.market.errors import QuoteError, bad_rows
from mmotvol.market.limits import MAX_MATURITY
from mmotvol.market.quotes.rows import IDLE_ALWAYS, Rows

SIDES = {"c": 1.0, "call": 1.0, "calls": 1.0, "p": -1.0, "put": -1.0, "puts": -1.0}
STYLES = {"a": 1.0, "american": 1.0, "e": 0.0, "european": 0.0}
_SCHEMA = {"maturity", "expiry", "strike", "option_type", "bid", "ask", "price", "implied_vol"}
_SCHEMA |= {"forward", "discount", "spot", "valuation_date", "weight", "exercise", "last_trade", "skip"}
PERCENT_VOL = 5.0
_SENTINELS = (9_999.0, 99_999.0, 999_999.0, 9_999.99, 99_999.99)


def check_frame(frame: Any, name: str) -> None:
    """Refuse anything but a DataFrame whose schema columns appear once each."""
    if not isinstance(frame, pd.DataFrame):
        raise QuoteError(
            f"The {name} must be a pandas DataFrame with one option a row, not {type(frame).__name__}. "
            "Use read_quotes(path) for a file."
        )
    if not frame.columns.is_unique:
        for column in _SCHEMA.intersection(frame.columns[frame.columns.duplicated()]):
            raise QuoteError(f"Column {column!r} appears more than once. Keep one of them.")


def missing_column(frame: pd.DataFrame, wanted: str, remedy: str) -> QuoteError:
    """An error for an absent column, with the columns that are there."""
    present = ", ".join(repr(name) for name in frame.columns[:20]) or "none"
    return QuoteError(f"Missing column {wanted}; the columns are {present}. {remedy}")


def numbers(frame: pd.DataFrame, name: str, default: float = np.nan) -> Floats:
    """A copy of a numeric column; ``default`` where it is empty or absent."""
    if name not in frame.columns:
        return np.full(len(frame), default)
    column = frame[name]
    if column.dtype.kind not in "fiu":
        text = column.astype("string").str.strip().fillna("")
        column = pd.to_numeric(text, errors="coerce")
        bad = (column.isna() & (text != "")).to_numpy(bool)
        if bad.any():
            problem = f"is not a number ({text[bad].iloc[0]!r})"
            raise bad_rows(name, frame.index, bad, problem, "Give numbers, or NaN where there is none.")
    values = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def labels(frame: pd.DataFrame, name: str, meanings: Mapping[str, float], remedy: str) -> Floats:
    """A column of words as their ``meanings``; 0 where it is empty or absent."""
    if name not in frame.columns:
        return np.zeros(len(frame))
    codes, words = pd.factorize(frame[name].array)
    keys = [str(word).strip().lower() for word in words]
    values = np.array([*(meanings.get(key, np.nan) if key else 0.0 for key in keys), 0.0])[codes]
    if (bad := np.isnan(values)).any():
        raise bad_rows(name, frame.index, bad, f"is not understood ({words[codes[bad][0]]!r})", remedy)
    return values


def contracts(frame: pd.DataFrame, valuation_date: pd.Timestamp | None) -> tuple[Floats, Floats, Floats]:
    """Maturity, strike and side (1 call, -1 put, 0 not stated) of every row."""
    name = "maturity" if "maturity" in frame.columns else "expiry"
    if name not in frame.columns:
        raise missing_column(
            frame, "'maturity' or 'expiry'", "Give the maturity in years, or the expiry date."
        )
    if "strike" not in frame.columns:
        raise missing_column(frame, "'strike'", "Give the strike in the underlying's units.")
    maturity = column_years(frame[name], valuation_date)
    side = labels(frame, "option_type", SIDES, "Write 'call' or 'put'.")
    return maturity, numbers(frame, "strike"), side


def valuation_of(frame: pd.DataFrame, given: Any) -> pd.Timestamp | None:
    """The frame's own valuation date, or else the one given."""
    stamp = None if given is None else to_timestamp(given, "valuation_date")
    if "valuation_date" not in frame.columns:
        return stamp
    own = [to_timestamp(value, "valuation_date") for value in frame["valuation_date"].dropna().unique()]
    if len(set(own)) > 1:
        raise QuoteError(
            f"Column 'valuation_date' holds {len(own):,} different values, such as {own[0]} and {own[1]}. "
            "Keep the rows of one snapshot."
        )
    if own and stamp is not None and not 0 <= (stamp.date() - own[0].date()).days <= 3:
        raise QuoteError(
            f"Column 'valuation_date' says {own[0]}, but the valuation_date argument says {stamp}. "
            "Remove one of them."
        )
    return own[0] if own else stamp


def spot_of(frame: pd.DataFrame) -> float | None:
    """The median of the frame's spot column; None if it is empty."""
    spots = numbers(frame, "spot")
    if (bad := (spots <= 0) | np.isinf(spots)).any():
        raise bad_rows("spot", frame.index, bad, "is not a positive number", "Give the spot, or NaN.")
    if np.isnan(spots).all():
        return None
    spot = float(np.nanmedian(spots))
    if (bad := np.abs(spots / spot - 1) > 0.05).any():
        raise bad_rows(
            "spot", frame.index, bad, "differs from the rest", "Keep one underlying at one moment."
        )
    return spot


def quote_rows(frame: pd.DataFrame, valuation_date: pd.Timestamp | None) -> Rows:
    """The frame as arrays, with the rows that are unusable on their face set aside."""
    maturity, strike, side = contracts(frame, valuation_date)
    _check_price_columns(frame)
    bid, ask, price, vol = (numbers(frame, name) for name in ("bid", "ask", "price", "implied_vol"))
    has_spread = ~(np.isnan(bid) & np.isnan(ask))
    if "option_type" not in frame.columns and "implied_vol" in frame.columns:
        bid[:] = np.nan
        ask[:] = np.nan
        price[:] = np.nan
        has_spread[:] = False
    vol[has_spread | ~np.isnan(price)] = np.nan
    price[has_spread] = np.nan
    forward = numbers(frame, "forward")
    discount = numbers(frame, "discount")
    weight = numbers(frame, "weight", 1)
    american = labels(frame, "exercise", STYLES, "Write 'european' or 'american'.") > 0
    rows = Rows(
        frame.index, maturity, strike, side, bid, ask, price, vol, forward, discount, weight, american
    )
    if "skip" in frame.columns:
        reasons = frame["skip"].astype("string").fillna("").to_numpy(object)
        for reason in set(reasons) - {""}:
            rows.drop(reasons == reason, reason)
    if "last_trade" in frame.columns:
        rows.idle_days = _idle_days(frame["last_trade"])
    _screen(rows)
    _check_ranges(rows)
    rows.require_some()
    rows.group_expiries()
    return rows


def _idle_days(last_trade: pd.Series) -> Floats:
    """Days from each row's last trade to the latest trade of all; 0 where it is not known."""
    stamps = pd.to_datetime(last_trade, errors="coerce", utc=True, format="ISO8601")
    return np.nan_to_num((stamps.max() - stamps).dt.total_seconds().to_numpy(float) / 86_400)


def _check_price_columns(frame: pd.DataFrame) -> None:
    present = {
        name for name in ("bid", "ask", "price", "implied_vol", "option_type") if name in frame.columns
    }
    if "implied_vol" in present:
        return
    if "price" not in present and not present >= {"bid", "ask"}:
        wanted = "'ask'" if "bid" in present else "'bid'" if "ask" in present else None
        remedy = "Give 'bid' and 'ask', or 'price', or 'implied_vol'."
        raise missing_column(frame, wanted or "with the quotes", remedy)
    if "option_type" not in present:
        raise missing_column(frame, "'option_type'", "Prices need 'call' or 'put' beside them.")


def _screen(rows: Rows) -> None:
    rows.drop(~np.isfinite(rows.maturity), "no expiry")
    rows.drop(rows.maturity <= 0, "expired")
    rows.drop(~(np.isfinite(rows.strike) & (rows.strike > 0)), "no strike")
    values = np.array([rows.bid, rows.ask, rows.price, rows.vol])
    real_spread = (rows.bid < rows.ask) & (rows.bid > 0.9 * rows.ask)  # a deep call can cost 9999
    all_nines = np.isin(values, _SENTINELS) & (values > 2 * rows.strike) & ~real_spread
    sentinel = (values < 0) | np.isinf(values) | all_nines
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


def _check_ranges(rows: Rows) -> None:
    checks = (
        ("maturity", rows.maturity > MAX_MATURITY, f"exceeds {MAX_MATURITY:g} years", "Divide days by 365."),
        ("forward", (rows.forward <= 0) | np.isinf(rows.forward), "is not a positive number",
         "Give the forward in the units of the strike, or NaN to have it inferred."),
        ("discount", (rows.discount <= 0) | (rows.discount > 3), "is not a discount factor",
         "Give exp(-rate * maturity), or NaN to have it inferred."),
        ("weight", (rows.weight < 0) | np.isinf(rows.weight), "is negative or infinite",
         "Give a finite weight, or 0 to leave a row out."),
    )  # fmt: skip
    for name, bad, problem, remedy in checks:
        if (bad & rows.alive).any():
            raise bad_rows(name, rows.index, bad & rows.alive, problem, remedy)
    large = rows.alive & (rows.vol > PERCENT_VOL)
    if 2 * large.sum() > (rows.alive & (rows.vol > 0)).sum():
        remedy = "Divide by 100: a vol of 20% is written 0.2."
        raise bad_rows("implied_vol", rows.index, large, "looks like percent", remedy)
