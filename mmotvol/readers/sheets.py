"""Find the quotes among a file's sheets, and join those that are split by type or by expiry."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from mmotvol.market.errors import QuoteError, QuoteWarning
from mmotvol.market.limits import TITLE_ROWS, check_rows
from mmotvol.readers.deltas import refuse_deltas
from mmotvol.readers.headers import Table, find_table
from mmotvol.readers.matrix import find_matrix
from mmotvol.readers.one_expiry import states_expiries
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.symbols import parse_symbol
from mmotvol.readers.text.cells import Cells, blanks, parse_each, to_number, word
from mmotvol.readers.text.grids import AnyGrid, Grid
from mmotvol.readers.text.meanings import QUOTES, header_key, meaning_of, side_named_by
from mmotvol.readers.text.stamps import month_expiry, to_stamp
from mmotvol.readers.title import title_spot, title_stamp
from mmotvol.readers.vendors.layouts import plain_grid

_EARLY_ROWS = 10
"""An error shows the widest of these rows as the likely header: past a usual title, and short of the data."""
_SHOWN_CHARACTERS = 200
"""Enough of that row to recognise its headers, while a binary file cannot flood the message."""
_MAX_FACT_ROWS = 10
"""A sheet of market data has a row or two for each fact. A longer one is a history, with no single spot."""
_MIN_QUOTE_COLUMNS = 3
"""An expiry, a strike and a quote. A row of two is more likely a parameter and its value."""
_SIGNS_OF_QUOTES = ("strike", "bid", "ask", "bid_vol", "ask_vol", "implied_vol")
"""Not a price, which sheets of the underlying's history have too."""


class Found(NamedTuple):
    """A table of quotes, and whether it was laid out as a matrix of vols."""

    table: Table
    is_matrix: bool


def find_quotes(grids: Mapping[str, AnyGrid], options: ReadOptions) -> Found:
    """The quotes of all sheets as one table. A sheet that seems to hold quotes is never left out unsaid."""
    found = {}
    errors = {}
    for sheet, grid in grids.items():
        try:
            if (quotes := _in_grid(grid, options)) is not None:
                found[sheet] = quotes
        except QuoteError as error:
            errors[sheet] = error
    if errors and not found:
        raise next(iter(errors.values()))
    if not found:
        raise QuoteError(_why_no_quotes(grids))

    others = {sheet: grid for sheet, grid in grids.items() if sheet not in found}
    table, is_matrix = _joined(found, options) if len(found) > 1 else next(iter(found.values()))
    for sheet, grid in others.items():
        if len(grid) > 1 and (sheet in errors or _seems_to_hold_quotes(sheet, grid)):
            reason = errors.get(sheet, "It has no header row with a strike and a quote.")
            _warn(f"Sheet {sheet!r} seems to hold quotes, but is left out. {reason} Or pass sheet.")
    return Found(replace(table, title=table.title + _spot_of_sheets(others)), is_matrix)


def _in_grid(grid: AnyGrid, options: ReadOptions) -> Found | None:
    grid = plain_grid(grid, options)
    if (table := find_table(grid, options.columns)) is not None:
        return Found(table, is_matrix=False)
    refuse_deltas(grid)
    matrix = find_matrix(grid)
    return None if matrix is None else Found(matrix, is_matrix=True)


def _why_no_quotes(grids: Mapping[str, AnyGrid]) -> str:
    early_rows = [row for grid in grids.values() for row in grid[:_EARLY_ROWS]]
    if not early_rows:
        return "The file is empty."
    widest = str(max(early_rows, key=len))[:_SHOWN_CHARACTERS]
    return (
        "The file has no header row with a strike and a quote, and no vol matrix. Its widest early row is "
        f"{widest}. Name the columns, as in columns={{'strike': HEADER, 'price': HEADER}}."
    )


def _seems_to_hold_quotes(sheet: str, grid: AnyGrid) -> bool:
    """A short sheet with a bid or a vol is more likely the underlying's, and counts only with strikes."""
    if side_named_by(sheet):
        return True
    signs = _SIGNS_OF_QUOTES if len(grid) > _MAX_FACT_ROWS else ("strike",)
    wide_rows = [row for row in grid[:-1][:TITLE_ROWS] if len(row) - row.count("") >= _MIN_QUOTE_COLUMNS]
    meanings = [meaning_of(cell) for row in wide_rows for cell in row if isinstance(cell, str)]
    return any(meaning.name in signs or meaning.side for meaning in filter(None, meanings))


