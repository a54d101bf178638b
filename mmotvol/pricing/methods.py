"""A contract's value by one of its methods."""

from typing import NamedTuple

from mmotvol._base.typing import Value
from mmotvol._native.threads import serial_blas
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.engines.montecarlo import simulate


class Estimate(NamedTuple):
    """The fields of a ``Valuation``."""

    value: Value
    std_error: float
    method: str
    n_paths: int


def estimate(contract: Contract, effort: Effort, method: str | None = None, sobol: bool = False) -> Estimate:
    """By the contract's default method, unless it has the given one: a seasoned trade may have lost that."""
    if method is None or method not in contract.methods:
        method = contract.default_method
    if method == "chain":
        return Estimate(contract.chain_value(), std_error=0.0, method=method, n_paths=0)
    if method == "induction":
        return Estimate(contract.induction_value(effort.resolution), std_error=0.0, method=method, n_paths=0)
    with serial_blas():
        value, std_error = simulate(
            contract.fitted,
            contract.paths(),
            n_paths=effort.n_paths,
            random_state=effort.entropy,
            sobol=sobol,
            suits_threads=contract.suits_threads,
        )
    return Estimate(value, std_error=std_error, method=method, n_paths=effort.n_paths)
