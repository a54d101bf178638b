"""Find the quotes among a file's sheets, and join those that are split by type or by expiry."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from mmotvol.market.errors import QuoteError, warn
from mmotvol.market.limits import TITLE_ROWS, check_rows
from mmotvol.readers.layouts.deltas import refuse_deltas
from mmotvol.readers.layouts.lists import find_list, list_below
from mmotvol.readers.layouts.matrix import find_matrix
from mmotvol.readers.layouts.table import Table, find_positions
from mmotvol.readers.layouts.title import title_spot, title_stamp
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import parse_each, to_number, word
from mmotvol.readers.text.grids import Grid, filled
from mmotvol.readers.text.meanings import QUOTES, TIMES, column_named, header_key, meaning_of, side_named_by
from mmotvol.readers.text.stamps import is_date
from mmotvol.readers.text.symbols import parse_symbols
from mmotvol.readers.vendors import plain_grid

_SHOWN_CHARACTERS = 200
"""Enough of a row to recognise its headers, while a binary file cannot flood the message."""
_MAX_FACT_ROWS = 10
"""A sheet of market data has a row or two for each fact. A longer one is a history, with no single spot."""
_MIN_QUOTE_COLUMNS = 3
"""An expiry, a strike and a quote. A row of two is more likely a parameter and its value."""
_SIGNS_OF_QUOTES = ("strike", "bid", "ask", "bid_vol", "ask_vol", "implied_vol")
"""Columns that show a sheet to hold quotes. "price" is none, as the underlying's history has it too."""


def find_quotes(grids: Mapping[str, Grid], options: ReadOptions) -> Table:
    """The quotes of all sheets as one table, with a warning for any left out that seems to hold quotes."""
    grids = {sheet: filled(grid) for sheet, grid in grids.items()}
    found = {}
    errors = {}
    for sheet, grid in grids.items():
        try:
            if (table := _in_grid(plain_grid(grid, options), options)) is not None:
                found[sheet] = table
        except QuoteError as error:
            errors[sheet] = error
    if errors and not found:
        raise next(iter(errors.values()))
    if not found:
        return _incomplete(max(grids.values(), key=len, default=[]), options)

    others = {sheet: grid for sheet, grid in grids.items() if sheet not in found}
    table = _joined(found, options) if len(found) > 1 else next(iter(found.values()))
    for sheet, grid in others.items():
        if len(grid) > 1 and (sheet in errors or _seems_to_hold_quotes(sheet, grid)):
            reason = errors.get(sheet, "It has no header row with a strike and a quote.")
            warn(f"Sheet {sheet!r} seems to hold quotes, but is left out. {reason} Or pass sheet.")
    return replace(table, title=table.title + _spot_of_sheets(others))


def _in_grid(grid: Grid, options: ReadOptions) -> Table | None:
    if (table := find_list(grid, options)) is not None:
        return table
    refuse_deltas(grid)
    return find_matrix(grid)


def _incomplete(grid: Grid, options: ReadOptions) -> Table:
    """The table under the row that is most like a header, so that one error can list all that it lacks."""
    if not grid:
        raise QuoteError("The file is empty.")
    counts = [
        sum(not side or name in QUOTES for name, side in find_positions(row, options))
        for row in grid[:TITLE_ROWS]
    ]
    if max(counts) > 1:
        return list_below(grid, counts.index(max(counts)), options)
    widest = str(max(grid[:TITLE_ROWS], key=len))[:_SHOWN_CHARACTERS]
    raise QuoteError(
        "The file has no header row with a strike and a quote, and no vol matrix. Its widest early row is "
        f"{widest}. Pass columns with the headers of 'strike', 'expiry', 'option_type', 'valuation_date', "
        "and 'bid' and 'ask' or 'price', as in columns={'strike': HEADER}; or 'symbol', with symbol_pattern."
    )


