"""Contracts valued again under shifted local vols, each of which is found once for all of them."""

from dataclasses import replace

from mmotvol._base.progress import tracked
from mmotvol._base.typing import Value
from mmotvol._native.threads import parallel_map
from mmotvol.calibration.result import FitResult
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.engines.diffusion import values_on_same_draws
from mmotvol.pricing.payoffs import payoff_like, smoothed_payoff
from mmotvol.pricing.risk.shifts.carry import shifted_curves
from mmotvol.pricing.risk.shifts.shift import Dynamics, Shift
from mmotvol.pricing.risk.shifts.shifter import ShiftedSmiles, Shifter
from mmotvol.pricing.risk.trades import Trade, blaming
from mmotvol.scripts.timeline import MarketMove

Values = dict[Shift, Value]
"""One contract's value after each shift, with any cash that it paid on the way."""


class Revaluation:
    """Of some trades, each under its own list of ``shifts``.

    A shift is followed only up to the last date of the trades that need it.
    """

    def __init__(
        self,
        fit: FitResult,
        trades: list[Trade],
        shifts: list[list[Shift]],
        dynamics: Dynamics,
        effort: Effort,
    ) -> None:
        self.curves = fit.model.curves
        self.trades = trades
        self.effort = effort
        self.shifts = [list(dict.fromkeys(own_shifts)) for own_shifts in shifts]
        self.smiles = shifted_smiles(fit, self._horizons(), dynamics, effort)
        self.local_vols = {shift: smiles.model for shift, smiles in self.smiles.items()}
        ends = self._horizons(for_dynamics=True)
        models = parallel_map(
            lambda shift: fit.model.with_marginals_of(self.local_vols[shift], ends[shift]),
            ends,
            bar=effort.bar("Shifting the dynamics"),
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

    def values(self, on_same_grids: bool) -> list[Values]:
        """For each trade. Only small shifts can stay ``on_same_grids``.

        The trades share the cores where they can.
        """

        def of_trade(position: int) -> Values:
            trade = self.trades[position]
            with blaming(trade):
                return self._values(trade.contract, self.shifts[position], on_same_grids)

        bar = self.effort.bar("Valuing the trades again")
        positions = range(len(self.trades))
        shared = [i for i in positions if self.trades[i].contract.suits_threads]
        found = dict(zip(shared, parallel_map(of_trade, shared, bar=bar), strict=True))
        return [found[i] if i in found else of_trade(i) for i in tracked(positions, bar)]

    def _values(self, contract: Contract, shifts: list[Shift], on_same_grids: bool) -> Values:
        models = self.models if contract.needs_dynamics else self.local_vols
        moved = {shift: contract.after(self._move(shift), models[shift]) for shift in shifts}
        by_method = _on_paths if contract.fast_path is None else _by_induction
        return by_method(contract, moved, self.effort, on_same_grids)

    def _move(self, shift: Shift) -> MarketMove:
        """Other curves keep the rolled spot, though rounding might take theirs across a strike."""
        if shift.curves is None:
            return MarketMove(shift.elapsed, self.local_vols[shift].curves.spot)
        return MarketMove(shift.elapsed, shifted_curves(self.curves, replace(shift, curves=None)).spot)


def shifted_smiles(
    fit: FitResult, horizons: dict[Shift, float], dynamics: Dynamics, effort: Effort
) -> dict[Shift, ShiftedSmiles]:
    """Each shift's, up to its horizon. Their local vols are found here, before any thread asks for one."""
    shifter = Shifter(fit, dynamics, max(horizons.values(), default=0.0))
    smiles = {
        shift: ShiftedSmiles(shifter, shift, shifter.needed_expiries(shift, horizon))
        for shift, horizon in horizons.items()
    }
    parallel_map(lambda each: each.model, smiles.values(), bar=effort.bar("Shifting the local vol"))
    return smiles


def _by_induction(
    contract: Contract, moved: dict[Shift, Contract], effort: Effort, on_same_grids: bool
) -> Values:
    unshifted = contract.fast_path if on_same_grids else None

    def value(each: Contract) -> Value:
        assert each.fast_path is not None
        return each.known_value + each.fast_path.diffusion_value(effort.resolution, unshifted)

    run = parallel_map if contract.suits_threads else map
    return dict(zip(moved, run(value, moved.values()), strict=True))


def _on_paths(
    contract: Contract, moved: dict[Shift, Contract], effort: Effort, on_same_grids: bool
) -> Values:
    """A trade keeps to paths while it has a fixing left, so that their errors cancel."""
    settled = {shift: each.known_value for shift, each in moved.items() if each.record.is_settled}
    shifts = [shift for shift in moved if shift not in settled]
    smoothed = smoothed_payoff(contract, effort)
    unshifted = contract.diffusion_paths(smoothed.times, effort)
    payoffs = []
    diffusions = []
    for shift in shifts:
        payoffs.append(payoff_like(smoothed, moved[shift], effort, keeps_rules=on_same_grids))
        diffusions.append(unshifted.shifted(moved[shift].model, payoffs[-1].times, shift.elapsed))
    return settled | dict(zip(shifts, values_on_same_draws(diffusions, payoffs), strict=True))
