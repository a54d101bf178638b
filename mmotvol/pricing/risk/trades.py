"""The trades of a book, bound to a model."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.catalogue import bind
from mmotvol.products import Book
from mmotvol.products.terms import Product


class Trade(NamedTuple):
    """A lone product is a trade too: one of it, named after its class, and not ``in_book``."""

    name: Hashable
    quantity: float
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


def trade_table(trades: list[Trade], rows: Sequence[Sequence[float]], columns: Sequence[str]) -> pd.DataFrame:
    """Each trade's row of figures, times its quantity."""
    index = pd.Index([trade.name for trade in trades], name="trade", tupleize_cols=False)
    quantities = np.array([trade.quantity for trade in trades])
    figures = quantities[:, None] * np.reshape(rows, (len(trades), len(columns)))
    return pd.DataFrame(figures + 0.0, index=index, columns=list(columns))  # Adding 0 turns -0 into 0.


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