def _spot_of_sheets(grids: Mapping[str, AnyGrid]) -> Grid:
    """A title row with the spot, if the other sheets give just one: beside its label, or alone below it."""
    spots = {}
    for grid in grids.values():
        if len(grid) > _MAX_FACT_ROWS:
            continue
        for line in [*grid, *zip(*grid[-2:], strict=False)]:
            for label, value in pairwise(line):
                meaning = meaning_of(label)
                if meaning is not None and meaning.name == "spot" and to_number(value, ".") > 0:
                    spots[to_number(value, ".")] = value
    return [["Spot", *spots.values()]] if len(spots) == 1 else []


def _joined(found: dict[str, Found], options: ReadOptions) -> Found:
    tables = {sheet: _with_side(quotes.table, sheet) for sheet, quotes in found.items()}
    dated_by_name = options.expiry is None and not any(map(states_expiries, tables.values()))
    if dated_by_name and all(map(_names_a_date, tables)):
        tables = {sheet: table.with_column("expiry", sheet) for sheet, table in tables.items()}
    else:
        dated_by_name = False
    if any(quotes.is_matrix for quotes in found.values()):
        obstacle = "not all as lists of options"
    else:
        obstacle = _obstacle_to_joining(list(tables.values()), options)
    if obstacle:
        raise QuoteError(f"The sheets {list(found)} all hold quotes, but {obstacle}. Choose one with sheet.")
    if dated_by_name:
        _warn(
            f"The sheets have no expiry column, so their names, such as {next(iter(tables))!r}, are read as "
            "expiries. If they are the days of the quotes, pass sheet and expiry."
        )
    return Found(_stacked(list(tables.values())), is_matrix=False)


def _with_side(table: Table, sheet: str) -> Table:
    side = side_named_by(sheet)
    return table.with_column("option_type", side) if side and "option_type" not in table.cells else table


def _names_a_date(sheet: str) -> bool:
    try:
        return (month_expiry(sheet) or to_stamp(sheet, dayfirst=None)) is not None
    except QuoteError:
        return True  # a date, though its order is open


def _obstacle_to_joining(tables: list[Table], options: ReadOptions) -> str:
    """Why the tables may not be parts of one snapshot; empty if nothing speaks against it."""
    if len(set(map(_layout, tables))) > 1:
        return "under different headers"
    spots = {title_spot(table.title, options.decimal or ".") for table in tables}
    if len(spots - {None}) > 1:
        return "with different spots"
    if len({_day_in_title(table, options) for table in tables} - {None}) > 1:
        return "of different days"
    if any(not first.isdisjoint(second) for first, second in combinations(map(_series, tables), 2)):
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


def _series(table: Table) -> set[tuple[Any, ...]]:
    """Each pair of an expiry and a type in a table, as its columns write them or else as its symbols do."""
    names = [name for name in ("expiry", "maturity", "days", "option_type") if name in table.cells]
    columns = [parse_each(table.cells[name], header_key if name == "option_type" else word) for name in names]
    named = [table.cells[name] for name in ("symbol", "root", "underlying") if name in table.cells]
    for cells in [*named, *table.others.values()]:
        terms = parse_each(cells, _expiry_and_side)
        if terms.any():
            columns.append(terms)
            break
    return {row for row in zip(*columns, strict=True) if any(row)} or {()}


def _expiry_and_side(cell: Any) -> str:
    contract = parse_symbol(cell)
    return f"{contract.expiry} {contract.side}" if contract.side else ""


def _stacked(tables: list[Table]) -> Table:
    check_rows(sum(map(len, tables)))

    def column(parts: list[Cells | None]) -> Cells:
        pairs = zip(parts, tables, strict=True)
        return np.concatenate([blanks(len(table)) if part is None else part for part, table in pairs])

    other_headers = dict.fromkeys(header for table in tables for header in table.others)
    return replace(
        tables[0],
        cells={name: column([table.cells[name] for table in tables]) for name in tables[0].cells},
        others={header: column([table.others.get(header) for table in tables]) for header in other_headers},
        title=[row for table in tables for row in table.title],
    )


def _warn(message: str) -> None:
    warnings.warn(message, QuoteWarning, stacklevel=4)
