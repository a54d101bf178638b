"""Named positions in products."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from mmotvol._base import checks
from mmotvol.products.terms import Product


class Book(Mapping[Hashable, tuple[float, Product]]):
    """Trades by name, for ``risk``, ``scenarios``, ``explain`` and ``quote_sensitivities``.

    It is a read-only mapping from each name to its (quantity, product), in the order given.

    Parameters
    ----------
    trades : mapping
        For each name, a (quantity, product), or a product of which one is held. A short position has a
        negative quantity.

    Examples
    --------
    >>> from mmotvol.products import Autocallable, Book, European
    >>> book = Book({"note": (-1000, Autocallable(2.0, coupon=0.02)), "hedge": (25, European(100, 1.0))})
    >>> book["hedge"][0]
    25.0
    """

    def __init__(self, trades: Mapping[Any, Any]) -> None:
        if not isinstance(trades, Mapping):
            raise TypeError(f"A Book takes a dict of name: (quantity, product), not {trades!r}.")
        self._trades = {name: _position(name, trade) for name, trade in trades.items()}

    def __getitem__(self, name: Hashable) -> tuple[float, Product]:
        return self._trades[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._trades)

    def __len__(self) -> int:
        return len(self._trades)

    def __repr__(self) -> str:
        return f"Book({self._trades!r})"


def _position(name: Hashable, trade: Any) -> tuple[float, Product]:
    is_pair = isinstance(trade, tuple | list) and len(trade) == 2
    quantity, product = trade if is_pair else (1.0, trade)
    if not isinstance(product, Product):
        raise TypeError(
            f"The trade {name!r} must be (quantity, product), such as (25, European(100, 1.0)), "
            f"not {trade!r}."
        )
    return checks.finite(f"The quantity of {name!r}", quantity), product
