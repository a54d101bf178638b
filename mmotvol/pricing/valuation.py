"""A product's value, with its standard error, delta and gamma."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mmotvol._base import checks
from mmotvol.calibration.result import FitResult
from mmotvol.pricing.contracts.catalogue import bind, own_contract
from mmotvol.pricing.effort import N_PATHS, check_effort
from mmotvol.pricing.methods import estimate
from mmotvol.pricing.risk.greeks import hedge_ratios
from mmotvol.pricing.risk.shifts.shift import check_dynamics


@dataclass(frozen=True)
class Valuation:
    """A product's value, with its standard error, delta and gamma.

    The estimator's ``price`` returns one. It is frozen, and ``float(valuation)`` is its value.

    The delta and gamma are those of the estimator's ``risk``, under the ``dynamics`` given to ``price``.
    They are computed on first use.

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
    greeks: dataclasses.InitVar[Callable[[], tuple[float, float]]]

    def __post_init__(self, greeks: Callable[[], tuple[float, float]]) -> None:
        self.__dict__["_source"] = greeks  # Not a field, so that it is not compared, shown or copied.

    @functools.cached_property
    def _greeks(self) -> tuple[float, float]:
        return self.__dict__["_source"]()

    @property
    def delta(self) -> float:
        """The derivative of the value in the spot: the hedge."""
        delta, _ = self._greeks
        return float(delta)

    @property
    def gamma(self) -> float:
        """The second derivative of the value in the spot."""
        _, gamma = self._greeks
        return float(gamma)

    def __float__(self) -> float:
        return self.value

    def __getstate__(self) -> dict[str, Any]:
        """A copy takes the Greeks with it, and leaves the model and the user's functions behind."""
        return dataclasses.asdict(self) | {"_greeks": self._greeks}


def price(
    fit: FitResult,
    product: Any,
    *,
    method: str | None = None,
    n_paths: int = N_PATHS,
    random_state: Any = 0,
    sobol: bool = False,
    resolution: float = 1.0,
    dynamics: str | float = "sticky_strike",
) -> Valuation:
    """Value a product by "chain", "induction" or "monte_carlo"; by default, its own choice."""
    contract = bind(product, fit.model)
    effort = check_effort(n_paths, random_state, resolution)
    sobol = checks.flag("sobol", sobol)
    if method is not None:
        allowed = own_contract(product, fit.model).methods
        method = checks.choice(f"For this {type(product).__name__}, method", method, *allowed)
    greeks = functools.partial(hedge_ratios, fit, contract, check_dynamics(dynamics), effort)
    return Valuation(*estimate(contract, effort, method, sobol), greeks=greeks)
