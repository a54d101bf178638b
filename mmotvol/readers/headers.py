"""Find a table's header row, and gather its columns by meaning."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, takewhile
from typing import Any

import numpy as np

from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import TITLE_ROWS, check_cells, check_rows
from mmotvol.readers.symbols import parse_symbol
from mmotvol.readers.text.cells import Cells, blanks, to_number, word
from mmotvol.readers.text.grids import AnyGrid, BlockGrid, Grid
from mmotvol.readers.text.meanings import (
    KNOWN_MEANINGS,
    QUOTES,
    SIDE_WORDS,
    SIDED,
    SPREADS,
    Meaning,
    header_key,
    meaning_of,
    side_order,
)

Positions = dict[tuple[str, str], list[int]]
"""Where in a row each (name, side) stands. The side is "call", "put", or empty for a column of both."""

_SYMBOL_OR_WORD = re.compile(r"[a-z]{2}.*\d|\d[cp]\d|^[a-z]+$")
_BLOCK_COLUMNS = (*SIDED, "strike", "option_type", "expiry", "root", "underlying")
"""What each of two blocks side by side may have for itself, under the same header."""
_OVERRIDE_RANK = -1
"""Ahead of every known spelling, whose ranks start at 0."""
_SAMPLED_CELLS = 20
"""Cells that tell symbols from prices: past a few blanks, while a note far down a column cannot decide."""


@dataclass
class Table:
    """Columns by meaning, with calls and puts that lay side by side stacked into one list.

    ``headers`` are the file's own, and ``title`` is the rows above them. ``unlabelled_sides`` tells that
    nothing said which block holds the calls, so that the left one was taken for them. ``others``
    are the columns without a meaning, by header: one of them may hold the contracts' symbols.
    """

    cells: dict[str, Cells]
    headers: dict[str, str]
    title: Grid
    unlabelled_sides: bool = False
    others: dict[str, Cells] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.cells.values())))

    def take(self, rows: Any) -> "Table":
        """The same table with only some rows."""
        return replace(
            self,
            cells={name: column[rows] for name, column in self.cells.items()},
            others={header: column[rows] for header, column in self.others.items()},
        )

    def with_column(self, name: str, cells: Any) -> "Table":
        """The same table with a column added or replaced. One value stands for every row."""
        column = np.full(len(self), cells, object)
        return replace(self, cells=self.cells | {name: column}, headers={name: name} | self.headers)


def find_table(grid: AnyGrid, overrides: Mapping[str, str]) -> Table | None:
    """The list of options in a grid; None if no row names both a contract and a quote."""
    for at, header in enumerate(grid[:TITLE_ROWS]):
        if not _is_header(header, grid[at + 1 : at + 1 + _SAMPLED_CELLS], overrides):
            continue
        if (cells := _only_options(grid, header_at=at)) is not None:
            return build_table(header, list(cells.T), title=grid[:at], overrides=overrides)
        # A header may be repeated below, and a comment begins with "# ".
        body = [row for row in grid[at + 1 :] if row != header and str(row[0])[:2] != "# "]
        if body and not _has_digits(body[0]) and not _side_label(body[0]):
            header = _with_units(header, units=body.pop(0))
        if not body:
            raise QuoteError("The file has a header but no quotes below it.")
        check_rows(len(body))
        body, types = _without_side_labels(body, title=grid[:at])
        columns = list(as_cells(body, width=len(header)).T)
        table = build_table(header, columns, title=grid[:at], overrides=overrides)
        has_types = "option_type" in table.cells
        return table if has_types or types is None else table.with_column("option_type", types)
    return None


def _only_options(grid: AnyGrid, header_at: int) -> Cells | None:
    """The block below a header, unless a row of it may be units, a comment, a label or the header again."""
    if not isinstance(grid, BlockGrid) or not len(grid.head) <= header_at + 1 < len(grid):
        return None
    header = grid[header_at]
    cells = grid.block[header_at + 1 - len(grid.head) :]
    if cells.shape[1] != len(header) or not _has_digits(grid[header_at + 1]):
        return None
    first_cells = set(cells[:, 0])
    if header[0] in first_cells or any(cell.startswith("# ") for cell in first_cells):
        return None
    if "" in first_cells or "" in cells[:, 1]:
        return None
    check_rows(len(cells))
    check_cells(*cells.shape)
    return cells


def _is_header(row: list[Any], below: Grid, overrides: Mapping[str, str]) -> bool:
    names = {name for name, _ in _find_positions(row, overrides)}
    if names.isdisjoint(QUOTES):
        return False
    # In CBOE's oldest layout, the strike is only in the symbols below "Calls" and "Puts".
    is_oldest_cboe = bool(side_order(row)) and "bid" in names
    return "strike" in names or "symbol" in names or is_oldest_cboe or _heads_symbols(row, below)


def _heads_symbols(row: list[Any], below: Grid) -> bool:
    """Whether a row of words has contracts right below it, as a title with a price has not."""
    if any(np.isfinite(to_number(cell, ".")) for cell in row):
        return False
    return any(parse_symbol(cell).side != 0 for later in takewhile(_has_digits, below) for cell in later)


def _without_side_labels(body: Grid, title: Grid) -> tuple[Grid, Cells | None]:
    """The rows of options, and their types if lone "Calls" and "Puts" head one block below the other."""
    # A row of options seldom has an empty cell among its first two, and a label's row always does.
    if not any(_side_label(row) for row in body if len(row) == 1 or row[0] == "" or row[1] == ""):
        return body, None
    side = next(filter(None, map(_side_label, reversed(title))), "")
    rows = []
    types = []
    for row in body:
        if label := _side_label(row):
            side = label
        else:
            rows.append(row)
            types.append(side)
    return (rows, np.array(types, object)) if rows else (body, None)


def _side_label(row: list[Any]) -> str:
    if row.count("") != len(row) - 1:
        return ""
    return SIDE_WORDS.get(word("".join(map(str, row))).removesuffix(" options"), "")


def _has_digits(row: list[Any]) -> bool:
    return any(re.search(r"\d", str(cell)) for cell in row)


def _with_units(header: list[Any], units: list[Any]) -> list[Any]:
    padded = units + [""] * len(header)
    return [f"{name} ({unit})" if unit else name for name, unit in zip(header, padded, strict=False)]


def as_cells(rows: Grid, width: int) -> Cells:
    """Rows padded to one width. More cells than headers means that the columns have slipped."""
    check_cells(len(rows), width)
    if set(map(len, rows)) == {width}:
        return np.fromiter(chain.from_iterable(rows), object, len(rows) * width).reshape(-1, width)
    cells = np.full((len(rows), width), "", object)
    for at, row in enumerate(rows):
        if len(row) > width and _has_digits(row[width:]):
            raise QuoteError(
                f"Data row {at + 1} has {len(row)} cells but the header has {width}. Give every column a "
                "header, and put numbers that contain the separator in quotes."
            )
        cells[at, : len(row)] = row[:width]
    return cells


def build_table(
    header: Sequence[Any], columns: list[Cells], title: Grid, overrides: Mapping[str, str]
) -> Table:
    """Name the columns. Each row with a call and a put becomes two rows, the call first."""
    _check_overrides_exist(header, overrides)
    positions = _find_positions(header, overrides)
    _tell_symbols_from_prices(positions, header, columns)

    row_above = title[-1] if title else []
    stated_order = side_order(header) or side_order(row_above)
    has_type_in_each = _appears_twice(positions, "option_type")
    has_two_blocks = (has_type_in_each or ("option_type", "") not in positions) and any(
        _appears_twice(positions, name) for name in QUOTES
    )
    if has_two_blocks:
        _share_between_sides(positions, stated_order or ("call", "put"))
    _check_repeats_agree(positions, header, columns)

    cells, headers = _stack_sides(positions, header, columns)
    others = _other_columns(positions, header, columns)
    is_unlabelled = has_two_blocks and not stated_order and not has_type_in_each
    return Table(cells, headers, title, unlabelled_sides=is_unlabelled, others=others)


def _check_overrides_exist(header: Sequence[Any], overrides: Mapping[str, str]) -> None:
    for name, wanted in _by_meaning(overrides).items():
        if not any(_same_header(cell, wanted) for cell in header):
            raise QuoteError(f"columns maps {name!r} to {wanted!r}, but the headers are {list(header)}.")


def _tell_symbols_from_prices(positions: Positions, header: Sequence[Any], columns: list[Cells]) -> None:
    """A column headed just "Calls" has been taken for prices. Rename it if it holds symbols."""
    for side in ("call", "put"):
        if ("price", side) not in positions:
            continue
        at = positions["price", side][0]
        if header_key(header[at]) in SIDE_WORDS and _holds_text(columns[at]):
            positions["symbol", side] = positions.pop(("price", side))


def _holds_text(cells: Cells) -> bool:
    return any(_SYMBOL_OR_WORD.search(word(cell)) for cell in cells[:_SAMPLED_CELLS])


def _appears_twice(positions: Positions, name: str) -> bool:
    return len(positions.get((name, ""), [])) == 2


def _share_between_sides(positions: Positions, order: tuple[str, ...]) -> None:
    """Of each header that appears twice, give one column to the calls and the other to the puts."""
    for name in _BLOCK_COLUMNS:
        if _appears_twice(positions, name):
            for side, at in zip(order, positions.pop((name, "")), strict=True):
                positions[name, side] = [at]


def _check_repeats_agree(positions: Positions, header: Sequence[Any], columns: list[Cells]) -> None:
    for (name, _), places in positions.items():
        if name not in (*QUOTES, "strike"):
            continue
        first, *repeats = places
        if any(list(columns[at]) != list(columns[first]) for at in repeats):
            raise QuoteError(f"Column {header[first]!r} appears {len(places)} times. Keep one of them.")


def _stack_sides(
    positions: Positions, header: Sequence[Any], columns: list[Cells]
) -> tuple[dict[str, Cells], dict[str, str]]:
    """The cells and the header of each name. Each side takes its own column, or else the shared one."""
    sides = _quoted_sides(positions)
    n_rows = len(columns[0])
    check_rows(n_rows * len(sides))
    cells = {}
    headers: dict[str, str] = {}
    for name in dict.fromkeys(name for name, _ in positions):
        parts = []
        for side in sides or [""]:
            places = positions.get((name, side), positions.get((name, "")))
            if places:
                parts.append(columns[places[0]])
                headers.setdefault(name, str(header[places[0]]))
            else:
                parts.append(blanks(n_rows))
        if name in headers:
            cells[name] = np.column_stack(parts).ravel()
    if sides and ("option_type", "call") not in positions:
        cells["option_type"] = np.tile(np.array(sides, object), n_rows)
        headers["option_type"] = "option_type"
    return cells, headers


def _quoted_sides(positions: Positions) -> list[str]:
    return [side for side in ("call", "put") if any((name, side) in positions for name in QUOTES)]


def _other_columns(positions: Positions, header: Sequence[Any], columns: list[Cells]) -> dict[str, Cells]:
    """The columns that were given no name, stacked like the rest. A repeated header has one for each side."""
    named = {at for places in positions.values() for at in places}
    by_header: dict[str, list[Cells]] = {}
    for at, column in enumerate(columns):
        if at not in named:
            by_header.setdefault(str(header[at]), []).append(column)
    n_sides = max(1, len(_quoted_sides(positions)))
    puts_first = any(
        places > positions.get((name, "put"), places)
        for (name, side), places in positions.items()
        if side == "call"
    )
    others = {}
    for name, found in by_header.items():
        parts = found if len(found) == n_sides else found[:1] * n_sides
        others[name] = np.column_stack(parts[::-1] if puts_first else parts).ravel()
    return others


def _find_positions(header: Sequence[Any], overrides: Mapping[str, str]) -> Positions:
    """The best-named columns for each name and side."""
    overrides = _by_meaning(overrides)
    unwanted = _quotes_not_chosen(overrides)
    positions: Positions = {}
    best_rank: dict[tuple[str, str], int] = {}
    for at, cell in enumerate(header):
        meaning = _overridden_meaning(cell, overrides) or _guessed_meaning(cell, unwanted)
        if meaning is None:
            continue
        key = (meaning.name, meaning.side)
        if key not in positions or meaning.rank < best_rank[key]:
            positions[key] = [at]
            best_rank[key] = meaning.rank
        elif meaning.rank == best_rank[key]:
            positions[key].append(at)
    return positions


def _quotes_not_chosen(overrides: dict[str, str]) -> set[str]:
    """A caller who names one kind of quote wants it in place of the others."""
    meanings = [meaning_of(name) for name in overrides]
    chosen = {meaning.name for meaning in meanings if meaning is not None and meaning.name in QUOTES}
    for spread in SPREADS:
        if chosen & spread:
            chosen |= spread
    return set(QUOTES) - chosen if chosen else set()


def _overridden_meaning(cell: Any, overrides: dict[str, str]) -> Meaning | None:
    for name, wanted in overrides.items():
        if _same_header(cell, wanted):
            meaning = meaning_of(name)
            assert meaning is not None  # every known meaning is one of its own spellings
            return meaning._replace(rank=_OVERRIDE_RANK)
    return None


def _guessed_meaning(cell: Any, unwanted: set[str]) -> Meaning | None:
    """A bare "Calls" or "Puts" is kept in any case, since it may turn out to hold symbols."""
    meaning = meaning_of(cell)
    if meaning is not None and meaning.name in unwanted and header_key(cell) not in SIDE_WORDS:
        return None
    return meaning


def _by_meaning(overrides: Mapping[str, str]) -> dict[str, str]:
    """Overrides as {meaning: header}; the other way round, as for DataFrame.rename, is accepted too."""
    headers = {}
    for key, value in overrides.items():
        if key in KNOWN_MEANINGS:
            headers[key] = value
        elif value in KNOWN_MEANINGS:
            headers[value] = key
        else:
            raise QuoteError(
                f"columns has the unknown meaning {key!r}. Choose from {', '.join(sorted(KNOWN_MEANINGS))}."
            )
    return headers


def _same_header(header: Any, wanted: Any) -> bool:
    return str(header).strip().casefold() == str(wanted).strip().casefold()
