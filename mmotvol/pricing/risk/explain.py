"""The P&L between two models, split by its causes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mmotvol._base.progress import tracked
from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Value
from mmotvol.calibration.result import FitResult
from mmotvol.market.errors import warn
from mmotvol.market.yields import implied_spot
from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.methods import estimate, std_error
from mmotvol.pricing.risk.bumps import NO_SHIFT, PATHS_VOL_BUMP, Bumps, bumps_of
from mmotvol.pricing.risk.clock_vegas import ClockVegas
from mmotvol.pricing.risk.revaluation import Revaluation
from mmotvol.pricing.risk.shifts.carry import shifted_curves, with_discounts_of
from mmotvol.pricing.risk.shifts.shift import STICKY_STRIKE, Shift, years_between
from mmotvol.pricing.risk.trades import Trade, blaming, table_of
from mmotvol.scripts.timeline import MarketMove

CAUSES = ("time", "delta", "gamma", "vol", "interest", "dividends", "unexplained")
"""They add up to the total."""
COLUMNS = ("time", "spot", "vol", "rates", "unexplained", "total", "delta", "gamma", "interest", "dividends")
"""The last four are the parts of ``spot`` and of ``rates``."""


def explain(fit: FitResult, later: FittedModel, trades: list[Trade], effort: Effort) -> pd.DataFrame:
    """A row for each trade, which is written as of the first model.

    The spot's move is that of the spot which the forwards imply, so that a file's lag is no part of it. The
    vol's part is the derivative along the smiles' move, and what that move changes through the clock.
    """
    elapsed = years_between(fit.model, later)
    if elapsed < 0:
        raise ValueError(
            f"later_model is {-365 * elapsed:.3g} days earlier. Call explain on the earlier one."
        )
    wait = Shift(elapsed=elapsed, date=None if fit.model.valuation_date is None else later.valuation_date)
    rolled = shifted_curves(fit.model.curves, wait)
    spot_ratio = implied_spot(later.curves) / implied_spot(rolled)
    implied_move = (spot_ratio - 1) * rolled.spot
    new_discounts = replace(wait, curves=with_discounts_of(rolled, later.curves))
    new_curves = replace(wait, curves=shifted_curves(later.curves, Shift(spot=1 / spot_ratio - 1)))

    targets = fit.market.black_targets
    quoted_moves = _vol_moves(fit.model, later, wait, targets.maturity, targets.log_moneyness)
    size = max(np.abs(quoted_moves).max(), PATHS_VOL_BUMP)  # No bump then exceeds the move itself.

    def shape(maturity: Floats, forward_k: Floats) -> Floats:
        return _vol_moves(fit.model, later, wait, maturity, forward_k) / size

    def vol_shifts(bumps: Bumps) -> list[Shift]:
        return [Shift(vol=move, vol_shape=shape) if move else NO_SHIFT for move in bumps.vols]

    all_bumps = [bumps_of(trade, effort) for trade in trades]
    shifts = [
        [*bumps.shifts("delta"), *vol_shifts(bumps), wait, new_discounts, new_curves] for bumps in all_bumps
    ]
    all_values = Revaluation(fit, trades, shifts, STICKY_STRIKE, effort).values(on_same_grids=True)
    clock_vegas = ClockVegas(fit)
    clock_moves = clock_vegas.by_quote @ quoted_moves

    rows = []
    std_errors = []
    for trade, bumps, values in zip(
        tracked(trades, effort.bar("Pricing")), all_bumps, all_values, strict=True
    ):
        with blaming(trade):
            through_clock = clock_moves @ clock_vegas.by_parameter(trade.contract, effort)
            total, error = _profit(trade.contract, later, wait, effort)
        down, up = vol_shifts(bumps)
        # A share is marked at the spot itself, lag and all.
        spot_move = later.curves.spot - rolled.spot if trade.contract.record.is_settled else implied_move
        parts = {
            "time": values[wait] - values[NO_SHIFT],
            "delta": bumps.greek("delta", values, trade.contract.spot) * spot_move,
            "gamma": bumps.greek("gamma", values, trade.contract.spot) * spot_move**2 / 2,
            "vol": size * (values[up] - values[down]) / (up.vol - down.vol) + through_clock,
            "interest": values[new_discounts] - values[wait],
            "dividends": values[new_curves] - values[new_discounts],
        }
        parts |= {
            "spot": parts["delta"] + parts["gamma"],
            "rates": parts["interest"] + parts["dividends"],
            "unexplained": total - sum(parts.values()),
            "total": total,
        }
        rows.append([parts[column] for column in COLUMNS])
        std_errors.append(error)
    return table_of(trades, rows, COLUMNS, std_errors)


def _profit(contract: Contract, later: FittedModel, wait: Shift, effort: Effort) -> tuple[Value, float]:
    """The change of the price with the cash that was paid, and its standard error."""
    aged = contract.after(MarketMove(wait.elapsed, later.curves.spot, has_happened=True), later)
    warn(*(doubt for doubt in aged.record.doubts[-1:] if doubt not in contract.record.doubts))
    before = estimate(contract, effort)
    after = estimate(aged, effort)
    return after.value - before.value, std_error(after.deviations - before.deviations)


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
