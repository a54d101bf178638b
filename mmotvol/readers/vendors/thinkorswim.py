"""thinkorswim's export of an option chain: the underlying's quote, and then a section for each series."""

import datetime as dt
import re
from calendar import FRIDAY
from collections import Counter
from itertools import pairwise
from typing import Any, NamedTuple

from mmotvol.market.errors import QuoteError, warn
from mmotvol.market.limits import TITLE_ROWS
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import is_number, word
from mmotvol.readers.text.grids import Grid
from mmotvol.readers.text.meanings import header_key
from mmotvol.readers.text.stamps import to_stamp

_TITLE = re.compile(r"stock (?:quote )?and option quote for (?P<ticker>\S+)(?: on (?P<moment>.+))?")
_SERIES = re.compile(r"(?P<expiry>(?:\d\d? )?[a-z]{3}\d? \d\d)\s+\(-?\d+\)\s+(?P<size>[\d/]+)(?P<notes>.*)")
"""As in "19 APR 24  (37)  100 (Weeklys)": the expiry, the days to it, the multiplier, and notes."""
_DELIVERABLE = re.compile(r"\((?!wk|week)[^)]*\d")
"""A note with a number, such as (ABC 50; US$ 12), lists what an adjusted option delivers."""
_MORNING = re.compile(r"\bam\b")
_OPEN_IN_CALIFORNIA = dt.time(6, 30)
_OPEN_IN_NEW_YORK = dt.time(9, 30)


class _Series(NamedTuple):
    expiry: str
    size: str
    notes: str
    rows: Grid


def plain_grid(grid: Grid, options: ReadOptions) -> Grid | None:
    """All series under one header, calls on the left."""
    titles = [title for row in grid[:TITLE_ROWS] if (title := _TITLE.fullmatch(_text(row)))]
    header = next(filter(_is_header, grid[:TITLE_ROWS]), None) if titles else None
    if header is None:
        return None
    all_series = _all_series(grid, header)
    if not all_series:
        return None
    ticker = titles[0]["ticker"]
    is_future = ticker.startswith("/")
    stamp = to_stamp(titles[0]["moment"], dayfirst=False)
    if stamp is not None and options.valuation_date is None:
        _warn_if_west_of_new_york(stamp)
    shared = {
        "underlying": ticker.partition(":")[0].upper(),
        "valuation_date": stamp or "",
        # A future's options are written on several delivery months, of which the file quotes one.
        "spot": "" if is_future else _last_price(grid),
        "exchange": "" if is_future else "OPRA",
    }
    usual_size = Counter(series.size for series in all_series).most_common(1)[0][0]
    adjusted = [series.size != usual_size or _DELIVERABLE.search(series.notes) for series in all_series]
    standard = [series for series, is_adjusted in zip(all_series, adjusted, strict=True) if not is_adjusted]
    mornings = _settled_in_the_morning(standard)

    rows = [["Calls", "Puts"], [*shared, "skip", "am_settlement", *header]]
    for series, is_adjusted in zip(all_series, adjusted, strict=True):
        skip = "adjusted contract" if is_adjusted else ""
        settlement = "" if not mornings else "am" if series in mornings else "pm"
        rows += [[*shared.values(), skip, settlement, *row] for row in series.rows]
    return rows


def _warn_if_west_of_new_york(stamp: dt.datetime) -> None:
    """The time is on the user's own clock. Taken for New York's, an early one loses a whole day."""
    if stamp.weekday() <= FRIDAY and _OPEN_IN_CALIFORNIA <= stamp.time() < _OPEN_IN_NEW_YORK:
        warn(
            f"The file is stamped {stamp:%H:%M} on its computer's clock. That is read as New York's, before "
            "the open, so the quotes are dated at the last close. Pass valuation_date with its time zone."
        )


def _text(row: list[Any]) -> str:
    return word(" ".join(map(str, row)))


def _is_header(row: list[Any]) -> bool:
    return {"exp", "strike"}.issubset(map(header_key, row))


def _all_series(grid: Grid, header: list[Any]) -> list[_Series]:
    all_series: list[_Series] = []
    header_at = grid.index(header)
    for at, row in enumerate(grid):
        if heading := _SERIES.fullmatch(_text(row)):
            all_series.append(_Series(heading["expiry"], heading["size"], heading["notes"], []))
        elif _is_header(row):
            if _text(row) != _text(header):
                raise QuoteError("The file's expiries have different columns. Export the chain again.")
        elif all_series:
            all_series[-1].rows.append(row)
        elif at > header_at:
            return []  # the headings are of a form that is not known
    return all_series


def _last_price(grid: Grid) -> Any:
    """The underlying's last price, in the row below the first "LAST"."""
    prices = (row[0] for header, row in pairwise(grid[:TITLE_ROWS]) if word(header[0]) == "last")
    return next(filter(is_number, prices), "")


def _settled_in_the_morning(all_series: list[_Series]) -> list[_Series]:
    """The series marked AM or, if none is, the monthly ones where any shares its date with a weekly one."""
    marked = [series for series in all_series if _MORNING.search(series.notes)]
    monthly = [series for series in all_series if not series.notes.strip()]
    weekly_dates = {series.expiry for series in all_series if series.notes.strip()}
    shares_a_date = any(series.expiry in weekly_dates for series in monthly)
    return marked or (monthly if shares_a_date else [])
