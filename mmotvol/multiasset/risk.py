"""The Greeks and the scenarios of a book on several underlyings."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.typing import Value
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.result import FitResult
from mmotvol.multiasset.contract import JointContract
from mmotvol.multiasset.correlation import is_possible, raised
from mmotvol.multiasset.revaluation import TODAY, Scenario, Smiles, smiles_for, values_of
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.methods import std_error
from mmotvol.pricing.payoffs import smoothed_payoff
from mmotvol.pricing.risk import greeks as own_greeks
from mmotvol.pricing.risk.bumps import NO_SHIFT, PATHS_RATE_BUMP, paths_bumps
from mmotvol.pricing.risk.scenarios import cells_of, profits_of, warn_of_flaws
from mmotvol.pricing.risk.shifts.shift import Dynamics, Shift, check_shift
from mmotvol.pricing.risk.trades import Trade, blaming, table_of

CORRELATION_BUMP = 0.01
"""It moves a worst-of about as far as the vol's bump does."""
MEMBER_GREEKS = ("delta", "gamma", "vega")
JOINT_GREEKS = ("theta", "rho", "correlation")

Fits = dict[Hashable, FitResult]
Greeks = dict[str, Value]
"""By their columns, such as delta_SPY. Any that is missing is 0."""


class Slope(NamedTuple):
    """Two scenarios, and the ``width`` of the move from the one to the other."""

    down: Scenario
    up: Scenario
    width: float


class JointBumps:
    """The ``scenarios`` from which one contract's Greeks are differenced, or those of its spots alone."""

    def __init__(self, contract: JointContract, effort: Effort, of_spots_alone: bool = False) -> None:
        self.contract = contract
        self.effort = effort
        members = {name: contract.market.members[name] for name in contract.reads}
        first_date = smoothed_payoff(contract, effort).first_bend if members else 0.0
        self.bumps = {
            name: paths_bumps(each.model, first_date, contract.dates[-1]) for name, each in members.items()
        }
        self.slopes = {} if of_spots_alone else self._slopes(contract)
        self.scenarios = [
            *(_of_member(name, shift) for name, bumps in self.bumps.items() for shift in bumps.spot_shifts),
            *(scenario for slope in self.slopes.values() for scenario in (slope.down, slope.up)),
        ]

    def greeks(self, smiles: Smiles) -> Greeks:
        values = values_of(self.contract, self.scenarios, smiles, self.effort, are_small=True)
        found: Greeks = {
            key: (values[up] - values[down]) / width for key, (down, up, width) in self.slopes.items()
        }
        spots = self.contract.market.spots
        for name, bumps in self.bumps.items():
            own_values = {shift: values[_of_member(name, shift)] for shift in bumps.spot_shifts}
            found |= _by_column(name, bumps.delta_and_gamma(own_values, spots[name]))
        return found

    def _slopes(self, contract: JointContract) -> dict[str, Slope]:
        """The rate is that of the paying currency, so it leaves a quanto's forward alone."""
        members = contract.market.members
        slopes = {}
        for name, bumps in self.bumps.items():
            down, up = bumps.vol_shifts()
            slopes[f"vega_{name}"] = Slope(_of_member(name, down), _of_member(name, up), up.vol - down.vol)
        next_day = check_shift(contract.model, days=1)
        waits = tuple((name, check_shift(members[name].model, days=1)) for name in contract.reads)
        slopes["theta"] = Slope(TODAY, Scenario(waits, next_day), 1.0)
        at_home = [name for name in contract.reads if members[name].quanto is None]
        rates = (Shift(rate=move) for move in (-PATHS_RATE_BUMP, PATHS_RATE_BUMP))
        lower, higher = (Scenario(tuple((name, rate) for name in at_home), rate) for rate in rates)
        slopes["rho"] = Slope(lower, higher, 2 * PATHS_RATE_BUMP)
        if len(contract.reads) > 1:
            fall, rise = _correlation_moves(contract)
            slopes["correlation"] = Slope(Scenario(correlation=fall), Scenario(correlation=rise), rise - fall)
        return slopes


def _by_column(name: Hashable, figures: Iterable[Value]) -> Greeks:
    """The first few of the Greeks that a member's own model gives."""
    return dict(zip([*_columns_of(name), "theta", "rho"], figures, strict=False))


def _columns_of(name: Hashable) -> list[str]:
    return [f"{greek}_{name}" for greek in MEMBER_GREEKS]


def _of_member(name: Hashable, shift: Shift) -> Scenario:
    return TODAY if shift == NO_SHIFT else Scenario(((name, shift),))


