"""The vendors whose files are rearranged before their columns are found by meaning."""

from functools import partial
from typing import Any

from mmotvol.readers import records
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.grids import AnyGrid, Grid
from mmotvol.readers.vendors import barchart, bloomberg, cboe, nse, schwab, thinkorswim

_GRID_READERS = (bloomberg.plain_grid, nse.plain_grid, barchart.plain_grid)
_DOCUMENT_READERS = (cboe.document_grid, schwab.document_grid, nse.document_grid)
"""Each returns a title, a header and a row for each option, or None if the file is not its vendor's."""


def plain_grid(grid: AnyGrid, options: ReadOptions) -> AnyGrid:
    """A vendor's grid as one plain table; any other grid as it is."""
    read_thinkorswim = partial(thinkorswim.plain_grid, is_dated=options.valuation_date is not None)
    for read in (read_thinkorswim, *_GRID_READERS):
        if (plain := read(grid)) is not None:
            return plain
    return grid


def document_grid(document: Any) -> Grid:
    """The options in a JSON document, by its vendor's rules if it has any."""
    for read in _DOCUMENT_READERS if isinstance(document, dict) else ():
        if (grid := read(document)) is not None:
            return grid
    return records.document_grid(document)
