"""The trades of a book, bound to a model."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.typing import Value
from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.catalogue import bind
from mmotvol.pricing.ladders import ladder_of, ladder_rows
from mmotvol.products import Book
from mmotvol.products.terms import Product


class Trade(NamedTuple):
    """A lone product is a trade too: one of it, named after its class, and not ``in_book``."""

    name: Hashable
    quantity: Value
    contract: Contract
    in_book: bool = True


def trades_of(book: Book | Product, model: FittedModel) -> list[Trade]:
    """Of a ``Book`` or a product."""
    if not isinstance(book, Book):
        return [Trade(type(book).__name__, 1.0, bind(book, model), in_book=False)]
    trades = []
    for name, (quantity, product) in book.items():
        with naming(name):
            trades.append(Trade(name, quantity, bind(product, model)))
    return trades


class Ladders:
    """A book's ``trades``, of which the options that can share a ladder are one, named after the first."""

    def __init__(self, book: list[Trade]) -> None:
        self.book = book
        self.rows = ladder_rows((type(trade.contract), trade.contract.dates[-1]) for trade in book)
        self.trades = [_joined([book[row] for row in rows]) for rows in self.rows]

    def table(self, figures: Sequence[Sequence[Value]], columns: Sequence[str]) -> pd.DataFrame:
        """From the figures of ``trades`` to a row for each trade of the book, times its quantity."""
        table = np.empty((len(self.book), len(columns)))
        for rows, trade, own_figures in zip(self.rows, self.trades, figures, strict=True):
            table[rows] = np.column_stack([trade.quantity * figure for figure in own_figures])
        index = pd.Index([trade.name for trade in self.book], name="trade", tupleize_cols=False)
        return pd.DataFrame(table + 0.0, index=index, columns=list(columns))  # Adding 0 turns -0 into 0.


def _joined(trades: list[Trade]) -> Trade:
    if len(trades) == 1:
        return trades[0]
    quantities = np.array([trade.quantity for trade in trades])
    return trades[0]._replace(quantity=quantities, contract=ladder_of([trade.contract for trade in trades]))


def blaming(trade: Trade) -> contextlib.AbstractContextManager[None]:
    """Within this, an error names the trade if it is one of a book."""
    return naming(trade.name) if trade.in_book else contextlib.nullcontext()


@contextlib.contextmanager
def naming(name: Hashable) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"In the trade {name!r}: {error}") from error
