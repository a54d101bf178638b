"""The value and the Greeks of each trade, by valuing it again under shifted local vols."""

from typing import NamedTuple

import pandas as pd

from mmotvol.calibration.result import Fit
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.risk.bumps import NO_SHIFT, bumps_of
from mmotvol.pricing.risk.revaluation import Revaluation
from mmotvol.pricing.risk.trades import Trade, blaming, trade_index
from mmotvol.pricing.valuation import valuation
from mmotvol.shifts.shift import Dynamics, Shift, check_shift


class Risk(NamedTuple):
    """A row of the table."""

    value: float
    delta: float
    gamma: float
    vega: float
    theta: float
    rho: float


class BookRisk:
    """The shifted local vols of some trades, from which each one's risk follows on its own."""

    def __init__(self, fit: Fit, trades: list[Trade], dynamics: Dynamics, effort: Effort) -> None:
        self.effort = effort
        self.next_day = check_shift(fit.model, days=1)
        needs = [(trade.contract, self._shifts(trade.contract)) for trade in trades]
        self.revaluation = Revaluation(fit, dynamics, effort, needs)

    def of(self, trade: Trade) -> Risk:
        contract = trade.contract
        bumps = bumps_of(contract)
        shifts = self._shifts(contract)
        values = dict(zip(shifts, self.revaluation.values(contract, shifts, on_same_grids=True), strict=True))
        delta, gamma = bumps.delta_and_gamma(values, contract.spot)
        unit = Risk(
            value=valuation(contract, self.effort).value,
            delta=delta,
            gamma=gamma,
            vega=bumps.vega(values),
            theta=values[self.next_day] - values[NO_SHIFT],
            rho=bumps.rho(values),
        )
        return Risk(*(trade.quantity * figure + 0.0 for figure in unit))  # Adding 0 turns -0 into 0.

    def _shifts(self, contract: Contract) -> list[Shift]:
        return [*bumps_of(contract).shifts, self.next_day]


def risk(fit: Fit, trades: list[Trade], dynamics: Dynamics, effort: Effort) -> pd.DataFrame:
    """A row for each trade."""
    book_risk = BookRisk(fit, trades, dynamics, effort)
    rows = []
    for trade in trades:
        with blaming(trade):
            rows.append(book_risk.of(trade))
    return pd.DataFrame(rows, index=trade_index(trades), columns=list(Risk._fields), dtype=float)
