"""Find a list of options in a grid: its header row, its rows, and the headings between them."""

import re
from collections.abc import Iterable
from itertools import chain, takewhile
from typing import Any

import numpy as np

from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import TITLE_ROWS, check_cells, check_rows
from mmotvol.readers.layouts.table import Table, build_table, find_positions
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import Cells, is_number, word
from mmotvol.readers.text.grids import Grid
from mmotvol.readers.text.meanings import QUOTES, SIDE_WORDS, side_order
from mmotvol.readers.text.stamps import is_date
from mmotvol.readers.text.symbols import names_an_option, parse_symbol

_SERIES = re.compile(r"(?P<expiry>[^()]{5,20}?) ?\(\d+ ?[a-z]\);.*")
"""As Bloomberg writes "17-Apr-25 (34d); CSize 10; R 2.4". Its rate and forward come from models."""
_LONGEST_DATE = len("Wednesday, September 30, 2026")


def find_list(grid: Grid, options: ReadOptions) -> Table | None:
    """The list of options in a grid; None if no row of headers names both an option and a quote."""
    for at, header in enumerate(grid[:TITLE_ROWS]):
        names = {name for name, _ in find_positions(header, options)}
        # In Cboe's oldest layout, the strike is only in the symbols below "Calls" and "Puts".
        names_options = bool(names & {"strike", "symbol"}) or (bool(side_order(header)) and "bid" in names)
        below = grid[at + 1 : at + TITLE_ROWS]
        if names.intersection(QUOTES) and (names_options or _heads_symbols(header, below, options)):
            return list_below(grid, at, options)
    return None


def _heads_symbols(row: list[Any], below: Grid, options: ReadOptions) -> bool:
    """Whether a row of words has symbols right below it, as a header has and a title has not."""
    cells = chain.from_iterable(takewhile(_has_digits, below))
    symbols = (parse_symbol(cell, options.symbol_pattern) for cell in cells)
    return not any(map(is_number, row)) and any(map(names_an_option, symbols))


def list_below(grid: Grid, header_at: int, options: ReadOptions) -> Table:
    """The table below a header, which may be repeated, have units, and be followed by headings."""
    header = grid[header_at]
    headings = [_heading(row, is_title=True) for row in grid[:header_at]]
    title = [row for row, heading in zip(grid, headings, strict=False) if "expiry" not in heading]
    stated = {name: value for heading in headings for name, value in heading.items()}
    rows = []
    facts = []
    headed = {"expiry"} & set(stated)
    for row in grid[header_at + 1 :]:
        if (len(row) == 1 or row[0] == "" or row[1] == "") and (heading := _heading(row)):
            stated = stated | heading
            headed.update(heading)
        elif row != header and str(row[0])[:2].strip() != "#":
            rows.append(row)
            facts.append(stated)
    header = [str(cell).strip() for cell in header]
    if rows and not _has_digits(rows[0]):
        units = [*rows.pop(0), *[""] * len(header)]
        header = [f"{name} ({unit})" if unit else name for name, unit in zip(header, units, strict=False)]
    if not rows:
        raise QuoteError("The file has a header but no quotes below it.")
    check_rows(len(rows))
    table = build_table(header, list(as_cells(rows, len(header)).T), title, options)
    for name in headed.difference(table.cells):
        values = np.array([fact.get(name, "") for fact in facts[-len(rows) :]], object)
        table = table.with_column(name, values.repeat(len(table) // len(rows)))
    return table


def _heading(row: list[Any], is_title: bool = False) -> dict[str, Any]:
    """What a row says of those below it: a lone "Calls" their type, and a lone date their expiry."""
    first = next((cell for cell in row if cell != ""), "")
    text = word(first)
    if series := _SERIES.fullmatch(text):
        return {"expiry": series["expiry"]}
    if row.count("") < len(row) - 1:
        return {}
    if side := SIDE_WORDS.get(text.removesuffix(" options")):
        return {"option_type": side}
    is_expiry = not is_title and len(text) <= _LONGEST_DATE and not is_number(text) and is_date(first)
    return {"expiry": first} if is_expiry else {}


def _has_digits(row: Iterable[Any]) -> bool:
    return any(re.search(r"\d", str(cell)) for cell in row)


def as_cells(rows: Grid, width: int) -> Cells:
    """Rows padded to one width. More cells than headers means that the columns have slipped."""
    check_cells(len(rows), width)
    for at, row in enumerate(rows):
        if len(row) > width and _has_digits(row[width:]):
            raise QuoteError(
                f"Data row {at + 1} has {len(row)} cells but the header has {width}. Give every column a "
                "header, and put numbers that contain the separator in quotes."
            )
    padded = (row if len(row) == width else (row + [""] * width)[:width] for row in rows)
    return np.fromiter(chain.from_iterable(padded), object, len(rows) * width).reshape(-1, width)
