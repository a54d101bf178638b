"""Implied-vol matrices, with expiries down the side or along the top.

An entry is a cell that can be part of a matrix: a number, a time or "ATM". The thresholds are judgements.
"""

from typing import Any

import numpy as np

from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import TITLE_ROWS, check_rows
from mmotvol.readers.layouts.lists import as_cells
from mmotvol.readers.layouts.table import Table
from mmotvol.readers.text.cells import Cells, is_number, parse_each, percent_signs, word
from mmotvol.readers.text.grids import Grid
from mmotvol.readers.text.meanings import column_named, header_key
from mmotvol.readers.text.stamps import is_date, tenor_years

_BY_EXPIRY = ("expiry", "forward", "discount", "rate", "dividend_yield", "spot", "days")
"""What a column beside the vols can say of each row."""
_TIME_WORDS = ("matur", "expir", "tenor", "term", "days", "year", "month", "ttm", "time")
_STRIKE_WORDS = ("strike", "money")

_MIN_ENTRIES = 2
"""The fewest entries in a row of a matrix. A single number or date is more likely a title or a footnote."""
_MIN_TOP_SHARE = 0.7
"""The least share of the top row, but for the corner, that is entries: a bad label passes, a title not."""
_MAX_BODY_WIDTH = 1.2
"""A row's vols per entry of the top row: room for spoilt labels, but not for a short title above the top."""


def find_matrix(grid: Grid) -> Table | None:
    """The matrix in a grid as a list of vols; None if there is none."""
    for at, top in enumerate(grid[:TITLE_ROWS]):
        filled = [cell for cell in top if word(cell)]
        n_facts = sum(_fact(cell) != "" for cell in filled[1:])
        n_labels = _count_entries(filled)
        if n_labels < max(_MIN_ENTRIES, _MIN_TOP_SHARE * (len(filled) - 1 - n_facts)):
            continue
        body = [row for row in grid[at + 1 :] if _count_entries(row) >= _MIN_ENTRIES]
        max_entries = _MAX_BODY_WIDTH * n_labels + n_facts + 1  # and the row's own label
        if body and all(_count_entries(row) <= max_entries for row in body):
            rows = [top, *body]
            return _unroll(as_cells(rows, width=max(map(len, rows))), title=grid[:at])
    return None


def _unroll(cells: Cells, title: Grid) -> Table | None:
    """A row for each vol, from cells whose first row is the top of a matrix; None if they are no matrix."""
    top = cells[0]
    body = cells[1:]
    filled_columns = [at for at in range(len(top)) if _count_entries(body[:, at]) > 0]
    label_column = _label_column(top, body, filled_columns)
    if label_column is None:
        return None
    # A column with a spoilt label stays, to get a status.
    beside = {_fact(top[at]): at for at in filled_columns if at != label_column and _fact(top[at])}
    vol_columns = [at for at in filled_columns if at != label_column and not _fact(top[at])]
    body = body[parse_each(body[:, label_column], _is_entry, bool)]
    vols = body[:, vol_columns]
    if parse_each(vols.ravel(), _is_time, bool).any():
        return None

    across = top[vol_columns]
    down = body[:, label_column]
    corner = word(top[label_column])
    if not _expiries_are_rows(across=across, down=down, corner=corner):
        return _vol_list(vols.T, expiries=across, strikes=down, corner=corner, title=title)
    table = _vol_list(vols, expiries=down, strikes=across, corner=corner, title=title)
    for name, at in beside.items():
        table.cells[name] = body[:, at].repeat(len(across))
        table.headers[name] = str(top[at])
    if "expiry" in beside:  # Under the schema's own header, the tenors would win over the dates.
        table.headers["maturity"] = table.headers["maturity"].replace("maturity", "tenor")
    return table


def _fact(header: object) -> str:
    name = column_named(header)
    return name if name in _BY_EXPIRY else ""


def _label_column(top: Cells, body: Cells, filled_columns: list[int]) -> int | None:
    """The first or last filled column, if no entry heads it. Of two such, one with times is preferred."""
    ends = filled_columns[:1] + filled_columns[-1:]
    candidates = [at for at in ends if not _is_entry(top[at])]
    return max(candidates, key=lambda at: any(map(_is_time, body[:, at])), default=None)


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
    return Table(columns, headers, title, is_matrix=True)


def _expiries_are_rows(*, across: Cells, down: Cells, corner: str) -> bool:
    times_down = _mostly_times(down)
    if times_down != _mostly_times(across):
        return times_down
    percent_across = bool(percent_signs(across).any())
    if percent_across != percent_signs(down).any():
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


def _is_entry(cell: object) -> bool:
    return is_number(cell) or _is_time(cell) or word(cell) == "atm"


def _is_time(cell: object) -> bool:
    return not is_number(cell) and bool(np.isfinite(tenor_years(cell)) or is_date(cell))
