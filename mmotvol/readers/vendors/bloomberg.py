"""Bloomberg's option monitor, OMON, whose expiries are headings between the rows."""

import re
from typing import Any

from mmotvol.market.limits import TITLE_ROWS
from mmotvol.readers.text.cells import word
from mmotvol.readers.text.grids import AnyGrid, Grid
from mmotvol.readers.text.meanings import meaning_of

_HEADING = re.compile(r"(?P<expiry>[^()]{5,20}?) ?\(\d+ ?[a-z]\);.*")
"""As in "17-Apr-25 (34d); CSize 10; R 2.4; IFwd 5004.7", in the terminal's language."""


def plain_grid(grid: AnyGrid) -> Grid | None:
    """The rows with their heading's expiry beside them; None for another vendor's grid.

    A heading's rate and forward come from Bloomberg's models, and are left out.
    """
    first = next((at for at, row in enumerate(grid[:TITLE_ROWS]) if _expiry(row)), None)
    headers = [] if first is None else [at for at in range(first + 2) if _is_header(grid[at : at + 1])]
    if not headers:
        return None
    header = grid[headers[0]]
    title = [row for row in grid[: headers[0]] if not _expiry(row)]
    rows = [*title, ["expiry", *header]]
    expiry = ""
    for at, row in enumerate(grid):
        if heading := _expiry(row):
            expiry = heading
        elif at > headers[0] and row != header:
            rows.append([expiry, *row] if sum(cell != "" for cell in row) > 1 else row)
    return rows


def _expiry(row: list[Any]) -> str:
    """A heading's expiry; empty for any other row."""
    heading = _HEADING.fullmatch(word(next((cell for cell in row if cell != ""), "")))
    return heading["expiry"] if heading else ""


def _is_header(rows: Grid) -> bool:
    meanings = [meaning_of(cell) for row in rows for cell in row]
    return any(meaning is not None and meaning.name in ("strike", "bid") for meaning in meanings)