def _correlation_moves(contract: JointContract) -> tuple[float, float]:
    """To one side if the other leaves no correlation. A local one may be 1 already on any path."""
    if contract.market.local is not None:
        return -CORRELATION_BUMP, 0.0
    moves = (-CORRELATION_BUMP, CORRELATION_BUMP)
    fall, rise = (move * is_possible(raised(contract.market.correlation, move)) for move in moves)
    return (fall, rise) if fall or rise else moves


def risk(fits: Fits, trades: list[Trade], dynamics: Dynamics, effort: Effort) -> pd.DataFrame:
    """A row for each trade."""
    prices = own_greeks.prices_of(trades, effort)
    found = _greeks(fits, trades, dynamics, effort)
    columns = [*(column for name in fits for column in _columns_of(name)), *JOINT_GREEKS]
    rows = [
        [price.value, *(found[trade.contract].get(column, 0.0) for column in columns)]
        for trade, price in zip(trades, prices, strict=True)
    ]
    return table_of(trades, rows, ["value", *columns], [std_error(price.deviations) for price in prices])


def _greeks(fits: Fits, trades: list[Trade], dynamics: Dynamics, effort: Effort) -> dict[Contract, Greeks]:
    joint, by_member = _sorted(trades)
    found: dict[Contract, Greeks] = {}
    for name, own in by_member.items():
        for trade, figures in zip(own, own_greeks.greeks(fits[name], own, dynamics, effort), strict=True):
            found[trade.contract] = _by_column(name, figures)
    all_bumps = {}
    for contract, trade in joint.items():
        with blaming(trade):
            all_bumps[contract] = JointBumps(contract, effort)
    smiles = smiles_for(fits, ((each, bumps.scenarios) for each, bumps in all_bumps.items()), dynamics)
    for contract, bumps in all_bumps.items():
        with blaming(joint[contract]):
            found[contract] = bumps.greeks(smiles)
    return found


def hedge_ratios(fits: Fits, contract: Contract, dynamics: Dynamics, effort: Effort) -> tuple[Any, Any]:
    """The deltas and the gammas alone, each by the members' names."""
    if isinstance(contract, JointContract):
        with serial_blas():
            bumps = JointBumps(contract, effort, of_spots_alone=True)
            found = bumps.greeks(smiles_for(fits, [(contract, bumps.scenarios)], dynamics))
    else:
        name = contract.binder.history.underlying
        found = _by_column(name, own_greeks.hedge_ratios(fits[name], contract, dynamics, effort))
    delta, gamma = (
        pd.Series({name: found.get(f"{greek}_{name}", 0.0) for name in fits}, name=greek)
        for greek in ("delta", "gamma")
    )
    return delta, gamma


def scenarios(
    fits: Fits,
    trades: list[Trade],
    table: pd.DataFrame,
    moving: Collection[Hashable],
    dynamics: Dynamics,
    effort: Effort,
) -> pd.DataFrame:
    """The empty ``table`` with the trades' P&L, if the ``moving`` members make each cell's moves."""
    cells = cells_of(table)
    profits = np.zeros(len(cells))
    joint, by_member = _sorted(trades)
    wanted = {
        contract: [
            Scenario(tuple((name, cell) for name in contract.reads if name in moving and cell != NO_SHIFT))
            for cell in cells
        ]
        for contract in joint
    }
    smiles = smiles_for(fits, wanted.items(), dynamics)
    for contract, own in wanted.items():
        with blaming(joint[contract]):
            values = values_of(contract, [TODAY, *own], smiles, effort, are_small=False)
        profits += [joint[contract].quantity * (values[scenario] - values[TODAY]) for scenario in own]
    for name in moving:
        if name in by_member:
            own_profits, own_smiles = profits_of(fits[name], by_member[name], cells, dynamics, effort)
            profits += own_profits
            smiles = {(name, each.shift): each for each in own_smiles} | smiles
        warn_of_flaws(
            [each for (member, _), each in smiles.items() if member == name], whose=f" for {name!r}"
        )
    return table + profits.reshape(table.shape)


def _sorted(trades: list[Trade]) -> tuple[dict[JointContract, Trade], dict[Hashable, list[Trade]]]:
    """Those on joint paths by their contracts, and the others by the member whose own model values them."""
    joint = {}
    by_member: dict[Hashable, list[Trade]] = {}
    for trade in trades:
        if isinstance(trade.contract, JointContract):
            joint[trade.contract] = trade
        else:
            by_member.setdefault(trade.contract.binder.history.underlying, []).append(trade)
    return joint, by_member
