"""The trades of a book, bound to a model."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.typing import Value
from mmotvol.pricing.contract import Binder, Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.ladders import ladder_key, ladder_of, ladder_rows
from mmotvol.pricing.methods import check_method
from mmotvol.products import Book
from mmotvol.products.terms import Product
from mmotvol.readers.underlyings import are_other_underlyings


class Trade(NamedTuple):
    """A ladder's options are one trade, with their ``names`` by their rows in the book.

    A lone product is a trade too: one of it, named after its class, and not ``in_book``.
    """

    names: dict[int, Hashable]
    quantity: Value
    contract: Contract
    in_book: bool = True


def lone_trade(contract: Contract) -> Trade:
    return Trade({0: type(contract.product).__name__}, 1.0, contract, in_book=False)


def trades_of(book: Book | Product, bind: Binder, effort: Effort, in_ladders: bool = True) -> list[Trade]:
    """Of a ``Book`` or a product. Paths cannot value a ladder."""
    if not isinstance(book, Book):
        trade = lone_trade(bind(book))
        check_method(trade.contract, effort)
        return [trade]
    if not bind.history.spots and bind.history.underlying is None:
        _check_one_underlying(book)
    in_ladders = in_ladders and effort.method != "monte_carlo"
    names = list(book)
    positions = list(book.values())
    trades = []
    keys = [ladder_key(each) if in_ladders and not bind.needs_paths(each) else None for _, each in positions]
    for rows in ladder_rows(keys):
        quantities, products = zip(*(positions[row] for row in rows), strict=True)
        is_ladder = len(rows) > 1
        with naming(names[rows[0]]):
            contract = bind(ladder_of(products) if is_ladder else products[0])
        quantity = np.array(quantities) if is_ladder else quantities[0]
        trades.append(Trade({row: names[row] for row in rows}, quantity, contract))
    return trades


def _check_one_underlying(book: Book) -> None:
    """For a model without a name, which takes any."""
    names = list(dict.fromkeys(name for _, each in book.values() for name in each._underlyings()))
    if any(are_other_underlyings(name, names[0]) for name in names):
        raise ValueError(f"The book is on {names}, but the model has one. Use a MultiAssetModel.")


def table_of(
    trades: list[Trade],
    figures: Sequence[Sequence[Value]],
    columns: Sequence[str],
    std_errors: Sequence[float],
) -> pd.DataFrame:
    """A row for each trade of the book, times its quantity. The last column is ``std_error``."""
    names = {row: name for trade in trades for row, name in trade.names.items()}
    table = np.empty((len(names), len(columns) + 1))
    for trade, own_figures, std_error in zip(trades, figures, std_errors, strict=True):
        scaled = [trade.quantity * figure for figure in own_figures]
        table[list(trade.names)] = np.column_stack([*scaled, abs(trade.quantity) * std_error])
    index = pd.Index([names[row] for row in range(len(names))], name="trade", tupleize_cols=False)
    table += 0.0  # That turns -0 into 0.
    return pd.DataFrame(table, index=index, columns=[*columns, "std_error"])


def blaming(trade: Trade) -> contextlib.AbstractContextManager[None]:
    """Within this, an error names the trade if it is one of a book."""
    return naming(next(iter(trade.names.values()))) if trade.in_book else contextlib.nullcontext()


@contextlib.contextmanager
def naming(name: Hashable) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"In the trade {name!r}: {error}") from error
