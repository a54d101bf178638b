"""Implied-vol matrices, with expiries down the side or along the top.

An entry is a cell that can be part of a matrix: a number, a time or "ATM". The thresholds are judgements.
"""

from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import TITLE_ROWS, check_rows
from mmotvol.readers.chain import chain_quotes
from mmotvol.readers.headers import Table, as_cells
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import Cells, has_percent_sign, parse_each, to_number, word
from mmotvol.readers.text.grids import AnyGrid, Grid
from mmotvol.readers.text.meanings import header_key
from mmotvol.readers.text.stamps import month_expiry, tenor_years, to_stamp

_TIME_WORDS = ("matur", "expir", "tenor", "term", "days", "year", "month", "ttm", "time")
_STRIKE_WORDS = ("strike", "money")

_MIN_ENTRIES = 2
"""In any row of a matrix: a single number or date is more likely a title or a footnote."""
_MIN_TOP_SHARE = 0.7
"""Of the top row's cells, the corner aside, that are entries: a spoilt label passes, a title does not."""
_MAX_BODY_WIDTH = 1.2
"""A row's vols per entry of the top row: room for spoilt labels, but not for a short title above the top."""
_MAX_PLAIN_MONEYNESS = 10
"""A median moneyness above this is in percent: midway, as a factor, between 1 and 100."""
_MAX_STRIKE_FACTOR = 5
"""How far from the spot the median strike may be: a skewed grid passes, most moneyness grids do not."""


def find_matrix(grid: AnyGrid) -> Table | None:
    """The matrix in a grid as a list of vols; None if there is none."""
    for at, top in enumerate(grid[:TITLE_ROWS]):
        filled = [cell for cell in top if word(cell)]
        n_labels = _count_entries(filled)
        if n_labels < max(_MIN_ENTRIES, _MIN_TOP_SHARE * (len(filled) - 1)):
            continue
        body = [row for row in grid[at + 1 :] if _count_entries(row) >= _MIN_ENTRIES]
        max_entries = _MAX_BODY_WIDTH * n_labels + 1  # and the row's own label
        if body and all(_count_entries(row) <= max_entries for row in body):
            rows = [top, *body]
            return _unroll(as_cells(rows, width=max(map(len, rows))), title=grid[:at])
    return None


def matrix_quotes(table: Table, options: ReadOptions) -> pd.DataFrame:
    """The quote schema. Strikes given as moneyness are multiplied by the spot."""
    quotes = chain_quotes(table, options)
    spot = quotes["spot"].iloc[0] if "spot" in quotes else None
    marked_as_percent = has_percent_sign(table.cells["strike"])
    if marked_as_percent or table.headers["strike"] == "moneyness":
        quotes["strike"] = _strikes_from_moneyness(quotes["strike"], spot, marked_as_percent)
    elif spot is not None:
        _check_strikes_near_spot(quotes["strike"], spot)
    return quotes


def _strikes_from_moneyness(moneyness: pd.Series, spot: float | None, marked_as_percent: bool) -> pd.Series:
    if spot is None:
        raise QuoteError("The matrix gives strikes as moneyness, a share of the spot. Pass spot.")
    if not (moneyness.dropna() > 0).all():
        raise QuoteError("The matrix has a moneyness of 0 or less. Give it as strike over spot.")
    in_percent = marked_as_percent or moneyness.median() > _MAX_PLAIN_MONEYNESS
    return moneyness * (spot / 100 if in_percent else spot)


def _check_strikes_near_spot(strike: pd.Series, spot: float) -> None:
    median = strike.median()
    if not 1 / _MAX_STRIKE_FACTOR < median / spot < _MAX_STRIKE_FACTOR:
        raise QuoteError(
            f"The matrix's strikes, around {median:g}, are far from the spot of {spot:g}. "
            "If they are moneyness, write 'Moneyness' in the corner cell or pass strike_scale."
        )


