"""The value and the Greeks of each trade, by valuing it again under shifted local vols."""

import pandas as pd

from mmotvol._base.typing import Value
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.result import FitResult
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.methods import Estimate, estimate, std_error
from mmotvol.pricing.risk.bumps import NO_SHIFT, bumps_of
from mmotvol.pricing.risk.revaluation import Revaluation
from mmotvol.pricing.risk.shifts.shift import Dynamics, check_shift
from mmotvol.pricing.risk.trades import Trade, blaming, lone_trade, table_of

FIGURES = ("value", "delta", "gamma", "vega", "theta", "rho")


def risk(fit: FitResult, trades: list[Trade], dynamics: Dynamics, effort: Effort) -> pd.DataFrame:
    """A row for each trade."""
    prices = prices_of(trades, effort)
    all_greeks = greeks(fit, trades, dynamics, effort)
    rows = [(price.value, *own) for price, own in zip(prices, all_greeks, strict=True)]
    return table_of(trades, rows, FIGURES, [std_error(price.deviations) for price in prices])


def prices_of(trades: list[Trade], effort: Effort) -> list[Estimate]:
    """They come before the Greeks, so that whatever ``price`` refuses is refused as soon."""
    prices = []
    for trade in trades:
        with blaming(trade):
            prices.append(estimate(trade.contract, effort))
    return prices


def greeks(
    fit: FitResult, trades: list[Trade], dynamics: Dynamics, effort: Effort
) -> list[tuple[Value, ...]]:
    """Each trade's delta, gamma, vega, theta and rho."""
    next_day = check_shift(fit.model, days=1)
    all_bumps = [bumps_of(trade, effort) for trade in trades]
    revaluation = Revaluation(fit, trades, [[*bumps.shifts, next_day] for bumps in all_bumps], dynamics)
    all_values = revaluation.values(effort, on_same_grids=True)
    rows = []
    for trade, bumps, values in zip(trades, all_bumps, all_values, strict=True):
        delta, gamma = bumps.delta_and_gamma(values, trade.contract.spot)
        theta = values[next_day] - values[NO_SHIFT]
        rows.append((delta, gamma, bumps.vega(values), theta, bumps.rho(values)))
    return rows


def hedge_ratios(
    fit: FitResult, contract: Contract, dynamics: Dynamics, effort: Effort
) -> tuple[float, float]:
    """The delta and the gamma alone."""
    trade = lone_trade(contract)
    with serial_blas():
        bumps = bumps_of(trade, effort)
        revaluation = Revaluation(fit, [trade], [bumps.spot_shifts], dynamics)
        (values,) = revaluation.values(effort, on_same_grids=True)
    delta, gamma = bumps.delta_and_gamma(values, contract.spot)
    return float(delta), float(gamma)
