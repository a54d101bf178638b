"""Contracts valued again under shifted local vols, each of which is found once for all of them."""

from collections.abc import Iterable

from mmotvol.calibration.result import Fit
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.catalogue import bind
from mmotvol.pricing.contracts.passage import Passage
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.engines.diffusion import values_on_same_draws
from mmotvol.shifts.shift import Dynamics, Shift
from mmotvol.shifts.shifter import Move, Shifter


class Revaluation:
    """``needs`` pairs each contract with the shifts under which it will be valued.

    A shift is followed only up to the last date of the contracts that need it.
    """

    def __init__(
        self, fit: Fit, dynamics: Dynamics, effort: Effort, needs: Iterable[tuple[Contract, list[Shift]]]
    ) -> None:
        self.effort = effort
        horizons: dict[Shift, float] = {}
        for contract, shifts in needs:
            for shift in shifts:
                horizons[shift] = max(horizons.get(shift, 0.0), contract.dates[-1])
        shifter = Shifter(fit, dynamics)
        self.moves = {
            shift: Move(shifter, shift, shifter.needed_expiries(shift, horizon))
            for shift, horizon in horizons.items()
        }
        self.models = {shift: move.model for shift, move in self.moves.items()}

    def values(self, contract: Contract, shifts: list[Shift], on_same_grids: bool) -> list[float]:
        """After each shift, with any cash paid on the way. Only small shifts can stay ``on_same_grids``."""
        values: list[float] = []
        by_paths = {}
        for shift in shifts:
            model = self.models[shift]
            product, cash = contract.aged(Passage(shift.elapsed, contract.spot, model.curves.spot))
            moved = bind(product, model)
            if on_same_grids:
                moved.share_grids(contract)
            if "induction" in moved.methods:
                cash += moved.diffusion_value(self.effort.resolution)
            else:
                by_paths[len(values)] = self.effort.diffusion(moved)
            values.append(cash)
        if by_paths:
            for index, value in zip(by_paths, values_on_same_draws(list(by_paths.values())), strict=True):
                values[index] += value
        return values
