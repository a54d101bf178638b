"""The trades of a book, bound to a model."""

import contextlib
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats, Value
from mmotvol.pricing.contract import Binder, Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.ladders import MOST_STRIKES, ladder_key, ladder_of, ladder_rows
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


def trades_of(
    book: Book | Product, bind: Binder, effort: Effort, ladders: Collection[type] = tuple(MOST_STRIKES)
) -> list[Trade]:
    """Of a ``Book`` or a product. These kinds are put in ``ladders``, unless they are valued on paths."""
    if not isinstance(book, Book):
        trade = lone_trade(bind(book))
        check_method(trade.contract, effort)
        return [trade]
    if not bind.history.spots and bind.history.underlying is None:
        _check_one_underlying(book)
    ladders = () if effort.method == "monte_carlo" else ladders
    names = list(book)
    positions = list(book.values())
    trades = []
    keys = [
        ladder_key(each) if type(each) in ladders and not bind.needs_paths(each) else None
        for _, each in positions
    ]
    for rows in ladder_rows(keys):
        quantities, products = zip(*(positions[row] for row in rows), strict=True)
        is_ladder = len(rows) > 1
        with naming([names[row] for row in rows]):
            contract = bind(ladder_of(products) if is_ladder else products[0])
        quantity = np.array(quantities) if is_ladder else quantities[0]
        trades.append(Trade({row: names[row] for row in rows}, quantity, contract))
    return trades


def _check_one_underlying(book: Book) -> None:
    """For a model without a name, which takes any."""
    names = list(dict.fromkeys(name for _, each in book.values() for name in each._underlyings()))
    if any(are_other_underlyings(name, names[0]) for name in names):
        raise ValueError(f"The book is on {names}, but the model has one. Use a MultiAssetModel.")


def by_row(trades: list[Trade], figures: Sequence[Sequence[Value]], n_columns: int) -> Floats:
    """(rows of the book, columns): each trade's ``figures`` times its quantity."""
    table = np.empty((sum(len(trade.names) for trade in trades), n_columns))
    for trade, own_figures in zip(trades, figures, strict=True):
        table[list(trade.names)] = np.column_stack([trade.quantity * figure for figure in own_figures])
    return table + 0.0  # That turns -0 into 0.


def table_of(
    trades: list[Trade],
    figures: Sequence[Sequence[Value]],
    columns: Sequence[str],
    std_errors: Sequence[float],
) -> pd.DataFrame:
    """A row for each trade of the book, times its quantity. The last column is ``std_error``."""
    table = pd.DataFrame(by_row(trades, figures, len(columns)), columns=list(columns))
    return table.assign(std_error=np.abs(by_row(trades, [[error] for error in std_errors], 1)[:, 0]))


def index_of(book: Book | Product) -> pd.Index:
    """That of a table with a row for each trade: its name, and then any labels."""
    if not isinstance(book, Book):
        return pd.Index([type(book).__name__], name="trade")
    labels = book.labels
    return labels.set_index(list(labels), append=True).index if len(labels.columns) else labels.index.copy()


def blaming(trade: Trade) -> contextlib.AbstractContextManager[None]:
    """Within this, an error names the trade if it is one of a book."""
    return naming(list(trade.names.values())) if trade.in_book else contextlib.nullcontext()


@contextlib.contextmanager
def naming(names: list[Hashable]) -> Iterator[None]:
    """The new error has the ``trades`` to blame, so that a caller can go on without them."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        named = kind(f"In the trade {names[0]!r}: {error}")
        vars(named)["trades"] = names
        raise named from error
