"""Fit American quotes, so that the model which prices them is the one that takes their premiums off.

A premium depends on the local vol, which is fitted to the quotes less their premiums. The two alternate until
they settle. The chain is solved only then, since the premiums do not depend on it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.event_moves import fit_with_moves
from mmotvol.calibration.pipeline import FEW_OUTSIDE, Calibration
from mmotvol.calibration.result import Fit
from mmotvol.calibration.warm import Workspace
from mmotvol.localvol.fit import LocalVolFit
from mmotvol.market.prepare import Prepared
from mmotvol.market.quotes.market import Market, with_premium
from mmotvol.model.diffusion import LocalVolModel

MAX_ROUNDS = 4
"""Each leaves about a seventh of the last one's error, and the tree's first guess errs by up to 40%."""
SETTLED_TOLERANCES = 2.0
"""A round that moves a quote by fewer tolerances leaves it an error that is a small part of one."""
FEW_UNSETTLED = 0.01
"""So small a share of the quotes is left to the chain, which is held to the final premiums."""
ROUGH_STEP_SHARE = 0.25
"""Of the induction's time steps, in a round. The final premiums take them all, as do very tight quotes."""
ROUGH_ERROR = 0.013
"""The share by which a premium is then too low, since exercise comes only at the steps."""


class Premiums(Protocol):
    """American less European prices under a diffusion, in a share of the usual time steps."""

    def __call__(
        self, model: LocalVolModel, maturity: Floats, strike: Floats, is_call: Bools, step_share: float = 1.0
    ) -> Floats: ...


def fit_american(
    prepared: Prepared, calibration: Callable[..., Calibration], premiums: Premiums
) -> tuple[Fit, Workspace, Prepared]:
    """``calibration`` starts one on a market, and takes the other keywords of ``Calibration``."""
    local_vol = None
    for _ in range(MAX_ROUNDS):
        market = prepared.market
        current = calibration(market, guess=local_vol)
        local_vol = current.local_vol()
        model = LocalVolModel(
            curves=market.curves,
            valuation_date=market.valuation_date,
            surface=local_vol.surface,
            clock=market.clock,
        )
        may_be_rough = _is_settled(current, (1 - ROUGH_ERROR) * market.exercise_premium)
        pricer = functools.partial(premiums, model, step_share=ROUGH_STEP_SHARE if may_be_rough else 1.0)
        premium = prepared.premiums(pricer)
        prepared = prepared.with_premium(premium)
        if _is_settled(current, premium):
            break
    fit, workspace = fit_with_moves(prepared.market, lambda timed: calibration(timed, guess=local_vol).run())
    market = with_premium(fit.market, prepared.premiums(functools.partial(premiums, fit.model)))
    return _held_to(market, fit, calibration(market, previous=fit, workspace=workspace)), workspace, prepared


def _is_settled(calibration: Calibration, premium: Floats) -> bool:
    """Whether these premiums are as good as those of its market."""
    market = calibration.market
    moves = np.abs(with_premium(market, premium).targets.price - market.targets.price)
    return bool(np.mean(moves > SETTLED_TOLERANCES * calibration.tolerances.tolerance) <= FEW_UNSETTLED)


def _held_to(market: Market, fit: Fit, calibration: Calibration) -> Fit:
    """The fit against the market of its own premiums. If it then misses more, its chain is solved again."""
    restated = dataclasses.replace(fit, market=market, tolerances=calibration.tolerances)
    if np.mean(restated.is_missed & ~fit.is_missed) <= FEW_OUTSIDE:
        return restated
    calibration.continue_history(fit)
    converged = bool(fit.local_vol_converged)
    return calibration.run_from(LocalVolFit(fit.model.surface, fit.diffusion_prices, converged=converged))
