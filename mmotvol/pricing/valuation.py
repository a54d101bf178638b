"""A product's value, with its standard error, delta and gamma."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Valuation:
    """A product's value, with its standard error, delta and gamma.

    The estimator's ``price`` returns one. It is frozen, and ``float(valuation)`` is its value.

    The delta and gamma are those of the estimator's ``risk``, under the ``dynamics`` given to ``price``.
    They are computed on first use. Those of a ``MultiAssetModel`` are each a Series by the underlyings'
    names.

    Attributes
    ----------
    value : float
        Today's value.
    std_error : float
        The standard error of a Monte Carlo value, and 0 for the other methods. It measures noise only, and
        not the error of a grid.
    method : {"chain", "induction", "monte_carlo"}
        How the value was found.
    n_paths : int
        The number of paths behind a Monte Carlo value, and 0 for the other methods.

    Examples
    --------
    >>> from mmotvol import MartingaleSinkhornCalibrator
    >>> from mmotvol.market.synthetic import heston_quotes
    >>> from mmotvol.products import European
    >>> model = MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes(expiries=[0.5]))
    >>> call = model.price(European(100, 0.5))
    >>> call.method, round(call.value, 1), round(call.delta, 1)
    ('chain', 6.0, 0.6)
    """

    value: float
    std_error: float
    method: str
    n_paths: int
    greeks: dataclasses.InitVar[Callable[[], tuple[Any, Any]]]

    def __post_init__(self, greeks: Callable[[], tuple[Any, Any]]) -> None:
        self.__dict__["_source"] = greeks  # Not a field, so that it is not compared, shown or copied.

    @functools.cached_property
    def _greeks(self) -> tuple[Any, Any]:
        return self.__dict__["_source"]()

    @property
    def delta(self) -> Any:
        """The derivative of the value in the spot: the hedge."""
        delta, _ = self._greeks
        return delta

    @property
    def gamma(self) -> Any:
        """The second derivative of the value in the spot."""
        _, gamma = self._greeks
        return gamma

    def __float__(self) -> float:
        return self.value

    def __getstate__(self) -> dict[str, Any]:
        """A copy takes the Greeks with it, and leaves the model and the user's functions behind."""
        return dataclasses.asdict(self) | {"_greeks": self._greeks}
