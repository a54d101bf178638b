"""A product's value, with its standard error, delta and gamma."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mmotvol._base import checks
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.result import Fit
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.catalogue import bind
from mmotvol.pricing.effort import N_PATHS, Effort, check_effort
from mmotvol.pricing.engines.montecarlo import simulate


@dataclass(frozen=True)
class Valuation:
    """Today's ``value``, and the ``method`` that found it. ``std_error`` and ``n_paths`` are 0 without paths.

    ``delta`` and ``gamma`` are derivatives in the spot, computed on first use. The local vol stays fixed
    as a function of time and spot, forwards move in proportion, and levels fixed today stay where they are.
    """

    value: float
    std_error: float
    method: str
    n_paths: int
    greeks: dataclasses.InitVar[Callable[[], tuple[float, float]]]

    def __post_init__(self, greeks: Callable[[], tuple[float, float]]) -> None:
        self.__dict__["_source"] = greeks

    @functools.cached_property
    def _greeks(self) -> tuple[float, float]:
        return self.__dict__["_source"]()

    @property
    def delta(self) -> float:
        return float(self._greeks[0])

    @property
    def gamma(self) -> float:
        return float(self._greeks[1])

    def __float__(self) -> float:
        return self.value

    def __getstate__(self) -> dict[str, Any]:
        """A copy takes the Greeks with it, and leaves the model and the user's functions behind."""
        return dataclasses.asdict(self) | {"_greeks": self._greeks}


def price(
    fit: Fit,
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
    name = f"For this {type(product).__name__}, method"
    method = contract.methods[0] if method is None else checks.choice(name, method, *contract.methods)
    later = functools.partial(_greeks, contract, effort)
    if method == "chain":
        return Valuation(contract.exact(), 0.0, method, 0, later)
    if method == "induction":
        value, delta, gamma = contract.induce(effort.resolution).tolist()
        return Valuation(value, 0.0, method, 0, lambda: (delta, gamma))
    with serial_blas():
        value, error = simulate(fit.model, contract.paths(), effort.n_paths, effort.entropy, sobol)
    return Valuation(value, error, method, effort.n_paths, later)


def _greeks(contract: Contract, effort: Effort) -> tuple[float, float]:
    if "induction" not in contract.methods:
        return effort.diffusion(contract).greeks()
    _, delta, gamma = contract.induce(effort.resolution)
    return delta, gamma
