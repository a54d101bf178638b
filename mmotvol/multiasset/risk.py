"""The Greeks and the scenarios of a book on several underlyings."""

from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import pandas as pd

from mmotvol._base.progress import tracked
from mmotvol._base.typing import Floats, Value
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.result import FitResult
from mmotvol.multiasset.contract import JointContract
from mmotvol.multiasset.correlation import is_possible, raised
from mmotvol.multiasset.market import JointMarket, Member
from mmotvol.multiasset.revaluation import TODAY, Scenario, Smiles, smiles_for, values_of
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.payoffs import smoothed_payoff
from mmotvol.pricing.risk import greeks as own_greeks
from mmotvol.pricing.risk.bumps import NO_SHIFT, PATHS_RATE_BUMP, paths_bumps
from mmotvol.pricing.risk.greeks import HEDGE_RATIOS, Greeks, Request
from mmotvol.pricing.risk.scenarios import Cell, Grid, profits_of, warn_of_flaws
from mmotvol.pricing.risk.shifts.shift import Dynamics, Shift, check_shift
from mmotvol.pricing.risk.trades import Trade, blaming, by_row, lone_trade

CORRELATION_BUMP = 0.01
"""It moves a worst-of about as far as the vol's bump does."""
JOINT_GREEKS = ("theta", "rho", "correlation")
"""Any other is to one member, and has its name in its column, as delta_SPY does."""
_ON_PATHS = "Valuing on joint paths"

Fits = dict[Hashable, FitResult]


class Slope(NamedTuple):
    """Two scenarios, and the ``width`` of the move from the one to the other."""

    down: Scenario
    up: Scenario
    width: float


class JointBumps:
    """The ``scenarios`` from which one contract's Greeks are differenced."""

    def __init__(self, contract: JointContract, request: Request, effort: Effort) -> None:
        self.contract = contract
        self.request = request
        self.effort = effort
        members = {name: contract.market.members[name] for name in contract.reads}
        first_date = smoothed_payoff(contract, effort).first_bend if members else 0.0
        self.bumps = {
            name: paths_bumps(each.model, first_date, contract.dates[-1]) for name, each in members.items()
        }
        self.slopes = self._slopes(contract) if "theta" in request.greeks else {}
        self.scenarios = [
            *(_of_member(name, shift) for name in self.bumps for shift in self._shifts(name)),
            *(scenario for slope in self.slopes.values() for scenario in (slope.down, slope.up)),
        ]

    def greeks(self, smiles: Smiles) -> Greeks:
        values = values_of(self.contract, self.scenarios, smiles, self.effort, are_small=True)
        found: Greeks = {
            greek: self.request.unit(greek) * (values[up] - values[down]) / width
            for greek, (down, up, width) in self.slopes.items()
        }
        for name, bumps in self.bumps.items():
            spot = self.contract.market.spots[name]
            own_values = {shift: values[_of_member(name, shift)] for shift in self._shifts(name)}
            for greek in _member_greeks(self.request):
                plain = bumps.greek(greek, own_values, spot)
                found[_column(greek, name)] = self.request.unit(greek, spot) * plain
        return found

    def _shifts(self, name: Hashable) -> list[Shift]:
        return [shift for greek in _member_greeks(self.request) for shift in self.bumps[name].shifts(greek)]

    def _slopes(self, contract: JointContract) -> dict[str, Slope]:
        lower, higher = (_of_all(contract, {"rate": move}) for move in (-PATHS_RATE_BUMP, PATHS_RATE_BUMP))
        slopes = {
            "theta": Slope(TODAY, _of_all(contract, {"days": 1}), 1.0),
            "rho": Slope(lower, higher, 2 * PATHS_RATE_BUMP),
        }
        if len(contract.reads) > 1:
            fall, rise = _correlation_moves(contract)
            slopes["correlation"] = Slope(Scenario(correlation=fall), Scenario(correlation=rise), rise - fall)
        return slopes


def _member_greeks(request: Request) -> list[str]:
    return [greek for greek in request.greeks if greek not in JOINT_GREEKS]


def _column(greek: str, name: Hashable) -> str:
    return greek if greek in JOINT_GREEKS else f"{greek}_{name}"


def _of_all(contract: JointContract, moves: Cell, moving: Collection[Hashable] = ()) -> Scenario:
    members = contract.market.members
    shifts = ((name, _shift_of(members[name], moves, name in moving)) for name in contract.reads)
    paying = check_shift(contract.model, days=moves.get("days", 0), rate=moves.get("rate", 0.0))
    return Scenario(tuple((name, shift) for name, shift in shifts if shift != NO_SHIFT), paying)


