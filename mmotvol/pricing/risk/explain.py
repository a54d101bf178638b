"""The P&L between two models, split by its causes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import Fit
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.catalogue import bind
from mmotvol.pricing.contracts.passage import Passage
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.risk.bumps import NO_SHIFT, bumps_of
from mmotvol.pricing.risk.revaluation import Revaluation
from mmotvol.pricing.risk.sensitivities import target_vegas
from mmotvol.pricing.risk.trades import Trade, blaming, trade_index
from mmotvol.pricing.valuation import valuation
from mmotvol.shifts.carry import implied_spot, scaled, shifted_curves
from mmotvol.shifts.shift import STICKY_STRIKE, Shift, years_between

SAME_WAIT = 1e-6
"""Without dates, expiries that have come nearer by the same time to within half a minute tell the wait."""


class Explanation(NamedTuple):
    """A row of the table."""

    time: float
    spot: float
    vol: float
    rates: float
    unexplained: float
    total: float


def explain(fit: Fit, later: Fit, trades: list[Trade], effort: Effort) -> pd.DataFrame:
    """A row for each trade, which is written as of the first model."""
    explainer = _Explainer(fit, later.model, trades, effort)
    vol_profits = target_vegas(fit, trades, effort).mean(1) @ _vol_moves(fit, later.model, explainer.wait)
    rows = []
    for trade, vol_profit in zip(trades, vol_profits, strict=True):
        with blaming(trade):
            rows.append(explainer.of(trade, vol_profit))
    return pd.DataFrame(rows, index=trade_index(trades), columns=list(Explanation._fields), dtype=float)


class _Explainer:
    """The spot's move is that of the spot which the forwards imply, so that a file's lag is no part of it."""

    def __init__(self, fit: Fit, later: Model, trades: list[Trade], effort: Effort) -> None:
        self.later = later
        self.effort = effort
        self.wait = Shift(elapsed=_elapsed(fit.model, later))
        ratio = implied_spot(later.curves) / implied_spot(shifted_curves(fit.model.curves, self.wait))
        self.spot_move = (ratio - 1) * fit.model.curves.spot
        self.new_rates = Shift(elapsed=self.wait.elapsed, curves=scaled(later.curves, 1 / ratio))
        needs = [(trade.contract, self._shifts(trade.contract)) for trade in trades]
        self.revaluation = Revaluation(fit, STICKY_STRIKE, effort, needs)

    def of(self, trade: Trade, vol_profit: float) -> Explanation:
        contract = trade.contract
        shifts = self._shifts(contract)
        values = dict(zip(shifts, self.revaluation.values(contract, shifts, on_same_grids=True), strict=True))
        delta, gamma = bumps_of(contract).delta_and_gamma(values, contract.spot)
        time = trade.quantity * (values[self.wait] - values[NO_SHIFT])
        spot = trade.quantity * (delta * self.spot_move + gamma * self.spot_move**2 / 2)
        rates = trade.quantity * (values[self.new_rates] - values[self.wait])
        total = trade.quantity * self._profit(contract)
        return Explanation(time, spot, vol_profit, rates, total - time - spot - vol_profit - rates, total)

    def _shifts(self, contract: Contract) -> list[Shift]:
        return list(dict.fromkeys([*bumps_of(contract).spot_shifts, self.wait, self.new_rates]))

    def _profit(self, contract: Contract) -> float:
        """The change of the price, and the cash that was paid."""
        product, cash = contract.aged(Passage(self.wait.elapsed, contract.spot, self.later.curves.spot))
        later_value = valuation(bind(product, self.later), self.effort).value
        return cash + later_value - valuation(contract, self.effort).value


def _elapsed(model: Model, later: Model) -> float:
    """The years between the two: by their dates, or else by how much nearer their expiries have come."""
    if model.valuation_date is not None and later.valuation_date is not None:
        elapsed = years_between(model, later.valuation_date)
    else:
        n_shared = min(len(model.expiries), len(later.expiries))
        waits = model.expiries[-n_shared:] - later.expiries[-n_shared:]
        if np.ptp(waits) > SAME_WAIT:
            raise ValueError("The time between the two models is not known. Fit both with valuation_date.")
        elapsed = float(waits[-1])
    if elapsed < -SAME_TIME:
        raise ValueError(
            f"later_model is {-365 * elapsed:.3g} days earlier. Call explain on the earlier one."
        )
    return elapsed if elapsed > SAME_TIME else 0.0


def _vol_moves(fit: Fit, later: Model, wait: Shift) -> Floats:
    """At each target's strike and expiry, the later vol less the one that the wait alone would leave.

    Each is scaled to today's maturity, as the vegas are. One that has expired does not move.
    """
    model = fit.model
    targets = fit.market.targets
    is_left = targets.maturity > wait.elapsed + SAME_TIME
    maturity = targets.maturity[is_left]
    k = targets.log_moneyness[is_left]
    share_left = 1 - model.clock.variance_time(wait.elapsed) / model.clock.variance_time(maturity)
    rolled_stds = model.implied_stds(maturity, k) * np.sqrt(share_left)
    later_maturity = maturity - wait.elapsed
    later_k = k + np.log(model.curves.forward(maturity) / later.curves.forward(later_maturity))
    moves = np.zeros(len(targets))
    moves[is_left] = (later.implied_stds(later_maturity, later_k) - rolled_stds) / np.sqrt(maturity)
    return moves