def _seems_to_hold_quotes(sheet: str, grid: Grid) -> bool:
    """A short sheet with a bid or a vol is more likely the underlying's, and counts only with strikes."""
    if side_named_by(sheet):
        return True
    signs = _SIGNS_OF_QUOTES if len(grid) > _MAX_FACT_ROWS else ("strike",)
    wide_rows = [row for row in grid[:-1][:TITLE_ROWS] if len(row) - row.count("") >= _MIN_QUOTE_COLUMNS]
    meanings = [meaning_of(cell) for row in wide_rows for cell in row if isinstance(cell, str)]
    return any(meaning.name in signs or meaning.side for meaning in filter(None, meanings))


def _spot_of_sheets(grids: Mapping[str, Grid]) -> Grid:
    """A title row with the spot, if the other sheets give just one: beside its label, or alone below it."""
    spots = {}
    for grid in grids.values():
        if len(grid) > _MAX_FACT_ROWS:
            continue
        for line in [*grid, *zip(*grid[-2:], strict=False)]:
            for label, value in pairwise(line):
                if column_named(label) == "spot" and to_number(value, ".") > 0:
                    spots[to_number(value, ".")] = value
    return [["Spot", *spots.values()]] if len(spots) == 1 else []


def _joined(found: dict[str, Table], options: ReadOptions) -> Table:
    """A sheet's name gives the type or the expiry that its table lacks."""
    is_undated = not any(name in table.cells for table in found.values() for name in (*TIMES, "symbol"))
    dated_by_name = is_undated and options.expiry is None and all(map(is_date, found))
    tables = []
    for sheet, table in found.items():
        if (side := side_named_by(sheet)) and "option_type" not in table.cells:
            table = table.with_column("option_type", side)
        tables.append(table.with_column("expiry", sheet) if dated_by_name else table)
    if obstacle := _obstacle_to_joining(tables, options):
        raise QuoteError(
            f"The sheets {list(found)} all hold quotes, but {obstacle}. Choose one with sheet, or a list."
        )
    if dated_by_name:
        warn(
            f"The sheets have no expiry column, so their names, such as {next(iter(found))!r}, are read as "
            "expiries. If they are the days of the quotes, pass sheet and expiry."
        )
    check_rows(sum(map(len, tables)))
    cells = {name: np.concatenate([table.cells[name] for table in tables]) for name in tables[0].cells}
    return replace(tables[0], cells=cells, title=[row for table in tables for row in table.title])


def _obstacle_to_joining(tables: list[Table], options: ReadOptions) -> str:
    """Why the tables may not be parts of one snapshot; empty if nothing speaks against it."""
    if any(table.is_matrix for table in tables):
        return "not all as lists of options"
    if len(set(map(_layout, tables))) > 1:
        return "under different headers"
    spots = {title_spot(table.title, options.decimal or ".") for table in tables}
    if len(spots - {None}) > 1:
        return "with different spots"
    if len({_day_in_title(table, options) for table in tables} - {None}) > 1:
        return "of different days"
    if any(
        first & second for first, second in combinations([_series(table, options) for table in tables], 2)
    ):
        return "of the same expiries and types"
    return ""


def _layout(table: Table) -> frozenset[Any]:
    """The columns' meanings, and the headers of those whose unit a header may state."""
    timed = [word(table.headers[name]) for name in ("maturity", "expiry") if name in table.cells]
    in_percent = [name for name in QUOTES if "%" in table.headers.get(name, "")]
    return frozenset([*table.cells, tuple(timed), tuple(in_percent), table.unlabelled_sides])


def _day_in_title(table: Table, options: ReadOptions) -> Any:
    try:
        stamp = title_stamp(table.title, options.dayfirst)
    except QuoteError:
        return str(table.title)
    return None if stamp is None else stamp.date()


def _series(table: Table, options: ReadOptions) -> set[tuple[Any, ...]]:
    """Each pair of an expiry and a type in a table, as its columns and its symbols write them."""
    names = [name for name in (*TIMES, "option_type") if name in table.cells]
    columns = [parse_each(table.cells[name], header_key if name == "option_type" else word) for name in names]
    if "symbol" in table.cells:
        symbols = parse_symbols(table.cells["symbol"], options.symbol_pattern)
        columns += [symbols["expiry"].map(word), symbols["side"]]
    return {row for row in zip(*columns, strict=True) if any(row)} or {()}
