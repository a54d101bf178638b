"""Many options at once. A *ladder* is one contract for those that differ only in their strikes and sides.

They share its mesh and its inductions, and each gets the value that it has alone.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol._native.threads import parallel_map
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.contracts.ageing import with_terms
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.european import EuropeanContract
from mmotvol.pricing.contracts.exercise import AmericanContract
from mmotvol.products import American

MOST_STRIKES: dict[type[Contract], int] = {EuropeanContract: 128, AmericanContract: 32}
"""In a ladder of each kind that has one. With more, its values no longer fit in the processor's cache."""


def ladder_rows(kinds_and_maturities: Iterable[tuple[type[Contract], float]]) -> list[list[int]]:
    """The positions of each ladder's options, in the order of their first. Any other contract is alone."""
    ladders = []
    filling: dict[tuple[type[Contract], float], list[int]] = {}
    for row, (kind, maturity) in enumerate(kinds_and_maturities):
        rows = filling.setdefault((kind, maturity), [])
        if not rows:
            ladders.append(rows)
        rows.append(row)
        if len(rows) == MOST_STRIKES.get(kind, 1):
            del filling[kind, maturity]
    return ladders


def ladder_of(contracts: list[Contract]) -> Contract:
    """Of options of one kind and maturity."""
    first = contracts[0]
    strike = np.array([contract.product.strike for contract in contracts])
    option_type = np.array([contract.product.option_type for contract in contracts])
    return type(first)(with_terms(first.product, strike=strike, option_type=option_type), first.model)


def american_prices(model: FittedModel, maturity: Floats, strike: Floats, is_call: Bools) -> Floats:
    """What ``price`` gives for each."""
    model.chain_until(maturity.max(initial=0.0))  # Once, before the threads ask for it.
    return _by_ladder(lambda ladder: ladder.induction_value(1.0), model, maturity, strike, is_call)


def exercise_premiums(
    model: LocalVolModel, maturity: Floats, strike: Floats, is_call: Bools, step_share: float = 1.0
) -> Floats:
    """American less European prices under the diffusion, in this share of the time steps of ``price``.

    Exercise comes only at the steps, so with a quarter of them a premium is about 1% too low.
    """
    return _by_ladder(lambda ladder: ladder.premium(step_share), model, maturity, strike, is_call)


def _by_ladder(
    value: Callable[[AmericanContract], Any],
    model: LocalVolModel,
    maturity: Floats,
    strike: Floats,
    is_call: Bools,
) -> Floats:
    option_type = np.where(is_call, "call", "put")
    values = np.empty(len(maturity))

    def fill(rows: list[int]) -> None:
        terms = {"strike": strike[rows], "option_type": option_type[rows], "maturity": maturity[rows[0]]}
        values[rows] = value(AmericanContract(with_terms(American(1.0, 1.0), **terms), model))

    parallel_map(fill, ladder_rows((AmericanContract, t) for t in maturity.tolist()))
    return values
