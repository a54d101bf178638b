"""A contract's value by one of its methods."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmotvol._base import checks
from mmotvol._base.typing import Floats, Value
from mmotvol._native.threads import serial_blas
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.engines.montecarlo import GROUPS
from mmotvol.pricing.payoffs import exact_payoff
from mmotvol.scripts.payoff import Payoff


class Estimate(NamedTuple):
    """A value, and for Monte Carlo each group's mean less that: its ``deviations``."""

    value: Value
    method: str
    n_paths: int = 0
    deviations: Floats = np.zeros(GROUPS)


def std_error(deviations: Floats) -> Value:
    """Of the mean of independent groups, which lie along the first axis."""
    count = len(deviations)
    return np.sqrt(np.sum(deviations**2, axis=0)) / math.sqrt(count * (count - 1))


def check_method(contract: Contract, effort: Effort) -> None:
    """For a lone product. In a book, a trade that lacks the method takes its default."""
    if effort.method is not None:
        checks.choice(f"For this {type(contract.product).__name__}, method", effort.method, *contract.methods)


def estimate(contract: Contract, effort: Effort) -> Estimate:
    method = effort.method if effort.method in contract.methods else contract.default_method
    fast_path = contract.fast_path
    if fast_path is not None and (method == "chain" or contract.record.is_settled):
        return Estimate(contract.known_value + fast_path.chain_value(), "chain")
    if fast_path is not None and method == "induction":
        return Estimate(contract.known_value + fast_path.induction_value(effort.resolution), method)
    (means,) = group_means(contract, effort, lambda payoff, spots: payoff.value(spots)[None]).T
    return Estimate(means.mean(), "monte_carlo", effort.n_paths, means - means.mean())


def group_means(contract: Contract, effort: Effort, amounts: Callable[[Payoff, Floats], Floats]) -> Floats:
    """(groups, rows): Monte Carlo's means of ``amounts`` (rows, paths), given the payoff and the spots."""
    with serial_blas():
        payoff = exact_payoff(contract, effort)
        if contract.record.is_settled:
            return amounts(payoff, np.empty((GROUPS, 0))).T
        return contract.simulate(payoff, lambda spots: amounts(payoff, spots), effort)
