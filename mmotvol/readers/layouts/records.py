"""Find the options in a JSON document of any shape, and lay them out as a grid."""

import reprlib
from collections.abc import Iterator
from typing import Any

from mmotvol.market import limits
from mmotvol.market.errors import QuoteError
from mmotvol.readers.text.cells import sample
from mmotvol.readers.text.grids import Grid, records_grid, tidy
from mmotvol.readers.text.meanings import (
    QUOTES,
    SIDE_WORDS,
    column_named,
    header_key,
    meaning_of,
    side_named_by,
)
from mmotvol.readers.text.stamps import is_date
from mmotvol.readers.text.symbols import parse_symbol

Record = dict[str, Any]

_INHERITED = {
    "spot", "index_price", "forward", "discount", "valuation_date", "expiry", "maturity", "days", "strike",
    "option_type", "underlying", "root", "exercise",
}  # fmt: skip
"""What an object can say for all the options inside it. Its own bid or price is the underlying's."""
_UNDERLYING_KEYS = ("underlying", "underlyingasset", "quote")
"""Objects beside a list of options that describe the underlying."""

_MAX_DEPTH = 20
"""Vendors nest their options up to six deep. The walk is recursive, so it has to stop somewhere."""
_EXCERPT = reprlib.Repr()
_EXCERPT.maxstring = 200
"""Enough of a document to show a server's own error message."""
_EXCERPT.maxlevel = 2


def document_grid(document: Any) -> Grid:
    """Every list of options in a document, as one grid."""
    if (grid := _frame_grid(document)) is not None:
        return grid
    lists = list(_option_lists(document, {}, depth=0))
    if not lists:  # The caller may yet name the columns.
        lists = [(max(_lists_of_objects(document, depth=0), key=len, default=[]), {})]
    limits.check_rows(sum(len(items) for items, _ in lists))
    records = [record for items, context in lists for record in _as_records(items, context)]
    if not records:
        raise QuoteError(
            f"The file is JSON, but holds no list of options. It starts {_EXCERPT.repr(document)}. "
            "Save the quotes as a list of records, one for each option."
        )
    return records_grid(records)


def _frame_grid(node: Any) -> Grid | None:
    """A table written as a list of rows, as ``columns`` with ``data``, or column by column."""
    if isinstance(node, list):
        is_rows = node and all(isinstance(row, list) and not _has_objects(row) for row in node)
        return tidy(node) if is_rows else None
    if not isinstance(node, dict):
        return None
    if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        return _frame_grid([node["columns"], *node["data"]])
    columns = {key: value for key, value in node.items() if isinstance(value, list | dict)}
    by_label = {key: dict(enumerate(v)) if isinstance(v, list) else v for key, v in columns.items()}
    if not any(column_named(key) in QUOTES for key in columns) or any(
        _has_objects(column.values()) for column in by_label.values()
    ):
        return None
    labels = next(iter(by_label.values())).keys()
    if any(column.keys() != labels for column in by_label.values()):
        return None
    limits.check_rows(len(labels))
    rows = [{key: column[label] for key, column in by_label.items()} for label in labels]
    return records_grid(_as_records(rows, _facts(node)))


def _has_objects(values: Any) -> bool:
    return any(isinstance(value, list | dict) for value in values)


def _option_lists(node: Any, context: Record, depth: int) -> Iterator[tuple[list[Any], Record]]:
    """Each list of options, with what the objects around it say."""
    if depth > _MAX_DEPTH or not isinstance(node, list | dict):
        return
    items = node if isinstance(node, list) else _keyed_records(node)
    if any(isinstance(item, dict) and _is_option(context | _flattened(item)) for item in sample(items)):
        yield items, context
    elif isinstance(node, list):
        for item in node:
            yield from _option_lists(item, context, depth + 1)
    else:
        context = context | _facts(node)
        for key, value in node.items():
            if isinstance(value, list | dict) and not (key == "filtered" and "records" in node):  # A repeat.
                yield from _option_lists(value, context | _facts_in_key(key), depth + 1)


def _keyed_records(node: Record) -> list[Record]:
    """The values of an object whose keys are all options' symbols, or all the labels of rows."""
    if not all(isinstance(value, dict) for value in node.values()):
        return []
    if all(parse_symbol(key).side != 0 for key in node):
        return [value | {"contract_symbol": key} for key, value in node.items()]
    return list(node.values()) if all(key.isdecimal() for key in node) else []


def _is_option(record: Record) -> bool:
    names = set(map(column_named, record))
    if names.isdisjoint(QUOTES):
        return False
    return "strike" in names or any(parse_symbol(value).side != 0 for value in record.values())


def _facts(node: Record) -> Record:
    """What an object says of the options inside it, by meaning."""
    facts = {}
    ranked = sorted((meaning.rank, key) for key in node if (meaning := meaning_of(key)) and not meaning.side)
    for _, key in reversed(ranked):
        name = column_named(key)
        value = node[key]
        if isinstance(value, list | dict) or value is None:
            continue
        if name == "option_type" and header_key(value) not in SIDE_WORDS:
            continue
        if name in _INHERITED:
            facts[name] = value
        elif name == "symbol":
            facts.setdefault("underlying", value)
        elif name == "quote_time" and is_date(value):
            facts.setdefault("valuation_date", value)
    for key, value in node.items():
        if isinstance(value, dict) and header_key(key) in _UNDERLYING_KEYS:
            for field, price in value.items():
                if (name := column_named(f"underlying_{field}")) in ("spot", "valuation_date") and price:
                    facts.setdefault(name, price)
    return facts


def _facts_in_key(key: str) -> Record:
    """Keys such as "puts" and "2024-03-15" sort the options below them."""
    if side := side_named_by(key):
        return {"option_type": side}
    return {"expiry": key} if not key.replace(".", "", 1).isdecimal() and is_date(key) else {}


def _lists_of_objects(node: Any, depth: int) -> Iterator[list[Any]]:
    if isinstance(node, list) and any(isinstance(item, dict) for item in node):
        yield node
    elif isinstance(node, dict) and depth < _MAX_DEPTH:
        for value in node.values():
            yield from _lists_of_objects(value, depth + 1)


def _as_records(items: list[Any], context: Record) -> list[Record]:
    """Flat records, with those facts of the context that they do not state themselves."""
    records = [_flattened(item) for item in items if isinstance(item, dict)]
    stated = set(map(column_named, {key for record in records for key in record}))
    inherited = {name: value for name, value in context.items() if name not in stated}
    return [record | inherited for record in records]


def _flattened(record: Record) -> Record:
    """A record without its lists, and with the fields of the objects directly inside it as its own."""
    flat = {key: value for key, value in record.items() if not isinstance(value, list | dict)}
    for outer_key, fields in record.items():
        if isinstance(fields, dict):
            for key, value in fields.items():
                if not isinstance(value, list | dict):
                    flat.setdefault(_inner_header(outer_key, key), value)
    return flat


def _inner_header(outer_key: str, key: str) -> str:
    """A field keeps its name, unless it is one side's, the underlying's, or a time of its object's own."""
    outer = header_key(outer_key)
    if outer.startswith("underlying"):
        return f"underlying_{key}"
    is_own_time = column_named(key) in ("valuation_date", "quote_time") and "quote" not in outer
    return f"{outer_key}_{key}" if outer in SIDE_WORDS or is_own_time else key
