"""A book's trades from a table with one a line. A bad line gets an error, and spoils no other."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base import checks
from mmotvol.market.limits import check_rows
from mmotvol.products.tables.columns import DIRECTIONS, columns_of
from mmotvol.products.tables.terms import build_product, kinds, list_terms, term_value
from mmotvol.products.terms import Product
from mmotvol.readers.tables import PlainTable, Style
from mmotvol.readers.text.cells import word
from mmotvol.readers.text.grids import cell_at

MAX_TRADES = 100_000
"""Pricing this many exotics takes about a day."""
_MAX_QUANTITY = 1e18
"""Far above any notional in any currency, while the figures and their sums stay finite."""
_WRITTEN = (str, int, float, np.number, pd.Timestamp)
"""The cells that are read. Any other, such as a list, is a term as it stands."""


@dataclass
class Line:
    """A trade, whose ``name`` may be blank. It has a ``product``, or else an ``error``."""

    number: int
    name: Any
    kind: Any
    labels: dict[str, Any]
    underlying: str = ""
    quantity: float = math.nan
    multiplier: float = math.nan
    product: Product | None = None
    error: str | None = None

    @property
    def position(self) -> tuple[float, Product | None]:
        return self.quantity * self.multiplier, self.product


def lines_of_frame(frame: pd.DataFrame) -> list[Line]:
    """They are numbered from 0. Text in a frame has a decimal point."""
    check_rows(len(frame), MAX_TRADES)
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    table = PlainTable([str(header).strip() for header in frame.columns], dict(enumerate(cells)))
    return lines_of(table, given=None)


def lines_of(table: PlainTable, given: Style | None) -> list[Line]:
    """A blank cell is a term that is not given. The cells settle what a ``given`` style leaves open."""
    places, label_places = columns_of(table)
    if "product" not in places:
        raise ValueError(f"A book needs a column 'product', such as 'european'. It has {table.header}.")
    values = {term: at for term, at in places.items() if term not in ("name", "underlying")}
    style = Style() if given is None else table.style(values, list_terms(), given)

    @functools.lru_cache(maxsize=None, typed=True)
    def read(kind: str, term: str, cell: Any) -> Any:
        return term_value(kind, term, cell, style, table.header[places[term]])

    lines = []
    for number, row in table.rows.items():
        cells = {term: cell_at(row, at) for term, at in places.items()}
        labels = {header: cell_at(row, at) for header, at in label_places.items()}
        line = Line(number, cells.pop("name", ""), cells.pop("product"), labels)
        line.underlying = str(cells.get("underlying", "")).strip()
        try:
            table.check_width(number)
            quantity = _size("quantity", cells.pop("quantity", 1), style)
            line.quantity = _signed(quantity, cells.pop("direction", ""))
            line.multiplier = _multiplier(cells.pop("multiplier", ""), style)
            line.product = _product(line.kind, cells, read)
        except (TypeError, ValueError) as error:
            line.error = str(error)
        lines.append(line)
    return lines


def _size(name: str, cell: Any, style: Style) -> float:
    size = checks.finite(name, style.number(cell))
    if abs(size) > _MAX_QUANTITY:
        raise ValueError(f"{name} must be at most {_MAX_QUANTITY:g} in size, not {size:g}.")
    return size


def _multiplier(cell: Any, style: Style) -> float:
    return checks.positive("multiplier", _size("multiplier", cell, style)) if word(cell) else 1.0


def _signed(quantity: float, direction: Any) -> float:
    """A sale is short, whether or not its quantity has a sign too."""
    if not word(direction):
        return quantity
    if word(direction) not in DIRECTIONS or (DIRECTIONS[word(direction)] > 0 > quantity):
        raise ValueError(f"A quantity of {quantity:g} with the side {direction!r} is neither long nor short.")
    return DIRECTIONS[word(direction)] * abs(quantity)


def _product(kind: Any, cells: dict[str, Any], read: Callable[[str, str, Any], Any]) -> Product:
    given = {term: cell for term, cell in cells.items() if not isinstance(cell, str) or cell.strip()}
    if isinstance(kind, Product):
        if given:
            raise ValueError(f"A {type(kind).__name__} has its own terms, so leave {', '.join(given)} blank.")
        return kind
    name = checks.choice("product", kind, *kinds())
    terms = {
        term: read(name, term, cell) if isinstance(cell, _WRITTEN) else cell for term, cell in given.items()
    }
    return build_product(name, terms)