def _shift_of(member: Member, moves: Cell, is_moving: bool) -> Shift:
    """The days pass for all. The rate is the paying currency's, so it leaves a quanto's forward alone."""
    own = {name: move for name, move in moves.items() if is_moving or name in ("days", "rate")}
    return check_shift(member.model, **(own if member.quanto is None else own | {"rate": 0.0}))


def _of_member(name: Hashable, shift: Shift) -> Scenario:
    return TODAY if shift == NO_SHIFT else Scenario(((name, shift),))


def _correlation_moves(contract: JointContract) -> tuple[float, float]:
    """To one side if the other leaves no correlation. A local one may be 1 already on any path."""
    if contract.market.local is not None:
        return -CORRELATION_BUMP, 0.0
    moves = (-CORRELATION_BUMP, CORRELATION_BUMP)
    fall, rise = (move * is_possible(raised(contract.market.correlation, move)) for move in moves)
    return (fall, rise) if fall or rise else moves


def risk(fits: Fits, trades: list[Trade], request: Request, effort: Effort) -> pd.DataFrame:
    """A row for each trade."""
    prices = own_greeks.prices_of(trades, effort)
    columns = [*(_column(greek, name) for name in fits for greek in _member_greeks(request)), *JOINT_GREEKS]
    return own_greeks.risk_table(trades, prices, _greeks(fits, trades, request, effort), columns)


def _greeks(fits: Fits, trades: list[Trade], request: Request, effort: Effort) -> list[Greeks]:
    joint, by_member = _sorted(trades)
    found: dict[Contract, Greeks] = {}
    for name, own in by_member.items():
        for trade, figures in zip(own, own_greeks.greeks(fits[name], own, request, effort), strict=True):
            found[trade.contract] = {_column(greek, name): figure for greek, figure in figures.items()}
    all_bumps = {}
    for contract, trade in joint.items():
        with blaming(trade):
            all_bumps[contract] = JointBumps(contract, request, effort)
    wanted = ((each, bumps.scenarios) for each, bumps in all_bumps.items())
    smiles = smiles_for(fits, wanted, request.dynamics, effort)
    for contract, bumps in tracked(all_bumps.items(), effort.bar(_ON_PATHS)):
        with blaming(joint[contract]):
            found[contract] = bumps.greeks(smiles)
    return [found[trade.contract] for trade in trades]


def hedge_ratios(fits: Fits, contract: Contract, dynamics: Dynamics, effort: Effort) -> tuple[Any, Any]:
    """The deltas and the gammas alone, each by the members' names."""
    with serial_blas():
        (found,) = _greeks(fits, [lone_trade(contract)], Request(HEDGE_RATIOS, dynamics), effort)
    delta, gamma = (
        pd.Series({name: found.get(_column(greek, name), 0.0) for name in fits}, name=greek)
        for greek in HEDGE_RATIOS
    )
    return delta, gamma


def scenarios(
    market: JointMarket,
    fits: Fits,
    trades: list[Trade],
    grid: Grid,
    moving: Collection[Hashable],
    dynamics: Dynamics,
    effort: Effort,
) -> Floats:
    """The P&L (rows of the book, cells), if the ``moving`` members make each cell's moves."""
    for cell in grid.cells:  # Or a bad move might pass, or be blamed on a trade.
        check_shift(market.first, **cell)
    joint, by_member = _sorted(trades)
    wanted = {contract: [_of_all(contract, cell, moving) for cell in grid.cells] for contract in joint}
    smiles = smiles_for(fits, wanted.items(), dynamics, effort)
    profits: dict[Contract, list[Value]] = {}
    for contract, own in tracked(wanted.items(), effort.bar(_ON_PATHS)):
        with blaming(joint[contract]):
            values = values_of(contract, [TODAY, *own], smiles, effort, are_small=False)
        profits[contract] = [values[scenario] - values[TODAY] for scenario in own]
    for name, own_trades in by_member.items():
        cells = [_shift_of(market.members[name], cell, name in moving) for cell in grid.cells]
        own_profits, own_smiles = profits_of(fits[name], own_trades, cells, dynamics, effort)
        profits |= zip((trade.contract for trade in own_trades), own_profits, strict=True)
        smiles = {(name, each.shift): each for each in own_smiles} | smiles
    for name in fits:
        warn_of_flaws(
            [each for (member, _), each in smiles.items() if member == name], whose=f" for {name!r}"
        )
    return by_row(trades, [profits[trade.contract] for trade in trades], len(grid.cells))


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
