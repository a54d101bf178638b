"""Recognise vols quoted by delta, whose labels would otherwise pass for strikes or for days."""

import re
from typing import Any

from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import TITLE_ROWS
from mmotvol.readers.text.cells import word
from mmotvol.readers.text.grids import Grid
from mmotvol.readers.text.meanings import by_delta, column_named, header_key

_BARE_DELTA = re.compile(r"[1-9][05]delta|delta[1-9][05]")
_STRIKE_WORDS = re.compile(r"strike|money")

_MIN_LABELS = 2
"""A smile by delta has a call and a put, or a risk reversal and a strangle."""


def refuse_deltas(grid: Grid) -> None:
    """Raise if a grid that is no list of options holds vols by delta, across, down or as a list."""
    early_rows = grid[:TITLE_ROWS]
    first_column = [row[0] for row in early_rows]
    if any(map(_has_delta_labels, [*early_rows, first_column])) or any(map(_heads_deltas, early_rows)):
        raise QuoteError(
            "The file gives vols by delta, and their strikes depend on the rates and on the delta's "
            "convention. Read it with pandas, and pass it to mmotvol.fx_quotes with the spot and both rates."
        )


def _has_delta_labels(cells: list[Any]) -> bool:
    """Beside "ATM", 25D is a delta and not 25 days."""
    keys = {header_key(word(cell).replace("δ", "d")) for cell in cells}
    keys = {f"{key}elta" if "atm" in keys and key.endswith("d") else key for key in keys}
    return sum(bool(by_delta(key) or _BARE_DELTA.fullmatch(key)) for key in keys) >= _MIN_LABELS


def _heads_deltas(row: list[Any]) -> bool:
    """A matrix's corner such as "Tenor/Delta", or a list with a delta and a vol but no strike."""
    if any(_STRIKE_WORDS.search(word(cell)) for cell in row):
        return False
    keys = [header_key(cell) for cell in row]
    is_corner = "delta" in keys[0] and sum(key.isdecimal() for key in keys) >= _MIN_LABELS
    has_vol = "vol" in keys or "implied_vol" in map(column_named, row)
    return is_corner or ("delta" in keys and has_vol)
