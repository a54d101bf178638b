"""The steps of a joint fit: scale a reference to both markets, and tilt it until it meets their quotes."""

import dataclasses
import math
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
from mmotvol.vix.calibration.lattice import chain_times, make_states
from mmotvol.vix.calibration.quotes import Smile, total_variances
from mmotvol.vix.calibration.reference import Reference, Scales, reverting_std
from mmotvol.vix.calibration.targets import INDEX, JointTargets
from mmotvol.vix.calibration.windows import conditioned_rows
from mmotvol.vix.chain import POINTS, WINDOW, VixChain, variance_to_come
from mmotvol.vix.model import VixModel
from mmotvol.vix.result import VixFit, vix_tables

SMOOTHING = 0.015
"""N's share of the variance. With less, the nodes show in the density; more would lift VIX's floor."""
LEAST_VOL_SHARE = 0.1
"""Of the mean vol, in any step. Between two close expiries, the quotes may leave no variance at all."""
VOL_OF_VOL_RANGE = (0.1, 3.0)
"""Wider than any market's, which is from 0.8 to 1.6. It keeps a stray quote from shaping the lattice."""
TRADING_DAY = 1 / 252
X_STDS = np.array([-12.0, 3.5])
"""The nodes' ends, in standard deviations of the last law. Further ones only slow the rows' solves."""
STRIKE_MARGIN = 1.3
"""They also lie this factor beyond every strike with a bid, since a tilt cannot reach past its reference."""
WIDEST_X = (-12.0, 4.0)
"""Past these, a level is as good as 0, or has no mass."""
NARROWEST_Z = (-1.1, 1.5)
"""The layers span at least this, for VIX smiles with few strikes."""
Z_PER_LOG_VIX = 1.3
"""VIX moves less than the vol, which reverts within its window."""
Z_MARGINS = np.array([-0.3, 0.0])
"""Beyond VIX's strikes. Above them, the shear adds a margin of its own."""
MOST_ROWS = 1_500_000
"""Over all steps. They take about 2.5 kB each while a fit runs."""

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
        dates = future_times(
            np.r_[required_times(np.unique(index.model.constraints.maturity), clock), opens, ends]
        )
        times = chain_times(dates, ends[-1], resolution)
        self.opens = grid_index(times, opens)
        self.ends = grid_index(times, ends)
        self.reference = self._reference(times, dates, resolution)
        self.targets = JointTargets(index, smiles, times)

    def _reference(self, times: Floats, dates: Floats, resolution: float) -> VixChain:
        """Its variance up to each of the ``dates`` is that of the index's fit."""
        model = self.index.model
        totals = np.interp(
            times, np.append(0, dates), np.append(0, total_variances(model, model.clock.calendar_time(dates)))
        )
        vol = math.sqrt(totals[self.ends[-1]] / times[self.ends[-1]])
        variances = np.maximum(np.diff(totals), (LEAST_VOL_SHARE * vol) ** 2 * np.diff(times))
        first_std = math.sqrt(variances[times[1:] <= dates[0]].sum())
        ranges = self._ranges(last_std=math.sqrt(totals[-1]))
        states = make_states(*ranges, vol * math.sqrt(TRADING_DAY), first_std, resolution)
        if len(variances) * len(states.x) > MOST_ROWS:
            raise ValueError(
                f"The chain would have {len(variances):,} steps of {len(states.x):,} states, past the limit "
                f"of {MOST_ROWS:,} in all. Give fewer expiries, or a lower resolution."
            )
        smoothing_variance = SMOOTHING * np.append(0, np.cumsum(variances))
        reference = Reference(states, Scales(vol, self._vol_of_vol()))
        return reference.chain(times, (1 - SMOOTHING) * variances, smoothing_variance)

    def _vol_of_vol(self) -> float:
        """What z would need to give the VIX smiles at the money."""
        stds = [
            smile.fit.model.implied_stds(np.array([smile.maturity]), np.zeros(1))[0] for smile in self.smiles
        ]
        return float(np.clip(np.median(stds / reverting_std(self.expiries)), *VOL_OF_VOL_RANGE))

    def _ranges(self, last_std: float) -> tuple[Floats, Floats]:
        """Those of z and of x."""

        def bid_strikes(*fits: Fit) -> Floats:
            targets = [fit.market.targets for fit in fits]
            strikes = np.concatenate([each.log_moneyness[each.lower > 0] for each in targets])
            return np.array([strikes.min(initial=0.0), strikes.max(initial=0.0)])

        x_range = _hull(X_STDS * last_std, STRIKE_MARGIN * bid_strikes(self.index)).clip(*WIDEST_X)
        of_strikes = Z_PER_LOG_VIX * bid_strikes(*(smile.fit for smile in self.smiles)) + Z_MARGINS
        return _hull(of_strikes, NARROWEST_Z), x_range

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
        return dataclasses.replace(solved.chain, _bands=bands), is_held | (
            is_outside & (self.targets.number == INDEX)
        )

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
        is_outside = (targets.misses(solved.prices) > 1) & (targets.misses(targets.quotes.smooth) <= 1)
        return np.array(
            [is_outside[targets.number == INDEX].mean(), is_outside[targets.number != INDEX].mean()]
        )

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
        return _Round(
            last.moves,
            last.basis,
            chain,
            variances,
            multipliers,
            solution.point.guesses,
            prices,
            solution.converged,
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
        is_met_alone = targets.misses(targets.quotes.smooth) <= 1
        options = np.concatenate([np.flatnonzero(targets.number == j)[:-1] for j in range(len(self.smiles))])
        vix_report, vix_futures = vix_tables(self.vix, model, is_met[options], is_met_alone[options])
        return VixFit(
            market=index.market,
            model=model,
            diffusion_prices=index.diffusion_prices,
            history=self.history.as_array(),
            converged=best.converged and index.converged,
            tolerances=targets.index_tolerances,
            local_vol_converged=index.local_vol_converged,
            is_met_alone=is_met_alone[targets.number == INDEX],
            vix_index=self.vix.index,
            vix_report=vix_report,
            vix_futures=vix_futures,
        )


def _hull(first: Any, second: Any) -> Floats:
    """The least range that holds both."""
    return np.array([min(first[0], second[0]), max(first[1], second[1])])
