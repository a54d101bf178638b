"""Many American options at once: those of one maturity share an induction, in which each is a state."""

import dataclasses
from collections.abc import Callable

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol._native.simd import LANES, padded
from mmotvol._native.threads import parallel_map
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.contracts.ageing import with_terms
from mmotvol.pricing.contracts.base import CALL, PUT
from mmotvol.pricing.contracts.exercise import AmericanContract
from mmotvol.products import American

MOST_STRIKES = 32
"""In one induction. With more, its values no longer fit in the processor's cache."""
PREMIUM_RESOLUTION = 0.25
"""Of the nodes. Their error is all but the same with early exercise and without, so a premium needs few."""


class _Ladder(AmericanContract):
    """Each option gets the value that it has alone. Unless they are few, they are padded for SIMD."""

    def __init__(self, model: LocalVolModel, maturity: float, strike: Floats, is_call: Bools) -> None:
        self.count = len(strike)
        n_states = padded(self.count) if self.count > LANES // 2 else self.count
        filled = np.pad(np.arange(self.count), (0, n_states - self.count))
        super().__init__(with_terms(American(1.0, 1.0), strike=strike[filled], maturity=maturity), model)
        self.side = self.european.side = np.where(is_call[filled], CALL, PUT)  # type: ignore[assignment]

    def prices(self) -> Floats:
        strike = self.product.strike
        europeans = self.fitted.prices(np.full(len(strike), self.maturity), strike, np.equal(self.side, CALL))
        return self._on_european(europeans, *self._by_strike(resolution=1.0))[: self.count]

    def premiums(self, step_share: float) -> Floats:
        self.step_multiple *= step_share / PREMIUM_RESOLUTION
        early, held = self._by_strike(PREMIUM_RESOLUTION)
        return np.maximum(early - held, 0.0)[: self.count]

    def _by_strike(self, resolution: float) -> tuple[Floats, Floats]:
        mesh = self._mesh(resolution)
        n_states = len(self.product.strike)
        early, held = (
            self.model.induction(mesh, dataclasses.replace(leg, n_states=n_states, initial_state=None))
            for leg in self.legs(resolution)
        )
        return early.values(), held.held_values()


def american_prices(model: FittedModel, maturity: Floats, strike: Floats, is_call: Bools) -> Floats:
    """What ``price`` gives for each."""
    model.chain_until(maturity.max(initial=0.0))  # Once, before the threads ask for it.
    return _by_ladder(_Ladder.prices, model, maturity, strike, is_call)


def exercise_premiums(
    model: LocalVolModel, maturity: Floats, strike: Floats, is_call: Bools, step_share: float = 1.0
) -> Floats:
    """American less European prices under the diffusion, in this share of the time steps of ``price``.

    Exercise comes only at the steps, so with a quarter of them a premium is about 1% too low.
    """
    return _by_ladder(lambda ladder: ladder.premiums(step_share), model, maturity, strike, is_call)


def _by_ladder(
    value: Callable[[_Ladder], Floats], model: LocalVolModel, maturity: Floats, strike: Floats, is_call: Bools
) -> Floats:
    order = np.argsort(maturity, kind="stable")
    ladders = [
        order[first : min(first + MOST_STRIKES, expiry.stop)]
        for expiry in by_expiry(maturity[order])
        for first in range(expiry.start, expiry.stop, MOST_STRIKES)
    ]
    values = np.empty(len(maturity))

    def fill(rows: Ints) -> None:
        values[rows] = value(_Ladder(model, maturity[rows[0]], strike[rows], is_call[rows]))

    parallel_map(fill, ladders)
    return values
