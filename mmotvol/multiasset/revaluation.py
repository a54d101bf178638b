"""A joint contract valued again in several scenarios, on the same draws."""

import dataclasses
import threading
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.calibration.result import FitResult
from mmotvol.multiasset.contract import Fixings, JointContract
from mmotvol.multiasset.paths import Drawn
from mmotvol.multiasset.steps import Steps
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.payoffs import payoff_like, smoothed_payoff
from mmotvol.pricing.risk.bumps import NO_SHIFT
from mmotvol.pricing.risk.revaluation import shifted_smiles
from mmotvol.pricing.risk.shifts.carry import shifted_curves
from mmotvol.pricing.risk.shifts.shift import Dynamics, Shift
from mmotvol.pricing.risk.shifts.shifter import ShiftedSmiles


class Scenario(NamedTuple):
    """The ``shifts`` of some members, that of the ``paying`` curves, and a move of every ``correlation``."""

    shifts: tuple[tuple[Hashable, Shift], ...] = ()
    paying: Shift = NO_SHIFT
    correlation: float = 0.0


TODAY = Scenario()
Smiles = dict[tuple[Hashable, Shift], ShiftedSmiles]


def smiles_for(
    fits: dict[Hashable, FitResult],
    wanted: Iterable[tuple[JointContract, Iterable[Scenario]]],
    dynamics: Dynamics,
    effort: Effort,
) -> Smiles:
    """Each member's shift is followed once, up to the last date of the contracts that need it."""
    horizons: dict[Hashable, dict[Shift, float]] = {}
    for contract, scenarios in wanted:
        for name, shift in (pair for scenario in scenarios for pair in scenario.shifts):
            own = horizons.setdefault(name, {})
            own[shift] = max(own.get(shift, 0.0), contract.dates[-1])
    return {
        (name, shift): smiles
        for name, own in horizons.items()
        for shift, smiles in shifted_smiles(fits[name], own, dynamics, effort).items()
    }


def values_of(
    contract: JointContract, scenarios: Sequence[Scenario], smiles: Smiles, effort: Effort, are_small: bool
) -> dict[Scenario, float]:
    """With any cash paid on the way. Only a member that is shifted is walked again, on the same shocks.

    So under a local correlation, each path keeps the correlations that it had.
    """
    moved = {scenario: _moved(contract, scenario, smiles) for scenario in scenarios}
    settled = {scenario: each.known_value for scenario, each in moved.items() if each.record.is_settled}
    left = [scenario for scenario in moved if scenario not in settled]
    if not left:
        return settled
    paths = contract.paths(effort)
    smoothed = smoothed_payoff(contract, effort)
    payoffs = [payoff_like(smoothed, moved[scenario], effort, keeps_rules=are_small) for scenario in left]
    fixings = [
        Fixings(payoff, paths.dates, each.paying.elapsed) for payoff, each in zip(payoffs, left, strict=True)
    ]
    steps = {
        (name, shift): Steps(moved[scenario].market.members[name], paths.grid, paths.dates, shift.elapsed)
        for scenario in left
        for name, shift in scenario.shifts
    }

    turn = threading.Lock()  # A payoff's many short calls are slower side by side, for want of the GIL.

    def amounts(drawn: Drawn) -> Floats:
        unshifted = paths.spots(drawn.shocks, contract.reads)
        values = []
        for scenario, payoff, picked in zip(left, payoffs, fixings, strict=True):
            spots = dict(unshifted)
            if scenario.correlation:
                spots |= paths.spots(paths.shocks_with_move(drawn, scenario.correlation), contract.reads)
            for name, shift in scenario.shifts:
                spots[name] = steps[name, shift].spots(drawn.shocks, paths.rows[name])
            with turn:
                values.append(payoff.value_of_rows(picked.rows(spots), drawn.shocks.shape[-1]))
        return np.array(values)

    return settled | dict(zip(left, contract.means(paths, amounts, effort).mean(0).tolist(), strict=True))


def _moved(contract: JointContract, scenario: Scenario, smiles: Smiles) -> JointContract:
    if not scenario.shifts and scenario.paying == NO_SHIFT:
        return contract
    market = contract.binder.market
    shifted = {
        name: market.members[name]._replace(model=smiles[name, shift].model)
        for name, shift in scenario.shifts
    }
    paying = shifted_curves(market.paying, scenario.paying)
    moved = dataclasses.replace(market, members=market.members | shifted, paying=paying)
    return contract.moved(moved, scenario.paying.elapsed)
