"""Read a book from a table with one trade a line. A bad line gets an error, and spoils no other."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from mmotvol._base import checks
from mmotvol.cli.terms import LIST_TERMS, PRODUCTS, build_product, term_value, terms_of
from mmotvol.market.errors import warn
from mmotvol.products.terms import Product
from mmotvol.readers.tables import PlainTable, Style, read_table
from mmotvol.readers.text.cells import word
from mmotvol.readers.text.grids import cell_at
from mmotvol.readers.text.meanings import header_key, trade_term
from mmotvol.readers.text.words import term_by_content

MAX_TRADES = 100_000
"""Pricing this many takes about a day."""
_MAX_QUANTITY = 1e18
"""Far above any notional in any currency, while the figures and their sums stay finite."""
_OWN_COLUMNS = ("name", "quantity", "product")


@dataclass
class Line:
    """A trade's ``name``, and its (quantity, product) or else the ``error`` that it has."""

    number: int
    name: str
    kind: str
    position: tuple[float, Product] | None = None
    error: str | None = None


def read_book(args: Namespace) -> list[Line]:
    """A blank cell is a term that is not given. A column that is no product's term gets a warning."""
    table = read_table(args.book, "product", MAX_TRADES, encoding=args.encoding, sheet=args.sheet)
    columns = _term_columns(table)
    headers = {term: table.header[at] for term, at in columns.items()}
    values = {term: at for term, at in columns.items() if term != "name"}
    style = table.style(values, LIST_TERMS, Style(args.decimal, args.dayfirst))
    lines = []
    for number, row in table.rows.items():
        cells = {term: cell_at(row, at) for term, at in columns.items()}
        name = str(cells.pop("name", "")).strip() or f"line {number}"
        line = Line(number, name, kind=str(cells.pop("product")).strip())
        try:
            table.check_width(number)
            line.position = _position(line.kind, cells, headers, style)
        except (TypeError, ValueError) as error:
            line.error = str(error)
        lines.append(line)
    return lines


def _term_columns(table: PlainTable) -> dict[str, int]:
    """The column of each term. A header that is the term's own name wins over another spelling."""
    terms = {header_key(term): term for kind in PRODUCTS for term in (*_OWN_COLUMNS, *terms_of(kind))}
    columns: dict[str, int] = {}
    for at, header in enumerate(table.header):
        if (term := terms.get(header_key(header))) and columns.setdefault(term, at) != at:
            raise ValueError(f"The header repeats a name, {header!r}. Give each column its own.")
    for at, header in enumerate(table.header):
        cells = table.column(at)
        if at in columns.values() or not any(map(word, cells)):
            continue
        term = trade_term(header)
        if "option_type" not in columns and term_by_content("option_type", [(header, cells)]) is not None:
            term = "option_type"
        if term is None or columns.setdefault(term, at) != at:
            warn(f"No product has a term like the column {header!r}, so it is not read.")
    return columns


def _position(
    kind: str, cells: dict[str, Any], headers: dict[str, str], style: Style
) -> tuple[float, Product]:
    quantity = checks.finite("quantity", style.number(cells.pop("quantity", 1)))
    if abs(quantity) > _MAX_QUANTITY:
        raise ValueError(f"quantity must be at most {_MAX_QUANTITY:g} in size, not {quantity:g}.")
    kind = checks.choice("product", kind, *PRODUCTS)
    written = {term: cell for term, cell in cells.items() if str(cell).strip()}
    terms = {term: term_value(kind, term, cell, style, headers[term]) for term, cell in written.items()}
    return quantity, build_product(kind, terms)
