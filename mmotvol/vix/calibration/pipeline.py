"""The steps of a joint fit: tilt a reference until it meets the quotes of both markets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.times import future_times, grid_index
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.history import History, HistoryRow
from mmotvol.calibration.result import Fit
from mmotvol.kernels import Kernels, Move
from mmotvol.market.quotes.market import Market
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.problem import held_to
from mmotvol.model.time_grid import required_times
from mmotvol.transport.descent import solve
from mmotvol.transport.lbfgs import RenewedLbfgs
from mmotvol.transport.martingale import progress
from mmotvol.transport.moments import balanced_move
from mmotvol.transport.problem import Point
from mmotvol.vix.calibration.lattice import chain_times
from mmotvol.vix.calibration.quotes import Smile
from mmotvol.vix.calibration.scales import SMOOTHING, scaled_reference
from mmotvol.vix.calibration.targets import INDEX, JointTargets
from mmotvol.vix.calibration.windows import conditioned_rows
from mmotvol.vix.chain import POINTS, WINDOW, VixChain, variance_to_come
from mmotvol.vix.model import VixModel
from mmotvol.vix.result import VixFit, vix_tables

RESTART_LOOSENESS = 4.0
"""The first solve only prepares a reference, and may leave errors so many times larger."""
KEPT_SHARE = 1e-6
"""Of the first reference's rows in the second's, so that no move is lost."""
ROUNDS = 3
"""The most solves on the second. Each later one also holds the quotes that the last left outside."""
FEW_OUTSIDE = 0.002
"""So small a share of each market's quotes is not worth another."""
TIGHTENING_FACTOR = 3.0
"""A quote that was held and is outside is held so much more closely."""
MOST_DRIFT = 1e-8
"""Rows meet the martingale condition to about 1e-11. A return above this means that one's search gave up."""
DEFAULT_ITERATIONS = 150
"""Of all rounds together. A real day needs about thirty."""


class _Round(NamedTuple):
    """One solve: its ``multipliers`` and ``prices`` at all the quotes, and each window's ``variances``."""

    moves: Sequence[Move]
    basis: Floats
    chain: VixChain
    variances: list[Floats]
    multipliers: Floats
    guesses: Sequence[Any] | None
    prices: Floats
    converged: bool


