"""Gather a table's columns by meaning, with calls and puts that lay side by side stacked into one list."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import check_rows
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import Cells, blanks, sample, word
from mmotvol.readers.text.grids import Grid
from mmotvol.readers.text.meanings import BY_SIDE, QUOTE_KINDS, QUOTES, SIDED, meaning_of, side_order
from mmotvol.readers.text.symbols import names_an_option, parse_symbol
from mmotvol.readers.text.words import TERMS, term_by_content

Positions = dict[tuple[str, str], list[int]]
"""Where in a row each (name, side) stands. The side is "call", "put", or empty for a column of both."""

_NAMED_BY_CALLER = -1
"""A rank ahead of every known spelling."""


@dataclass
class Table:
    """Columns by meaning. ``symbol`` holds options' symbols, and ``ticker`` anything else that is headed so.

    ``headers`` are the file's own, ``title`` is the rows above them, and ``unread`` is the other columns as
    they were. ``unlabelled_sides`` tells that the left of two blocks was assumed to be the calls.
    """

    cells: dict[str, Cells]
    headers: dict[str, str]
    title: Grid
    unread: dict[str, Cells] = field(default_factory=dict)
    unlabelled_sides: bool = False
    is_matrix: bool = False

    def __len__(self) -> int:
        return len(next(iter(self.cells.values())))

    def take(self, rows: Any) -> "Table":
        return replace(self, cells={name: column[rows] for name, column in self.cells.items()})

    def with_column(self, name: str, cells: Any) -> "Table":
        """This table with a column added or replaced. One value stands for every row."""
        column = np.full(len(self), cells, object)
        return replace(self, cells=self.cells | {name: column}, headers={name: name} | self.headers)


def build_table(header: Sequence[Any], columns: list[Cells], title: Grid, options: ReadOptions) -> Table:
    """Name the columns. Each row with a call and a put becomes two rows, the call first."""
    for name, wanted in options.columns.items():
        if wanted is not None and not any(_same_header(cell, wanted) for cell in header):
            raise QuoteError(f"columns maps {name!r} to {wanted!r}, but the headers are {list(header)}.")
    positions = find_positions(header, options)
    has_type_in_each = len(positions.get(("option_type", ""), [])) == 2
    has_two_blocks = (has_type_in_each or ("option_type", "") not in positions) and any(
        len(positions.get((name, ""), [])) == 2 for name in QUOTES
    )
    if options.columns.get("symbol", "") is not None:
        _place_symbols(positions, columns, options, has_two_blocks)
    order = side_order(header) or side_order(title[-1] if title else [])
    for name in (*BY_SIDE, "option_type", "ticker"):
        if has_two_blocks and len(positions.get((name, ""), [])) == 2:
            for side, at in zip(order or ("call", "put"), positions.pop((name, "")), strict=True):
                positions[name, side] = [at]
    for (name, _), (first, *repeats) in positions.items():
        if name in (*QUOTES, "strike") and any(list(columns[at]) != list(columns[first]) for at in repeats):
            raise QuoteError(f"Column {header[first]!r} appears {len(repeats) + 1} times. Keep one of them.")

    named = {at for places in positions.values() for at in places}
    unread = {str(header[at]): column for at, column in enumerate(columns) if at not in named}
    is_unlabelled = has_two_blocks and not order and not has_type_in_each
    table = Table(*_stack_sides(positions, header, columns), title, unread, is_unlabelled)
    unknown = [(text, column) for text, column in unread.items() if meaning_of(text) is None]
    for term in TERMS:
        is_open = term not in table.cells and term not in options.columns
        if is_open and (words := term_by_content(term, unknown)) is not None:
            table = table.with_column(term, words.repeat(len(table) // len(words)))
    return table


def _place_symbols(
    positions: Positions, columns: list[Cells], options: ReadOptions, two_blocks: bool
) -> None:
    """Find the options' symbols by their content, under any header. "Calls" may head them, not prices."""
    names = {at: name for (name, _), places in positions.items() for at in places}
    found = {}
    for at in sorted(range(len(columns)), key=lambda at: names.get(at) != "symbol"):
        if names.get(at, "root") not in ("symbol", "root", "underlying", "price"):
            continue
        texts = list(filter(None, map(word, sample(columns[at]))))
        has_letters = any(map(str.islower, texts))
        if has_letters or names.get(at) == "symbol":
            symbols = [parse_symbol(text, options.symbol_pattern) for text in texts]
            if sum(map(names_an_option, symbols)) > len(symbols) / 2:
                found[at] = {symbol.side for symbol in symbols} - {0}
    for (name, side), places in list(positions.items()):
        del positions[name, side]
        if others := [at for at in places if at not in found]:
            positions["ticker" if name == "symbol" else name, side] = others
    calls = [at for at in found if found[at] == {1}]
    puts = [at for at in found if found[at] == {-1}]
    if calls and puts and not two_blocks:
        positions["symbol", "call"] = calls
        positions["symbol", "put"] = puts
    elif calls and puts:
        positions["symbol", ""] = sorted([calls[0], puts[0]])
    elif found:
        positions["symbol", ""] = list(found)[: 2 if two_blocks else 1]


def _stack_sides(
    positions: Positions, header: Sequence[Any], columns: list[Cells]
) -> tuple[dict[str, Cells], dict[str, str]]:
    """Each name's cells and header. A side has its own quotes, and shares what else it can."""
    sides = [side for side in ("call", "put") if any((name, side) in positions for name in QUOTES)]
    n_rows = len(columns[0])
    check_rows(n_rows * len(sides))
    cells = {}
    headers: dict[str, str] = {}
    for name in dict.fromkeys(name for name, _ in positions):
        shared = positions.get((name, ""))
        parts = []
        for side in sides or [""]:
            own = positions.get((name, side))
            places = (own or shared) if name in SIDED else (shared or own)
            parts.append(columns[places[0]] if places else blanks(n_rows))
            if places:
                headers.setdefault(name, str(header[places[0]]))
        if name in headers:
            cells[name] = np.column_stack(parts).ravel()
    if sides and ("option_type", "call") not in positions:
        cells["option_type"] = np.tile(np.array(sides, object), n_rows)
        headers["option_type"] = "option_type"
    return cells, headers


def find_positions(header: Sequence[Any], options: ReadOptions) -> Positions:
    """The best-named columns for each name and side. If the caller names a kind of quote, only that."""
    given = {meaning_of(name): wanted for name, wanted in options.columns.items()}
    named = {meaning.name for meaning, wanted in given.items() if meaning and wanted is not None}
    chosen = {name for kind in QUOTE_KINDS if named.intersection(kind) for name in kind} or set(QUOTES)
    unwanted = [meaning[:2] for meaning, wanted in given.items() if meaning and wanted is None]
    ranked: dict[tuple[str, str], dict[int, list[int]]] = {}
    for at, cell in enumerate(header):
        own = next((meaning for meaning, wanted in given.items() if _same_header(cell, wanted)), None)
        meaning = own._replace(rank=_NAMED_BY_CALLER) if own else meaning_of(cell)
        if meaning is None or (meaning.name in QUOTES and meaning.name not in chosen):
            continue
        if meaning[:2] not in unwanted and (meaning.name, "") not in unwanted:
            ranked.setdefault((meaning.name, meaning.side), {}).setdefault(meaning.rank, []).append(at)
    return {key: by_rank[min(by_rank)] for key, by_rank in ranked.items()}


def _same_header(header: object, wanted: object) -> bool:
    return wanted is not None and str(header).strip().casefold() == str(wanted).strip().casefold()
