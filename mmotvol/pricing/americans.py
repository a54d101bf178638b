"""Many American options at once: those of one maturity share an induction, in which each is a state."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol._native.simd import LANES, padded
from mmotvol._native.threads import parallel_map
from mmotvol.localvol.reach import money_std
from mmotvol.model.diffusion import LeveragedModel, LocalVolModel
from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.contracts.ageing import with_terms
from mmotvol.pricing.contracts.base import CALL, PUT
from mmotvol.pricing.contracts.exercise import AmericanContract
from mmotvol.products import American

MOST_STRIKES = 32
"""In one induction. With more, its values no longer fit in the processor's cache."""
PREMIUM_RESOLUTION = 0.25
"""Of the nodes. Their error is all but the same with early exercise and without, so a premium needs few."""
RATIO_STDS = np.array([-3.0, -1.2, -0.4, 0.1, 0.45, 0.8, 1.3, 2.2])
"""How deep in the money a leverage's premiums are priced: closest where exercise at once begins."""
RATIO_STEP_SHARE = 0.25
"""Of the time steps. Their error is the same share of both premiums."""
LEAST_PREMIUM = 1e-6
"""Of the spot: far below a tick. The ratio of smaller premiums is noise."""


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


class LeveragedPremiums:
    """Premiums under a stochastic-local vol: those of its local vol, times a ratio that is found once.

    The factor's layers make an induction fifty times dearer. The ratio is smooth in the strike, and hardly
    moves as the local vol is refitted.
    """

    def __init__(self, leveraged: LeveragedModel, local: LocalVolModel, maturities: Floats) -> None:
        self.maturities = maturities
        stds = np.array([money_std(local.surface, t) for t in local.clock.variance_time(maturities)])
        # Arrays (maturities, put or call, strikes), in which the strikes rise.
        k = stds[:, None, None] * np.array([RATIO_STDS, -RATIO_STDS[::-1]])
        self.strikes = local.curves.spot_at(maturities[:, None, None], np.exp(k))
        maturity, strike, is_call = np.broadcast_arrays(
            maturities[:, None, None], self.strikes, [[False], [True]]
        )

        def premiums_under(model: LocalVolModel, which: Bools) -> Floats:
            terms = maturity[which].ravel(), strike[which].ravel(), is_call[which].ravel()
            return exercise_premiums(model, *terms, RATIO_STEP_SHARE).reshape(-1, len(RATIO_STDS))

        least = LEAST_PREMIUM * local.curves.spot
        premiums = premiums_under(local, np.ones(k.shape[:2], bool)).reshape(k.shape)
        matters = premiums.max(2) > least
        self.ratios = np.ones(k.shape)
        self.ratios[matters] = (premiums_under(leveraged, matters) + least) / (premiums[matters] + least)

    def __call__(
        self, model: LocalVolModel, maturity: Floats, strike: Floats, is_call: Bools, step_share: float = 1.0
    ) -> Floats:
        premiums = exercise_premiums(model, maturity, strike, is_call, step_share)
        for t, strikes, ratios in zip(self.maturities, self.strikes, self.ratios, strict=True):
            for side in (0, 1):
                i = (maturity == t) & (is_call == side)
                premiums[i] *= PchipInterpolator(strikes[side], ratios[side])(
                    strike[i].clip(*strikes[side, [0, -1]])
                )
        return premiums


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