def _unroll(cells: Cells, title: Grid) -> Table | None:
    """A row for each vol, from cells whose first row is the top of a matrix; None if they are no matrix."""
    top = cells[0]
    body = cells[1:]
    filled_columns = [at for at in range(len(top)) if _count_entries(body[:, at]) > 0]
    label_column = _label_column(top, body, filled_columns)
    if label_column is None:
        return None
    # A column with a spoilt label stays, to get a status.
    vol_columns = [at for at in filled_columns if at != label_column]
    body = body[parse_each(body[:, label_column], _is_entry, bool)]
    vols = body[:, vol_columns]
    if parse_each(vols.ravel(), _is_time, bool).any():
        return None

    across = top[vol_columns]
    down = body[:, label_column]
    corner = word(top[label_column])
    if _expiries_are_rows(across=across, down=down, corner=corner):
        return _vol_list(vols, expiries=down, strikes=across, corner=corner, title=title)
    return _vol_list(vols.T, expiries=across, strikes=down, corner=corner, title=title)


def _label_column(top: Cells, body: Cells, filled_columns: list[int]) -> int | None:
    """The first or last filled column, if no entry heads it. Of two such, one with times is preferred."""
    ends = filled_columns[:1] + filled_columns[-1:]
    candidates = [at for at in ends if not _is_entry(top[at])]
    for at in candidates:
        if any(map(_is_time, body[:, at])):
            return at
    return candidates[0] if candidates else None


def _vol_list(vols: Cells, *, expiries: Cells, strikes: Cells, corner: str, title: Grid) -> Table:
    """``vols`` has shape (expiries, strikes). The corner's words about units go into the headers."""
    check_rows(vols.size)
    strikes = parse_each(strikes, lambda cell: "100%" if word(cell) == "atm" else cell)
    columns = {
        "maturity": np.repeat(expiries, len(strikes)),
        "strike": np.tile(strikes, len(expiries)),
        "implied_vol": vols.ravel(),
    }
    units = [unit for unit in ("days", "months", "years") if unit.removesuffix("s") in corner]
    headers = {
        "maturity": f"maturity ({units[0]})" if units else "maturity",
        "strike": "moneyness" if "money" in corner else "strike",
        "implied_vol": "implied_vol",
    }
    return Table(columns, headers, title)


def _expiries_are_rows(*, across: Cells, down: Cells, corner: str) -> bool:
    times_down = _mostly_times(down)
    if times_down != _mostly_times(across):
        return times_down
    percent_across = has_percent_sign(across)
    if percent_across != has_percent_sign(down):
        return percent_across
    # A corner such as "Maturity" or "Strike \ Tenor" names the labels below it first.
    axis_words = [start for start in (*_TIME_WORDS, *_STRIKE_WORDS) if start in corner]
    if axis_words:
        return min(axis_words, key=corner.find) in _TIME_WORDS
    initial = header_key(corner)[:1]
    if initial in ("t", "k"):
        return initial == "t"
    raise QuoteError(
        "The matrix has plain numbers on both axes, so either could be the expiries. Write tenors such "
        "as 3M, or put 'Maturity' or 'Strike' in the corner cell to name the labels below it."
    )


def _mostly_times(labels: Cells) -> bool:
    return sum(map(_is_time, labels)) > len(labels) / 2


def _count_entries(cells: Cells | list[Any]) -> int:
    return sum(map(_is_entry, cells))


def _is_entry(cell: Any) -> bool:
    return _is_number(cell) or _is_time(cell) or word(cell) == "atm"


def _is_number(cell: Any) -> bool:
    return bool(np.isfinite(to_number(cell, ".")) or np.isfinite(to_number(cell, ",")))


def _is_time(cell: Any) -> bool:
    if _is_number(cell):
        return False
    try:
        return bool(np.isfinite(tenor_years(cell)) or month_expiry(cell) or to_stamp(cell, dayfirst=None))
    except QuoteError:
        return True  # a date, though its order is open
