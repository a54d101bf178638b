"""Named positions in products."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import pandas as pd

from mmotvol._base import checks
from mmotvol.products.tables.lines import lines_of_frame
from mmotvol.products.terms import Product


class Book(Mapping[Hashable, tuple[float, Product]]):
    """Trades by name, for ``risk``, ``scenarios``, ``explain`` and ``quote_sensitivities``.

    It is a read-only mapping from each name to its (quantity, product), in the order given.

    Parameters
    ----------
    trades : mapping or DataFrame
        For each name, a (quantity, product), or a product of which one is held. A short position has a
        negative quantity.

        A DataFrame has a row for each trade, as the command line's books do. Its ``product`` is a name such
        as "european" with a column for each term, or else a product. The ``quantity`` is by default 1, and
        is multiplied by any ``multiplier``. The names are the column ``name``, or else the index.

    Attributes
    ----------
    labels : DataFrame
        A DataFrame's other columns, by the trades' names. They are also levels of the index in every table
        with a row for each trade, so ``model.risk(book).groupby("desk").sum()`` works.

    Examples
    --------
    >>> import pandas as pd
    >>> from mmotvol.products import Autocallable, Book, European
    >>> book = Book({"note": (-1000, Autocallable(2.0, coupon=0.02)), "hedge": (25, European(100, 1.0))})
    >>> book["hedge"][0]
    25.0
    >>> calls = {"product": "european", "strike": [100, 110], "maturity": "2026-12-18", "quantity": [3, -2]}
    >>> book = Book(pd.DataFrame(calls).assign(multiplier=100, desk="flow"))
    >>> book[1][0], list(book.labels)
    (-200.0, ['desk'])
    """

    def __init__(self, trades: Mapping[Any, Any] | pd.DataFrame) -> None:
        labels = None
        if isinstance(trades, pd.DataFrame):
            trades, labels = _from_frame(trades)
        if not isinstance(trades, Mapping):
            raise TypeError(
                f"A Book takes a DataFrame, or a dict of name: (quantity, product), not {trades!r}."
            )
        self._trades = {name: _position(name, trade) for name, trade in trades.items()}
        self.labels = pd.DataFrame(labels, pd.Index(list(self._trades), name="trade", tupleize_cols=False))

    def __getitem__(self, name: Hashable) -> tuple[float, Product]:
        return self._trades[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._trades)

    def __len__(self) -> int:
        return len(self._trades)

    def __repr__(self) -> str:
        return f"Book({self._trades!r})"


def _from_frame(frame: pd.DataFrame) -> tuple[dict[Hashable, Any], list[dict[str, Any]]]:
    """The trades, and each one's labels."""
    lines = lines_of_frame(frame)
    trades: dict[Hashable, Any] = {}
    for label, line in zip(frame.index, lines, strict=True):
        name = label if line.name == "" else line.name
        if line.error is not None:
            raise ValueError(f"In the trade {name!r}: {line.error}")
        if name in trades:
            raise ValueError(f"Two trades are named {name!r}. Give each its own name, or its own index.")
        trades[name] = line.position
    return trades, [line.labels for line in lines]


def _position(name: Hashable, trade: Any) -> tuple[float, Product]:
    is_pair = isinstance(trade, tuple | list) and len(trade) == 2
    quantity, product = trade if is_pair else (1.0, trade)
    if not isinstance(product, Product):
        raise TypeError(
            f"The trade {name!r} must be (quantity, product), such as (25, European(100, 1.0)), "
            f"not {trade!r}."
        )
    return checks.finite(f"The quantity of {name!r}", quantity), product