class JointCalibration:
    """One fit in progress, to the quotes of an ``index``'s fit and to the ``smiles`` of a ``vix`` market."""

    def __init__(
        self,
        index: Fit,
        vix: Market,
        smiles: Sequence[Smile],
        kernels: Kernels,
        resolution: float = 1.0,
        max_iter: int | None = None,
        on_iteration: Callable[[HistoryRow], None] | None = None,
    ) -> None:
        self.index = index
        self.vix = vix
        self.smiles = smiles
        self.kernels = kernels
        self.max_iter = max_iter or DEFAULT_ITERATIONS
        self.history = History(on_iteration)

        clock = index.model.clock
        self.expiries = np.array([smile.maturity for smile in smiles])
        opens = clock.variance_time(self.expiries)
        ends = clock.variance_time(self.expiries + WINDOW)
        of_index = required_times(np.unique(index.model.constraints.maturity), clock)
        dates = future_times(np.r_[of_index, opens, ends])
        times = chain_times(dates, ends[-1], resolution)
        self.opens = grid_index(times, opens)
        self.ends = grid_index(times, ends)
        self.reference = scaled_reference(index, smiles, times, dates, resolution)
        self.targets = JointTargets(index, smiles, times)

    def _variances(self, chain: VixChain) -> list[Floats]:
        """For each VIX expiry, the variance to come at its states."""
        windows = zip(self.opens, chain.times[self.ends], strict=True)
        return [variance_to_come(chain, k, end) for k, end in windows]

    def _levels(self, basis: Floats, variances: list[Floats]) -> list[Floats]:
        """For each VIX expiry, the states' VIX over its future."""
        windows = zip(self.smiles, basis, variances, strict=True)
        return [POINTS * np.sqrt(factor * own / WINDOW) / smile.future for smile, factor, own in windows]

    def run(self) -> VixFit:
        """The fit is the round that leaves the fewest quotes outside."""
        targets = self.targets
        constraints = targets.constraints()
        reference, is_held = self._restart(constraints)
        best = last = self._round(constraints, is_held, self._start(reference, holds_last=True))
        for _ in range(ROUNDS - 1):
            if not last.converged or self._outside(best).max() <= FEW_OUTSIDE:
                break
            misses = targets.misses(last.prices)
            factors = np.where(is_held & (misses > 1), TIGHTENING_FACTOR, 1.0)
            constraints = dataclasses.replace(
                constraints.tightened(factors), precision=constraints.precision / factors
            )
            is_held = is_held | targets.worst_of_runs(misses)
            last = self._round(constraints, is_held, last)
            if last.converged and self._outside(last).sum() < self._outside(best).sum():
                best = last
        return self._result(best)

    def _restart(self, constraints: PriceConstraints) -> tuple[VixChain, Bools]:
        """A reference that is near the quotes, and those to hold on it.

        Two conditions pin both a row's variance and its vol's drift. That asks too much of the first
        reference, so this solve holds one window a row, and lets VIX drift by a few percent.
        """
        is_held = self.targets.first_held()
        loose = dataclasses.replace(constraints, precision=RESTART_LOOSENESS * constraints.precision)
        solved = self._round(loose, is_held, self._start(self.reference, holds_last=False))
        pairs = zip(solved.chain._bands, self.reference._bands, strict=True)
        bands = tuple(band + KEPT_SHARE * (first - band) for band, first in pairs)
        is_outside = self.targets.worst_of_runs(self.targets.misses(solved.prices))
        is_held |= is_outside & (self.targets.number == INDEX)  # VIX's misses are mostly that drift.
        return dataclasses.replace(solved.chain, _bands=bands), is_held

    def _start(self, reference: VixChain, holds_last: bool) -> _Round:
        """Before any tilt. The basis gives the reference the mean of VIX² that the options replicate."""
        all_rows = conditioned_rows(reference, self.opens, self.ends, holds_last)
        moves = [balanced_move(self.kernels, rows) for rows in all_rows]
        variances = self._variances(reference)
        means = [reference.marginals[k] @ own for k, own in zip(self.opens, variances, strict=True)]
        basis = np.array([smile.variance for smile in self.smiles]) / means
        zeros = np.zeros(len(self.targets.number))
        return _Round(moves, basis, reference, variances, zeros, None, zeros, converged=False)

    def _outside(self, solved: _Round) -> Floats:
        """The share of the index's quotes that only this chain misses, and that of VIX's."""
        targets = self.targets
        is_outside = (targets.misses(solved.prices) > 1) & targets.is_met_alone
        is_index = targets.number == INDEX
        return np.array([is_outside[is_index].mean(), is_outside[~is_index].mean()])

    def _round(self, constraints: PriceConstraints, is_held: Bools, last: _Round) -> _Round:
        """One solve, from where the ``last`` ended, and on its variances to come."""
        payoffs = self.targets.payoffs(is_held, last.chain, self._levels(last.basis, last.variances))
        temperatures = [1.0] * len(last.moves)
        problem = held_to(
            constraints[is_held], self.kernels, last.chain.nodes, last.moves, temperatures, payoffs
        )

        def record(point: Point, previous: Point) -> None:
            self.history.add(len(last.moves), progress(point, previous))

        solution = solve(
            problem,
            RenewedLbfgs(),
            max_iter=self.max_iter - len(self.history.rows),
            start=last.multipliers[is_held],
            guesses=last.guesses,
            callback=record,
        )
        self.history.refinement += 1
        multipliers = np.zeros(len(is_held))
        multipliers[is_held] = solution.multipliers
        chain = dataclasses.replace(last.chain, marginals=solution.marginals, _bands=solution.transitions)
        variances = self._variances(chain)
        prices = self.targets.prices(chain, self._levels(last.basis, variances))
        converged = solution.converged and chain.martingale_error < MOST_DRIFT
        return _Round(
            last.moves, last.basis, chain, variances, multipliers, solution.point.guesses, prices, converged
        )

    def _result(self, best: _Round) -> VixFit:
        index = self.index
        local = index.model
        targets = self.targets
        model = VixModel(
            curves=local.curves,
            valuation_date=local.valuation_date,
            surface=local.surface,
            clock=local.clock,
            chain=best.chain,
            constraints=dataclasses.replace(local.constraints, price=best.prices[targets.number == INDEX]),
            smoothing=SMOOTHING,
            vix_name=self.vix.underlying or "VIX",
            vix_expiries=self.expiries,
            basis=best.basis,
        )
        is_met = targets.misses(best.prices) <= 1
        options = np.concatenate([np.flatnonzero(targets.number == j)[:-1] for j in range(len(self.smiles))])
        vix_report, vix_futures = vix_tables(self.vix, model, is_met[options], targets.is_met_alone[options])
        return VixFit(
            market=index.market,
            model=model,
            diffusion_prices=index.diffusion_prices,
            history=self.history.as_array(),
            converged=best.converged and index.converged,
            tolerances=targets.index_tolerances,
            local_vol_converged=index.local_vol_converged,
            is_met_alone=targets.is_met_alone[targets.number == INDEX],
            vix_index=self.vix.index,
            vix_report=vix_report,
            vix_futures=vix_futures,
        )
