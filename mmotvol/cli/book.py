"""A book as a CSV file: a trade a line, each of which can be bad on its own."""

import warnings
from dataclasses import dataclass
from typing import Any

from mmotvol._base import checks
from mmotvol.cli.arguments import PRODUCTS
from mmotvol.cli.inputs import build_product, check_header, check_width, read_rows, term_value, terms_of
from mmotvol.cli.values import number_or_word

MAX_TRADES = 100_000
"""About a day's work for one model."""
_OWN_COLUMNS = ("name", "quantity", "product")


@dataclass
class Line:
    """A trade's ``name``, and its (quantity, product) or else the ``error`` that it has."""

    number: int
    name: str
    kind: str
    position: tuple[float, Any] | None = None
    error: str | None = None


def read_book(path: str) -> list[Line]:
    """A blank cell is a term that is not given. A column that is no product's term gets a warning."""
    written, rows = read_rows(path, "trade")
    if len(rows) > MAX_TRADES:
        raise ValueError(f"{path} has {len(rows):,} trades, past the limit of {MAX_TRADES:,}.")
    header = ["_".join(name.lower().replace("-", " ").split()) for name in written]
    check_header(path, list(filter(None, header)))
    if "product" not in header:
        raise ValueError(
            f"{path} has no column 'product'. Its first line must name the columns, separated by commas, as "
            "in name,quantity,product,strike,maturity."
        )
    known = {*_OWN_COLUMNS, *(term for kind in PRODUCTS for term in terms_of(kind))}
    if unread := [
        repr(name) for name, column in zip(written, header, strict=True) if column and column not in known
    ]:
        warnings.warn(
            f"No product has a term like the column {', '.join(unread)}, so it is not read.", stacklevel=1
        )

    lines = []
    for number, row in rows.items():
        cells = {column: cell.strip() for column, cell in zip(header, row, strict=False) if column in known}
        line = Line(number, name=cells.get("name") or f"line {number}", kind=cells.get("product", ""))
        try:
            check_width(path, number, row, header)
            line.position = _position(cells)
        except (TypeError, ValueError) as error:
            line.error = str(error)
        lines.append(line)
    return lines


def _position(cells: dict[str, str]) -> tuple[float, Any]:
    quantity = checks.finite("quantity", number_or_word(cells.get("quantity", "1")))
    kind = checks.choice("product", cells["product"], *PRODUCTS)
    terms = {
        term: term_value(term, text) for term, text in cells.items() if text and term not in _OWN_COLUMNS
    }
    return quantity, build_product(kind, terms)
