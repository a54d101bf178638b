"""American quotes, whose exercise premiums under a factor can be far from those under the local vol."""

import functools

import numpy as np
from scipy.interpolate import PchipInterpolator

from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.american import fit_american
from mmotvol.calibration.pipeline import Calibration
from mmotvol.calibration.result import Fit
from mmotvol.calibration.settings import Settings
from mmotvol.calibration.warm import Workspace
from mmotvol.localvol.reach import money_std
from mmotvol.market.prepare import Prepared
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.pricing.ladders import exercise_premiums
from mmotvol.stochastic.diffusion.fit import fit_mean_ratios
from mmotvol.stochastic.diffusion.leverage import MixedFactor
from mmotvol.stochastic.diffusion.model import LeveragedModel, with_leverage

RATIO_STDS = np.array([-3.0, -1.2, -0.4, 0.1, 0.45, 0.8, 1.3, 2.2])
"""How deep in the money a leverage's premiums are priced: closest where exercise at once begins."""
RATIO_STEP_SHARE = 0.25
"""Of the time steps. Their error is the same share of both premiums."""
LEAST_PREMIUM = 1e-6
"""Of the spot: far below a tick. The ratio of smaller premiums is noise."""


def fit_under_factor(
    local: Fit, workspace: Workspace, prepared: Prepared, factor: MixedFactor, settings: Settings
) -> Fit:
    """The local vol of the quotes less their premiums under this factor, from that of a ``local`` fit."""
    mean_ratios, _ = fit_mean_ratios(local.model.surface, factor.process)
    leveraged = with_leverage(local.model, factor, mean_ratios)
    premiums = LeveragedPremiums(leveraged, local.model, prepared.conversion.rows.times)
    calibration = functools.partial(Calibration, settings=settings, previous=local, workspace=workspace)
    fit, _, _ = fit_american(prepared, calibration, premiums)
    return fit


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
