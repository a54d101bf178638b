"""The P&L between two models, split by its causes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import Fit
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.ageing import MarketMove
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.catalogue import bind
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.methods import estimate
from mmotvol.pricing.risk.bumps import NO_SHIFT, bumps_of
from mmotvol.pricing.risk.revaluation import Revaluation
from mmotvol.pricing.risk.sensitivities import target_vegas
from mmotvol.pricing.risk.shifts.carry import implied_spot, shifted_curves
from mmotvol.pricing.risk.shifts.shift import STICKY_STRIKE, Shift, years_between
from mmotvol.pricing.risk.trades import Trade, blaming, trade_table

SAME_WAIT = 1e-6
"""Without dates, expiries that have come nearer by the same time to within half a minute tell the wait."""
TRADES_A_SWEEP = 100
"""Their vegas to 15,000 quotes take 12 MB, and are enough work to repay the sweep's own."""


class Explanation(NamedTuple):
    """For one of a product."""

    time: float
    spot: float
    vol: float
    rates: float
    unexplained: float
    total: float


def explain(fit: Fit, later: Model, trades: list[Trade], effort: Effort) -> pd.DataFrame:
    """A row for each trade, which is written as of the first model.

    The spot's move is that of the spot which the forwards imply, so that a file's lag is no part of it.
    """
    curves = fit.model.curves
    later_date = None if fit.model.valuation_date is None else later.valuation_date
    wait = Shift(elapsed=_elapsed(fit.model, later), date=later_date)
    spot_ratio = implied_spot(later.curves) / implied_spot(shifted_curves(curves, wait))
    spot_move = (spot_ratio - 1) * curves.spot
    new_curves = replace(wait, curves=shifted_curves(later.curves, Shift(spot=1 / spot_ratio - 1)))

    all_bumps = [bumps_of(trade.contract) for trade in trades]
    shifts = [[*bumps.spot_shifts, wait, new_curves] for bumps in all_bumps]
    all_values = Revaluation(fit, trades, shifts, STICKY_STRIKE).values(effort, on_same_grids=True)
    vol_profits = _vol_profits(fit, trades, _vol_moves(fit, later, wait), effort)

    rows = []
    for trade, bumps, values, vol in zip(trades, all_bumps, all_values, vol_profits, strict=True):
        delta, gamma = bumps.delta_and_gamma(values, curves.spot)
        time = values[wait] - values[NO_SHIFT]
        spot = delta * spot_move + gamma * spot_move**2 / 2
        rates = values[new_curves] - values[wait]
        with blaming(trade):
            total = _profit(trade.contract, later, wait, effort)
        rows.append(Explanation(time, spot, vol, rates, total - (time + spot + vol + rates), total))
    return trade_table(trades, rows, Explanation._fields)


def _vol_profits(fit: Fit, trades: list[Trade], vol_moves: Floats, effort: Effort) -> list[float]:
    """For one of each trade's product."""
    units = [trade._replace(quantity=1.0) for trade in trades]
    profits = []
    for first in range(0, len(units), TRADES_A_SWEEP):
        vegas = target_vegas(fit, units[first : first + TRADES_A_SWEEP], effort).mean(1)
        profits += (vegas @ vol_moves).tolist()
    return profits


def _profit(contract: Contract, later: Model, wait: Shift, effort: Effort) -> float:
    """The change of the price, and the cash that was paid."""
    aged = contract.aged(MarketMove(wait.elapsed, contract.spot, later.curves.spot))
    return aged.worth(_price(bind(aged.product, later), effort)) - _price(contract, effort)


def _price(contract: Contract, effort: Effort) -> float:
    """Without paths where there is another way: on a quiet day their noise would be much of the P&L."""
    method = "induction" if contract.default_method == "monte_carlo" else None
    return estimate(contract, effort, method).value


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
    targets = fit.market.black_targets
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
