"""The columns of a table of vols by delta, one expiry a row."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.dates.fx import tenor_date, years_to_cut
from mmotvol.market.dates.years import is_plain, years_until
from mmotvol.market.errors import QuoteError, bad_rows, refuse_rows, warn
from mmotvol.market.limits import MAX_MATURITY
from mmotvol.market.quotes import schema, times
from mmotvol.readers.text.meanings import by_delta, header_key
from mmotvol.readers.text.stamps import tenor_years, to_stamp

_NAMES = {"maturity": "maturity", "expiry": "expiry", "tenor": "tenor", "valuationdate": "valuation_date"}
_NAMES |= {"atm": "atm", "atmvol": "atm"}

_PERCENT_VOL = 2.0
"""Vols mostly above this are in percent. It is lower than for shares, as a managed currency may have 3%."""
_DOUBTFUL_VOL = 1.0
"""Vols mostly above this may be a coin's, as decimals, or a pegged currency's, in percent."""


class DeltaTable(NamedTuple):
    """``reversals`` and ``strangles`` have the shape (n_rows, n_deltas), and are NaN where not quoted.

    ``has_wing_vols`` tells that they were made from the vols of puts and calls, and so are the smile's own.
    """

    maturity: Floats
    valuation_date: pd.Timestamp | None
    atm: Floats
    deltas: Floats
    reversals: Floats
    strangles: Floats
    has_wing_vols: bool


def read_delta_table(frame: pd.DataFrame, valuation_date: object, cut: str) -> DeltaTable:
    """Every column, checked. The deltas fall."""
    frame = _with_standard_headers(frame)
    frame, doubts = times.as_of_argument(frame, valuation_date)
    warn(*doubts)
    today = schema.valuation_of(frame, valuation_date)
    maturity = _maturities(frame, today, cut)
    atm = _atm_vols(frame)
    quoted = list(filter(None, map(by_delta, frame.columns)))
    percents = sorted({percent for _, percent in quoted}, reverse=True)
    kinds = {kind for kind, _ in quoted}
    has_wing_vols = bool(kinds & {"put", "call"})
    if has_wing_vols and kinds & {"rr", "strangle"}:
        raise QuoteError("The table has both wing vols and risk reversals or strangles. Keep one kind.")
    if has_wing_vols:
        puts, calls = _pairs(frame, "put", "call", percents)
        reversals = calls - puts
        strangles = (calls + puts) / 2 - atm[:, None]
    else:
        reversals, strangles = _pairs(frame, "rr", "strangle", percents)
    return DeltaTable(maturity, today, atm, np.array(percents) / 100, reversals, strangles, has_wing_vols)


def _with_standard_headers(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that are read, named as "atm" and "rr25" are. The tenors may be the index."""
    positions: dict[str, int] = {}
    unread: list[Hashable] = []
    for at, header in enumerate(frame.columns):
        name = _standard_name(header)
        if name is None:
            if frame.dtypes.iloc[at].kind in "fiu" or re.search(r"\d", str(header)):
                unread.append(header)
        elif positions.setdefault(name, at) != at:
            first = frame.columns[positions[name]]
            raise QuoteError(f"Columns {first!r} and {header!r} both mean {name!r}. Keep one.")
    if "atm" not in positions:
        raise schema.missing_column(frame, "'atm'", "Give the vol at the money, with one expiry a row.")
    if unread:
        warn(f"The columns {unread} are not read. Head quotes as in rr25 and strangle25, and drop the rest.")
    known = frame.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
    if not {"maturity", "expiry", "tenor"} & set(positions):
        name = _standard_name(frame.index.name) or ("tenor" if frame.index.dtype.kind == "O" else None)
        if name not in ("maturity", "expiry", "tenor"):
            raise schema.missing_column(frame, "'maturity', 'expiry' or 'tenor'", "Give one expiry a row.")
        known = known.assign(**{str(name): frame.index.array})
    return known


def _standard_name(header: Hashable) -> str | None:
    """A header with a unit, such as "ATM (%)", is not read."""
    if re.search(r"[(\[%]", str(header)):
        return None
    quote = by_delta(header)
    return _NAMES.get(header_key(header)) if quote is None else "{}{}".format(*quote)


def _maturities(frame: pd.DataFrame, today: pd.Timestamp | None, cut: str) -> Floats:
    """Years, dates or tenors. A date is more exact than the tenor beside it, and expires at the cut."""
    name = next(name for name in ("maturity", "expiry", "tenor") if name in frame)
    years = tenors = np.array([tenor_years(cell) for cell in frame[name]])
    if name != "tenor" and np.isnan(years).all():
        warn(*times.expiry_doubts(frame), *times.maturity_doubts(frame))
        years = schema.maturities(frame, None if today is None else today.tz_localize(None).normalize())
    for at, cell in enumerate(frame[name]):
        if today is not None and 0 <= years[at] <= MAX_MATURITY:
            day = tenor_date(cell, tenors[at], today) if np.isfinite(tenors[at]) else to_stamp(cell, None)
            if day is not None:
                years[at] = years_to_cut(day, today, cut) if is_plain(day) else years_until([day], today)[0]
    remedy = "Give years, dates after the valuation date, or tenors such as 3M."
    is_in_range = (years > 0) & (years <= MAX_MATURITY)
    refuse_rows(name, frame.index, ~is_in_range, "is not a time to expiry", remedy)
    is_repeat = pd.Index(years).duplicated()
    refuse_rows(name, frame.index, is_repeat, "repeats an expiry", "Keep one pair on one day.")
    return years


def _atm_vols(frame: pd.DataFrame) -> Floats:
    atm = schema.numbers(frame, "atm")
    is_vol = (atm > 0) & np.isfinite(atm)
    refuse_rows("atm", frame.index, ~is_vol, "is not a positive vol", "Leave such expiries out.")
    remedy = "Divide every quote by 100: a vol of 8% is written 0.08."
    if np.median(atm) > _PERCENT_VOL:
        raise bad_rows("atm", frame.index, atm > _PERCENT_VOL, "looks like percent", remedy)
    if np.median(atm) > _DOUBTFUL_VOL:
        warn(f"Column 'atm' is read as vols of about {np.median(atm):.0%}. Is it in percent? {remedy}")
    return atm


def _pairs(frame: pd.DataFrame, first: str, second: str, percents: list[int]) -> Floats:
    """The two kinds of quote, of shape (2, n_rows, n_deltas). At a delta, a row has both or neither."""
    values = np.empty((2, len(frame), len(percents)))
    for at, percent in enumerate(percents):
        names = [f"{first}{percent}", f"{second}{percent}"]
        for name in names:
            if name not in frame:
                raise schema.missing_column(frame, repr(name), f"Give {names[0]} and {names[1]} together.")
        values[:, :, at] = [schema.numbers(frame, name) for name in names]
        is_quoted = ~np.isnan(values[:, :, at]).all(axis=0)
        for name, column in zip(names, values[:, :, at], strict=True):
            remedy = f"Give both {names[0]} and {names[1]}, or neither."
            refuse_rows(name, frame.index, is_quoted & ~np.isfinite(column), "has no number", remedy)
    return values
