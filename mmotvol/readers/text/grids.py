"""A grid: the rows of a sheet as lists of cells, before anything is known about them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, overload

from mmotvol.market import limits
from mmotvol.readers.text.cells import Cells

Grid = list[list[Any]]


class BlockGrid(Sequence[list[Any]]):
    """A grid whose rows below the ``head`` are all of one width, and are held as the one array ``block``.

    A long file is mostly read by columns, so a list for each row would only cost time.
    """

    def __init__(self, head: Grid, block: Cells) -> None:
        self.head = head
        self.block = block

    def __len__(self) -> int:
        return len(self.head) + len(self.block)

    @overload
    def __getitem__(self, index: int) -> list[Any]: ...

    @overload
    def __getitem__(self, index: slice) -> Grid: ...

    def __getitem__(self, index: int | slice) -> list[Any] | Grid:
        at = range(len(self))[index]
        n_head = len(self.head)
        if isinstance(at, int):
            return self.head[at] if at < n_head else self.block[at - n_head].tolist()
        if at.step != 1:
            return list(self)[index]
        in_block = slice(max(at.start - n_head, 0), max(at.stop - n_head, 0))
        return self.head[at.start : at.stop] + self.block[in_block].tolist()

    def __iter__(self) -> Iterator[list[Any]]:
        return iter(self[:])


AnyGrid = Grid | BlockGrid


def tidy(rows: Iterable[Iterable[Any]]) -> Grid:
    """The rows that hold something, with text stripped and "" for an empty cell."""
    grid = []
    for row in rows:
        cells = [_tidy_cell(cell) for cell in row]
        if cells.count("") < len(cells):
            grid.append(cells)
            limits.check_rows(len(grid) - limits.TITLE_ROWS)
    return grid


def _tidy_cell(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, list | dict):
        return str(cell)
    return "" if cell is None else cell


def records_grid(records: Sequence[Mapping[str, Any]]) -> Grid:
    """A header with every key of any record, and a row for each record."""
    limits.check_rows(len(records))
    header = list(dict.fromkeys(key for record in records for key in record))
    limits.check_cells(len(records), len(header))
    return tidy([header, *(map(record.get, header) for record in records)])


def cell_at(row: Sequence[Any], at: int | None) -> Any:
    """A row's cell; a blank if the row is too short, or if there is no such column."""
    return row[at] if at is not None and at < len(row) else ""
