"""What each column of a book holds: a term, the size of the position, or one of the user's own labels."""

import difflib
from typing import NamedTuple

import numpy as np

from mmotvol.market.errors import warn
from mmotvol.products.tables.terms import kinds, terms_of
from mmotvol.readers.tables import PlainTable
from mmotvol.readers.text.cells import Cells, sample, to_number, word
from mmotvol.readers.text.meanings import SIMILAR, column_named, header_key, trade_term
from mmotvol.readers.text.words import term_by_content

OWN_COLUMNS = ("name", "product", "quantity", "multiplier")
DIRECTIONS = {"buy": 1, "bought": 1, "long": 1, "b": 1, "l": 1, "sell": -1, "sold": -1, "short": -1, "s": -1}
_DIRECTION_KEYS = ("side", "direction", "buysell", "bs", "longshort", "ls", "position", "action")
_SPELLINGS = {
    **dict.fromkeys(["trade", "tradeid", "tradename"], "name"),
    **dict.fromkeys(["position", "contracts", "lots", "units", "size"], "quantity"),
    **dict.fromkeys(["mult", "contractsize", "lotsize", "contractmultiplier"], "multiplier"),
}
"""Other headers of those. Beside the column itself, each is a label."""
_SHORTEST_PART = 5
"""A header is like a term if one holds the other, as with "KI barrier". Shorter words do so by chance."""


class Columns(NamedTuple):
    """The places of the ``terms``, with ``OWN_COLUMNS`` and any "direction", and of the ``labels``."""

    terms: dict[str, int]
    labels: dict[str, int]


def columns_of(table: PlainTable) -> Columns:
    """A header that is a term's own name wins over another spelling. A label like a term is doubted."""
    known = {header_key(term): term for kind in kinds() for term in (*OWN_COLUMNS, *terms_of(kind))}
    terms: dict[str, int] = {}
    for at, header in enumerate(table.header):
        if (term := known.get(header_key(header))) and terms.setdefault(term, at) != at:
            raise ValueError(f"The header repeats a name, {header!r}. Give each column its own.")
    labels: dict[str, int] = {}
    for at, header in enumerate(table.header):
        cells = table.column(at)
        if at in terms.values() or not (header or any(map(word, cells))):
            continue
        term = _other_spelling(header, cells, needs_type="option_type" not in terms)
        if term is None or terms.setdefault(term, at) != at:
            labels[header if header and header not in labels else f"column {at + 1}"] = at
    for header, at in labels.items():
        if term := _resembled(header, table.column(at), known, needs_quantity="quantity" not in terms):
            warn(f"The column {header!r} is only kept as a label. If it holds the {term}, name it so.")
    return Columns(terms, labels)


def _other_spelling(header: str, cells: Cells, needs_type: bool) -> str | None:
    key = header_key(header)
    if needs_type and term_by_content("option_type", [(header, cells)]) is not None:
        return "option_type"
    if key in _DIRECTION_KEYS and any(word(cell) in DIRECTIONS for cell in cells):
        return "direction"
    if column_named(header) in ("underlying", "root") and key != "secid":
        return "underlying"
    term = trade_term(header) or _SPELLINGS.get(key)
    return term if term == "quantity" or any(map(word, cells)) else None  # Or each would be 1.


def _resembled(header: str, cells: Cells, known: dict[str, str], needs_quantity: bool) -> str | None:
    if not any(map(word, cells)):
        return None
    key = header_key(header)
    of_products = [each for each in known if known[each] not in (*OWN_COLUMNS, "underlying")]
    overlapping = [each for each in of_products if key in each or each in key]
    alike = difflib.get_close_matches(key, known, cutoff=SIMILAR)
    alike += [each for each in overlapping if min(len(key), len(each)) >= _SHORTEST_PART]
    if alike:
        return known[alike[0]]
    if needs_quantity and all(np.isfinite(to_number(cell, ".")) for cell in sample(cells)):
        return "quantity"
    if "american" in map(word, cells):
        return "product"
    return trade_term(header)
