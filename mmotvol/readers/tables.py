"""Tables other than quotes, such as books, from any file that quotes can come in."""

import re
from collections.abc import Container, Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market import limits
from mmotvol.market.errors import QuoteError
from mmotvol.readers.text.cells import Cells, decimal_marks, to_number, word
from mmotvol.readers.text.files import read_grids
from mmotvol.readers.text.grids import Grid, cell_at, filled, records_grid
from mmotvol.readers.text.meanings import header_key, trade_term
from mmotvol.readers.text.stamps import FIRST_SERIAL_DAY, day_comes_first, tenor_years, to_stamp


@dataclass(frozen=True)
class Style:
    """How numbers and dates are written. What cannot be read comes back as text, for its user to refuse."""

    decimal: str | None = None
    dayfirst: bool | None = None

    def number(self, cell: object) -> Any:
        """A whole number is an ``int``."""
        number = to_number(cell, self.decimal or ".")
        return str(cell).strip() if np.isnan(number) else int(number) if number.is_integer() else number

    def time(self, cell: object) -> Any:
        """Years, from a number or a tenor, or a date."""
        number = self.number(cell)
        if isinstance(number, str) and np.isfinite(years := tenor_years(cell)):
            return years
        is_date = isinstance(number, str) or number >= FIRST_SERIAL_DAY
        return (to_stamp(cell, self.dayfirst) if is_date else None) or number

    def items(self, cell: object) -> list[Any]:
        """A cell's list, split at semicolons or else at commas; at ", " if the comma is the decimal mark."""
        if not isinstance(cell, str):
            return [cell]
        has_own_commas = ";" in cell or re.search(r"[a-z]\.? \d\d?,", word(cell))
        parts = re.split(";" if has_own_commas else ", " if self.decimal == "," else ",", cell)
        return list(filter(None, (part.strip(" []'") for part in parts)))


@dataclass(frozen=True)
class PlainTable:
    """The header, and the rows that are not empty, by their line number from 1."""

    header: list[str]
    rows: dict[int, list[Any]]

    def check_width(self, line: int) -> None:
        """Refuse a line whose width differs from the header's, other than by blanks at the end."""
        row = self.rows[line]
        if any(self.header[len(row) :]) or any(row[len(self.header) :]):
            raise QuoteError(
                f"Line {line} has {len(row)} cells, but the header has {len(self.header)}. "
                "Put a cell that contains the separator in quotes."
            )

    def column(self, at: int) -> Cells:
        return np.fromiter((cell_at(row, at) for row in self.rows.values()), object)

    def numbers(self, at: int, style: Style, path: str) -> Floats:
        """Those of a column, with NaN for a cell without a digit."""
        numbers = []
        for line, cell in zip(self.rows, self.column(at), strict=True):
            numbers.append(style.number(cell) if re.search(r"\d", str(cell)) else np.nan)
            if isinstance(numbers[-1], str):
                raise QuoteError(f"In line {line} of {path}, {cell!r} is not a number.")
        return np.array(numbers, float)

    def places_of(self, names: Iterable[Any]) -> dict[Any, int]:
        """The columns of those of the names that the header has, in any case."""
        headers = list(map(str.casefold, self.header))
        found = {name: str(name).casefold() for name in names if str(name).casefold() in headers}
        if repeated := [name for name, header in found.items() if headers.count(header) > 1]:
            raise QuoteError(f"The header repeats a name, {repeated[0]!r}. Give each column its own.")
        return {name: headers.index(header) for name, header in found.items()}

    def style(self, places: dict[str, int], lists: Container[str], given: Style) -> Style:
        """The style that is ``given``, or else shown by the columns. Commas in ``lists`` are no evidence."""
        columns = {name: self.column(at) for name, at in places.items()}
        for name in filter(lists.__contains__, places):
            clear = [cell for cell in columns[name] if re.search(r"[;/]|^[^,]*$", str(cell))]
            columns[name] = np.array([part for cell in clear for part in Style().items(cell)], object)
        marks = {given.decimal} if given.decimal else set(decimal_marks(columns).values())
        if len(marks) > 1:
            raise QuoteError("The table has both decimal points and decimal commas. Make them agree.")
        cells = chain.from_iterable(columns.values())
        return Style(
            min(marks, default=None), day_comes_first(cells) if given.dayfirst is None else given.dayfirst
        )


def read_table(path: str, column: str, max_rows: int | None = None, **arguments: Any) -> PlainTable:
    """The table whose header has this ``column``. The ``arguments`` are ``encoding`` and ``sheet``."""

    def is_header(cell: object) -> bool:
        return column in (header_key(cell), trade_term(cell))

    tables = {}
    for sheet, grid in read_grids(path, _json_grid, max_rows=max_rows, **arguments).items():
        lines = [at for at, row in enumerate(grid) if filled([row])]
        start = next((at for at in lines[: limits.TITLE_ROWS] if any(map(is_header, grid[at]))), None)
        if start is not None:
            rows = {at + 1: grid[at] for at in lines if at > start and grid[at] != grid[start]}
            tables[sheet] = PlainTable([str(cell).strip() for cell in grid[start]], rows)
    if len(tables) > 1:
        raise QuoteError(
            f"The sheets {list(tables)} of {path} all have a column {column!r}. Choose one with sheet."
        )
    if not tables:
        raise QuoteError(f"{path} has no header row with a column {column!r}.")
    (table,) = tables.values()
    if not table.rows:
        raise QuoteError(f"{path} has no rows below its header.")
    limits.check_rows(len(table.rows), max_rows)
    return table


def _json_grid(document: Any) -> Grid:
    records = document if isinstance(document, list) else [document]
    return records_grid([record for record in records if isinstance(record, dict)])
