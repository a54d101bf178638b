"""The bhavcopy of India's National Stock Exchange: a day's settlement prices of futures and options."""

from typing import Any

from mmotvol.market.limits import TITLE_ROWS
from mmotvol.readers.text.cells import to_number, word
from mmotvol.readers.text.grids import Grid, cell_at
from mmotvol.readers.text.meanings import header_key

_KEYS = (("instrument", "contracts", "strikepr"), ("fininstrmtp", "ttltradgvol", "strkpric"))
"""The headers of the instrument's kind, its volume and its strike: until July 2024, and since in UDiFF."""
_FUTURES = ("futidx", "futstk", "futivx", "futint", "idf", "stf")


def plain_grid(grid: Grid) -> Grid | None:
    """The grid without futures. Options that did not trade are skipped, as a model set their prices."""
    for at, header in enumerate(grid[:TITLE_ROWS]):
        keys = [header_key(cell) for cell in header]
        for kind, volume, strike in _KEYS:
            if {kind, volume, strike}.issubset(keys):
                return grid[:at] + _options(header, grid[at + 1 :], keys.index(kind), keys.index(volume))
    return None


def _options(header: list[Any], body: Grid, kind_at: int, volume_at: int) -> Grid:
    rows = [row for row in body if word(cell_at(row, kind_at)) not in _FUTURES and row != header]
    skips = ["not traded" if to_number(cell_at(row, volume_at), ".") == 0 else "" for row in rows]
    renamed = ["exchange", "" if all(skips) else "skip", *header[:kind_at], "", *header[kind_at + 1 :]]
    return [renamed, *(["NSE", skip, *row] for skip, row in zip(skips, rows, strict=True))]
