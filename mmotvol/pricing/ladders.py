"""Many options at once. A *ladder* is one contract for those that differ only in their strikes and sides.

They share its mesh and its inductions, and each gets the value that it has alone.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol._native.threads import parallel_map
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.fitted import FittedModel
from mmotvol.products import American, European
from mmotvol.products.exercise import AmericanInduction
from mmotvol.products.terms import CALL, PUT, Product

MOST_STRIKES: dict[type, int] = {European: 512, American: 32}
"""In a ladder of each kind that has one. With more, its values no longer fit in the processor's cache."""

LadderKey = tuple[Any, ...] | None
"""The kind, maturity and underlying that a ladder's options share; None for a product that stays alone."""


def ladder_key(product: Any) -> LadderKey:
    is_option = type(product) in MOST_STRIKES and product.strike is not None
    return (type(product), product.maturity, product.underlying) if is_option else None


def ladder_rows(keys: Iterable[LadderKey]) -> list[list[int]]:
    """The positions of each ladder's options, in the order of their first."""
    ladders = []
    filling: dict[LadderKey, list[int]] = {}
    for row, key in enumerate(keys):
        rows = filling.setdefault(key, [])
        if not rows:
            ladders.append(rows)
        rows.append(row)
        if key is None or len(rows) == MOST_STRIKES[key[0]]:
            del filling[key]
    return ladders


def ladder_of(options: Sequence[Any]) -> Product:
    """Of one kind and maturity."""
    strike = np.array([option.strike for option in options])
    option_type = np.array([option.option_type for option in options])
    return options[0]._unchecked(strike=strike, option_type=option_type)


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
    value: Callable[[AmericanInduction], Any],
    model: LocalVolModel,
    maturity: Floats,
    strike: Floats,
    is_call: Bools,
) -> Floats:
    side = np.where(is_call, CALL, PUT)
    values = np.empty(len(maturity))

    def fill(rows: list[int]) -> None:
        values[rows] = value(AmericanInduction(model, maturity[rows[0]], strike[rows], side[rows]))

    parallel_map(fill, ladder_rows((American, t) for t in maturity.tolist()))
    return values
