"""Contracts valued again under shifted local vols, each of which is found once for all of them."""

from mmotvol._base.typing import Value
from mmotvol._native.threads import parallel_map
from mmotvol.calibration.result import FitResult
from mmotvol.pricing.contracts.ageing import MarketMove
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.catalogue import bind
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.engines.diffusion import values_on_same_draws
from mmotvol.pricing.risk.shifts.shift import Dynamics, Shift
from mmotvol.pricing.risk.shifts.shifter import ShiftedSmiles, Shifter
from mmotvol.pricing.risk.trades import Trade, blaming

Values = dict[Shift, Value]
"""One contract's value after each shift, with any cash that it paid on the way."""


class Revaluation:
    """Of some trades, each under its own list of ``shifts``.

    A shift is followed only up to the last date of the trades that need it.
    """

    def __init__(
        self, fit: FitResult, trades: list[Trade], shifts: list[list[Shift]], dynamics: Dynamics
    ) -> None:
        self.trades = trades
        self.shifts = [list(dict.fromkeys(own_shifts)) for own_shifts in shifts]
        horizons = self._horizons()
        shifter = Shifter(fit, dynamics, max(horizons.values(), default=0.0))
        self.smiles = {
            shift: ShiftedSmiles(shifter, shift, shifter.needed_expiries(shift, horizon))
            for shift, horizon in horizons.items()
        }
        # Each is found once, here, before the trades' threads ask for it.
        self.local_vols = dict(
            zip(horizons, parallel_map(lambda shift: self.smiles[shift].model, horizons), strict=True)
        )
        ends = self._horizons(for_dynamics=True)
        models = parallel_map(
            lambda shift: fit.model.with_marginals_of(self.local_vols[shift], ends[shift]), ends
        )
        self.models = dict(zip(ends, models, strict=True))

    def _horizons(self, for_dynamics: bool = False) -> dict[Shift, float]:
        """For each shift, the last date of the trades that need it; or that need its dynamics."""
        horizons: dict[Shift, float] = {}
        for trade, shifts in zip(self.trades, self.shifts, strict=True):
            if trade.contract.needs_dynamics or not for_dynamics:
                for shift in shifts:
                    horizons[shift] = max(horizons.get(shift, 0.0), trade.contract.dates[-1])
        return horizons

    def values(self, effort: Effort, on_same_grids: bool) -> list[Values]:
        """For each trade. Only small shifts can stay ``on_same_grids``.

        The trades share the cores where they can.
        """

        def of_trade(position: int) -> Values:
            trade = self.trades[position]
            with blaming(trade):
                return self._values(trade.contract, self.shifts[position], effort, on_same_grids)

        positions = range(len(self.trades))
        shared = [i for i in positions if self.trades[i].contract.suits_threads]
        found = dict(zip(shared, parallel_map(of_trade, shared), strict=True))
        return [found[i] if i in found else of_trade(i) for i in positions]

    def _values(self, contract: Contract, shifts: list[Shift], effort: Effort, on_same_grids: bool) -> Values:
        aged = {}
        by_induction = {}
        by_paths = {}
        for shift in shifts:
            model = (self.models if contract.needs_dynamics else self.local_vols)[shift]
            aged[shift] = contract.aged(MarketMove(shift.elapsed, contract.spot, model.curves.spot))
            moved = bind(aged[shift].product, model)
            if "induction" in moved.methods:
                by_induction[shift] = moved
            else:
                by_paths[shift] = effort.diffusion(moved)

        def value(moved: Contract) -> Value:
            return moved.diffusion_value(effort.resolution, contract if on_same_grids else None)

        run = parallel_map if contract.suits_threads else map
        values = dict(zip(by_induction, run(value, by_induction.values()), strict=True))
        if by_paths:
            values.update(zip(by_paths, values_on_same_draws(list(by_paths.values())), strict=True))
        return {shift: aged[shift].worth(values[shift]) for shift in shifts}
