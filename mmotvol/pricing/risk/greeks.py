"""The value and the Greeks of each trade, by valuing it again under shifted local vols."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from mmotvol._base import checks
from mmotvol._base.progress import tracked
from mmotvol._base.typing import Value
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.result import FitResult
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.methods import Estimate, estimate, std_error
from mmotvol.pricing.risk.bumps import NO_SHIFT, Bumps, bumps_of
from mmotvol.pricing.risk.revaluation import Revaluation, Values
from mmotvol.pricing.risk.shifts.shift import Dynamics, Shift, check_dynamics, check_shift
from mmotvol.pricing.risk.trades import Trade, blaming, lone_trade, table_of

STANDARD = ("delta", "gamma", "vega", "theta", "rho")
FURTHER = ("vanna", "volga", "skew", "dividend")
HEDGE_RATIOS = ("delta", "gamma")
POINT = 0.01

Greeks = dict[str, Value]


class Request(NamedTuple):
    """The ``greeks`` that are wanted, under some ``dynamics``."""

    greeks: tuple[str, ...]
    dynamics: Dynamics
    in_desk_units: bool = False

    def unit(self, greek: str, spot: float = 1.0) -> float:
        """What a plain derivative is multiplied by. A desk's is the cash for 1%, a point or a basis point."""
        by_spot = {"delta": spot, "gamma": spot**2 * POINT, "vanna": spot * POINT}
        others = {"theta": 1.0, "rho": POINT**2, "volga": POINT**2}
        return (by_spot | others).get(greek, POINT) if self.in_desk_units else 1.0


def check_request(greeks: Any, dynamics: Any, units: Any) -> Request:
    return Request(
        STANDARD + FURTHER if checks.choice("greeks", greeks, "standard", "all") == "all" else STANDARD,
        check_dynamics(dynamics),
        checks.choice("units", units, "plain", "desk") == "desk",
    )


def risk(fit: FitResult, trades: list[Trade], request: Request, effort: Effort) -> pd.DataFrame:
    """A row for each trade."""
    prices = prices_of(trades, effort)
    return risk_table(trades, prices, greeks(fit, trades, request, effort), request.greeks)


def risk_table(
    trades: list[Trade], prices: list[Estimate], found: list[Greeks], columns: Sequence[str]
) -> pd.DataFrame:
    """A Greek that a trade lacks is 0."""
    rows = [
        [price.value, *(own.get(column, 0.0) for column in columns)]
        for price, own in zip(prices, found, strict=True)
    ]
    return table_of(trades, rows, ["value", *columns], [std_error(price.deviations) for price in prices])


def prices_of(trades: list[Trade], effort: Effort) -> list[Estimate]:
    """They come before the Greeks, so that whatever ``price`` refuses is refused as soon."""
    prices = []
    for trade in tracked(trades, effort.bar("Pricing")):
        with blaming(trade):
            prices.append(estimate(trade.contract, effort))
    return prices


def greeks(fit: FitResult, trades: list[Trade], request: Request, effort: Effort) -> list[Greeks]:
    """Each trade's, in the units that are wanted."""
    spot = fit.model.curves.forward(0.0)
    next_day = check_shift(fit.model, days=1)
    all_bumps = [bumps_of(trade, effort) for trade in trades]

    def shifts(bumps: Bumps, greek: str) -> list[Shift]:
        return [NO_SHIFT, next_day] if greek == "theta" else bumps.shifts(greek)

    def figure(bumps: Bumps, values: Values, greek: str) -> Value:
        if greek == "theta":
            return values[next_day] - values[NO_SHIFT]
        return request.unit(greek, spot) * bumps.greek(greek, values, spot)

    wanted = [[shift for greek in request.greeks for shift in shifts(bumps, greek)] for bumps in all_bumps]
    all_values = Revaluation(fit, trades, wanted, request.dynamics, effort).values(on_same_grids=True)
    return [
        {greek: figure(bumps, values, greek) for greek in request.greeks}
        for bumps, values in zip(all_bumps, all_values, strict=True)
    ]


def hedge_ratios(
    fit: FitResult, contract: Contract, dynamics: Dynamics, effort: Effort
) -> tuple[float, float]:
    """The delta and the gamma alone."""
    with serial_blas():
        (found,) = greeks(fit, [lone_trade(contract)], Request(HEDGE_RATIOS, dynamics), effort)
    return float(found["delta"]), float(found["gamma"])
