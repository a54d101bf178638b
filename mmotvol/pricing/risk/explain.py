"""The P&L between two models, split by its causes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Value
from mmotvol.calibration.result import FitResult
from mmotvol.market.errors import warn
from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.methods import estimate, std_error
from mmotvol.pricing.risk.bumps import NO_SHIFT, PATHS_VOL_BUMP, bumps_of
from mmotvol.pricing.risk.clock_vegas import ClockVegas
from mmotvol.pricing.risk.revaluation import Revaluation
from mmotvol.pricing.risk.shifts.carry import implied_spot, shifted_curves
from mmotvol.pricing.risk.shifts.shift import STICKY_STRIKE, Shift, years_between
from mmotvol.pricing.risk.trades import Trade, blaming, table_of
from mmotvol.scripts.timeline import MarketMove

SAME_WAIT = 1e-6
"""Without dates, expiries that have come nearer by the same time to within half a minute tell the wait."""
COLUMNS = ("time", "spot", "vol", "rates", "unexplained", "total")


def explain(fit: FitResult, later: FittedModel, trades: list[Trade], effort: Effort) -> pd.DataFrame:
    """A row for each trade, which is written as of the first model.

    The spot's move is that of the spot which the forwards imply, so that a file's lag is no part of it. The
    vol's part is the derivative along the smiles' move, and what that move changes through the clock.
    """
    curves = fit.model.curves
    later_date = None if fit.model.valuation_date is None else later.valuation_date
    wait = Shift(elapsed=_elapsed(fit.model, later), date=later_date)
    spot_ratio = implied_spot(later.curves) / implied_spot(shifted_curves(curves, wait))
    spot_move = (spot_ratio - 1) * curves.spot
    new_curves = replace(wait, curves=shifted_curves(later.curves, Shift(spot=1 / spot_ratio - 1)))

    targets = fit.market.black_targets
    quoted_moves = _vol_moves(fit.model, later, wait, targets.maturity, targets.log_moneyness)
    size = max(np.abs(quoted_moves).max(), PATHS_VOL_BUMP)  # No bump then exceeds the move itself.

    def shape(maturity: Floats, forward_k: Floats) -> Floats:
        return _vol_moves(fit.model, later, wait, maturity, forward_k) / size

    all_bumps = [bumps_of(trade, effort) for trade in trades]
    shifts = [[*bumps.spot_shifts, *bumps.vol_shifts(shape), wait, new_curves] for bumps in all_bumps]
    all_values = Revaluation(fit, trades, shifts, STICKY_STRIKE).values(effort, on_same_grids=True)
    clock_vegas = ClockVegas(fit)
    clock_moves = clock_vegas.by_quote @ quoted_moves

    rows = []
    std_errors = []
    for trade, bumps, values in zip(trades, all_bumps, all_values, strict=True):
        delta, gamma = bumps.delta_and_gamma(values, curves.spot)
        time = values[wait] - values[NO_SHIFT]
        spot = delta * spot_move + gamma * spot_move**2 / 2
        rates = values[new_curves] - values[wait]
        with blaming(trade):
            through_clock = clock_moves @ clock_vegas.by_parameter(trade.contract, effort)
            total, error = _profit(trade.contract, later, wait, effort)
        vol = size * bumps.vega(values, shape) + through_clock
        rows.append((time, spot, vol, rates, total - (time + spot + vol + rates), total))
        std_errors.append(error)
    return table_of(trades, rows, COLUMNS, std_errors)


def _profit(contract: Contract, later: FittedModel, wait: Shift, effort: Effort) -> tuple[Value, float]:
    """The change of the price with the cash that was paid, and its standard error."""
    aged = contract.after(MarketMove(wait.elapsed, later.curves.spot, has_happened=True), later)
    warn(*(doubt for doubt in aged.record.doubts[-1:] if doubt not in contract.record.doubts))
    before = estimate(contract, effort)
    after = estimate(aged, effort)
    return after.value - before.value, std_error(after.deviations - before.deviations)


def _elapsed(model: FittedModel, later: FittedModel) -> float:
    """The years between the two: by their dates, or else by how much nearer the quoted expiries have come."""
    if model.valuation_date is not None and later.valuation_date is not None:
        elapsed = years_between(model, later.valuation_date)
    else:
        before, after = (
            each.clock.calendar_time(np.unique(each.constraints.maturity)) for each in (model, later)
        )
        n_shared = min(len(before), len(after))
        waits = before[-n_shared:] - after[-n_shared:]
        if np.ptp(waits) > SAME_WAIT:
            raise ValueError("The time between the two models is not known. Fit both with valuation_date.")
        elapsed = float(waits[-1])
    if elapsed < -SAME_TIME:
        raise ValueError(
            f"later_model is {-365 * elapsed:.3g} days earlier. Call explain on the earlier one."
        )
    return elapsed if elapsed > SAME_TIME else 0.0


def _vol_moves(
    model: FittedModel, later: FittedModel, wait: Shift, maturities: Floats, forward_k: Floats
) -> Floats:
    """At today's strikes and maturities, the later vol less the one that the wait alone would leave.

    Each is scaled to today's maturity, as the vegas are. One that has expired does not move.
    """
    is_left = maturities > wait.elapsed + SAME_TIME
    maturity = maturities[is_left]
    k = forward_k[is_left]
    share_left = 1 - model.clock.variance_time(wait.elapsed) / model.clock.variance_time(maturity)
    rolled_stds = model.implied_stds(maturity, k) * np.sqrt(share_left)
    later_maturity = maturity - wait.elapsed
    later_k = k + np.log(model.curves.forward(maturity) / later.curves.forward(later_maturity))
    moves = np.zeros(len(maturities))
    moves[is_left] = (later.implied_stds(later_maturity, later_k) - rolled_stds) / np.sqrt(maturity)
    return moves
