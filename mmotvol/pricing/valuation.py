"""A product's value, with its standard error, delta and gamma."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mmotvol._base import checks
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.result import FitResult
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.catalogue import bind, own_contract
from mmotvol.pricing.effort import N_PATHS, Effort, check_effort
from mmotvol.pricing.engines.montecarlo import simulate


@dataclass(frozen=True)
class Valuation:
    """A product's value, with its standard error, delta and gamma.

    The estimator's ``price`` returns one. It is frozen, and ``float(valuation)`` is its value.

    For hedging, use the estimator's ``risk``. The delta and gamma here are computed on first use. The local
    vol, or the leverage and today's variance, stay fixed as functions of time and spot, so under a downward
    skew a local vol's delta of a call is below Black's. The forwards follow the spot. Strikes, barriers, the
    dividends' cash and whatever was fixed today stay where they are.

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
    ('chain', 6.0, 0.5)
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
        """The derivative of the value in the spot, at a fixed local vol or leverage."""
        delta, _ = self._greeks
        return float(delta)

    @property
    def gamma(self) -> float:
        """The second derivative of the value in the spot, at a fixed local vol or leverage."""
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
) -> Valuation:
    """Value a product by "chain", "induction" or "monte_carlo"; by default, the first that it allows."""
    contract = bind(product, fit.model)
    effort = check_effort(n_paths, random_state, resolution)
    sobol = checks.flag("sobol", sobol)
    if method is not None:
        allowed = own_contract(product, fit.model).methods
        method = checks.choice(f"For this {type(product).__name__}, method", method, *allowed)
    return valuation(contract, effort, method, sobol)


def valuation(
    contract: Contract, effort: Effort, method: str | None = None, sobol: bool = False
) -> Valuation:
    """By the contract's first method, unless it has the given one: a seasoned trade may have lost that."""
    if method is None or method not in contract.methods:
        method = contract.methods[0]
    if method == "induction":
        greeks = contract.greeks(effort.resolution)
        return Valuation(
            greeks.value, std_error=0.0, method=method, n_paths=0, greeks=lambda: (greeks.delta, greeks.gamma)
        )
    on_demand = functools.partial(_delta_and_gamma, contract, effort)
    if method == "chain":
        return Valuation(contract.chain_value(), std_error=0.0, method=method, n_paths=0, greeks=on_demand)
    with serial_blas():
        value, std_error = simulate(
            contract.fitted,
            contract.paths(),
            n_paths=effort.n_paths,
            random_state=effort.entropy,
            sobol=sobol,
        )
    return Valuation(value, std_error=std_error, method=method, n_paths=effort.n_paths, greeks=on_demand)


def _delta_and_gamma(contract: Contract, effort: Effort) -> tuple[float, float]:
    if "induction" not in contract.methods:
        return effort.diffusion(contract).delta_and_gamma()
    greeks = contract.greeks(effort.resolution)
    return greeks.delta, greeks.gamma
