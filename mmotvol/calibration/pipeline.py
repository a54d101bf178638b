"""The steps of a fit: fit a local vol, solve for the chain nearest to it, and mend what either misses."""

import dataclasses
from collections.abc import Callable

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration import warm
from mmotvol.calibration.constraints import choose_constraints, likely_outliers
from mmotvol.calibration.history import History, HistoryRow
from mmotvol.calibration.result import Fit
from mmotvol.calibration.settings import Settings
from mmotvol.calibration.slice_targets import quote_slice_targets, with_wing_priors
from mmotvol.calibration.tolerances import Tolerances, quote_tolerances
from mmotvol.calibration.warm import Stage, Workspace
from mmotvol.kernels import explaining_a_full_card, get_kernels
from mmotvol.localvol.fit import LocalVolFit, fit_local_vol
from mmotvol.localvol.layout import market_layout
from mmotvol.localvol.surface import Surface
from mmotvol.localvol.targets import with_calendar_bounds
from mmotvol.market.quotes.market import Market
from mmotvol.model.chain import Chain
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.model import Model
from mmotvol.model.problem import to_chain, transport_problem
from mmotvol.model.reference import Reference, is_faint
from mmotvol.model.time_grid import required_times, time_grid
from mmotvol.transport.descent import Method, Solution, solve
from mmotvol.transport.lattice import Lattice, Vol
from mmotvol.transport.lattice.uniform import uniform_lattice
from mmotvol.transport.martingale import progress
from mmotvol.transport.newton.directions import MAX_NEWTON_STEPS, Newton
from mmotvol.transport.problem import Point
from mmotvol.transport.sinkhorn.prices import Forward
from mmotvol.transport.sinkhorn.sweep import MAX_SWEEPS, Sinkhorn

COARSE_REFINEMENTS = (1 / 8, 1 / 4, 1 / 2)
"""Shares of the steps, on the way from a user's reference. Together they have fewer than the finest."""

TIGHTENINGS = 3
"""Each costs a solve, and a quote that resists a thousandfold tightening is likely to be in arbitrage."""
TIGHTENING_FACTOR = 10.0
"""A smaller one would need more solves, and a larger one would start each further from its optimum."""
FEW_OUTSIDE = 0.003
"""So small a share of quotes outside their spread is not worth another solve."""
TIGHTENED_AT_ONCE = 0.01
"""If the local vol misses no larger a share, those are tightened before the first solve. More are likely to
contradict each other, and a chain that is pulled at all of them meets fewer."""
OUTSIDE_GROWTH = 1.1
"""A refit tightens only if the quotes outside have grown by this factor, or each would retry the hopeless."""
STUCK_SHARE = 0.8
"""If a tightening leaves more than this share of as many quotes outside, another is unlikely to pay."""
MISFIT_STEEPNESS = 100
"""A miss counts log(1 + this * tolerances outside). So even a near one counts, and no outlier dominates."""

LAGGING_SHARE = 0.005
"""Of the quotes. If the chain alone meets no more than these, a second local-vol fit is not worth it."""
UNREACHED_TOLERANCES = 2.0
"""A whole spread. A chain that misses a quote, this far from the local vol, was stopped by its reference."""

ROUGH_CURVATURE = 8.0
"""A log vol with this ``Surface.curvature`` bends by 1 within half a std: features that N would blur."""
ROUGH_SMOOTHING_DIVISOR = 12.0
"""Makes N about 3.5 times narrower. The narrower it is, the more the nodes show as ripples in the density."""
EXACT_SMOOTHING_DIVISOR = 2.5
"""Makes N about 1.6 times narrower. Exact quotes leave no room for blur, but a narrower N needs nodes."""
SPARSE_START = 300_000
"""A faint N needs many nodes between expiries, though only for a smooth density. With more transitions than
this, Newton first solves without them, and then needs only a step or two."""
SPARSE_LOOSENESS = 10.0
"""That solve leaves errors this many times larger: the finer nodes move the prices by more in any case."""
TOLERANT_MAJORITY = 0.5
"""With fewer quotes that have a tolerance, a market counts as exact. A few odd quotes do not decide."""


def smoothing_share(requested: float, surface: Surface, tolerances: Tolerances) -> float:
    """The share of the at-the-money variance that the smoothing factor N carries.

    N blurs the density, so it must be narrower than the features that the quotes call for. It does not
    shrink by degrees, or every price would move with the roughness that one quote adds.
    """
    if surface.curvature > ROUGH_CURVATURE:
        divisor = ROUGH_SMOOTHING_DIVISOR
    elif np.mean(tolerances.has_tolerance) < TOLERANT_MAJORITY:
        divisor = EXACT_SMOOTHING_DIVISOR
    else:
        divisor = 1.0
    return requested / divisor


class Calibration:
    """One fit in progress. ``on_iteration`` is given each new row of the history.

    All its times are variance times. As much of a ``previous`` fit and its ``workspace`` is used as still
    serves. A ``guess`` is a local vol that was just fitted to nearly the same quotes.
    """

    def __init__(
        self,
        market: Market,
        settings: Settings,
        on_iteration: Callable[[HistoryRow], None] | None = None,
        previous: Fit | None = None,
        workspace: Workspace | None = None,
        guess: LocalVolFit | None = None,
    ) -> None:
        self.market = market
        self.targets = market.clocked_targets
        self.settings = settings
        self.history = History(on_iteration)

        self.tolerances = quote_tolerances(market.targets, settings.price_penalty, self.targets.maturity)
        exponent = previous.model.surface.exponent if previous else None
        self.layout = market_layout(self.targets, exponent)
        at_quotes = quote_slice_targets(self.targets, self.tolerances)
        self.slice_targets = with_calendar_bounds(at_quotes, self.targets, self.layout.stds)

        self.start: LocalVolFit | None = None
        self.workspace: Workspace | None = None
        if previous is not None:
            self._start_from(previous, workspace)
        if guess is not None and warm.suits(guess.surface, self.slice_targets, self.layout):
            self.layout = dataclasses.replace(self.layout, exponent=guess.surface.exponent)
            self.start = dataclasses.replace(guess, tangents=())

    def _start_from(self, previous: Fit, workspace: Workspace | None) -> None:
        """Take over the workspace, or only the surface of a fit that has none, or nothing."""
        settings_changed = workspace is not None and workspace.settings != self.settings
        if settings_changed or not warm.suits(previous.model.surface, self.slice_targets, self.layout):
            self.layout = market_layout(self.targets)  # Not even the previous exponent is kept.
        elif workspace is not None:
            self.start = workspace.local_vol
            self.workspace = workspace
        elif self.settings.reference_vol is None:
            self.start = LocalVolFit(previous.model.surface, previous.diffusion_prices)

    def local_vol(self) -> LocalVolFit:
        """The one that is fitted to the quotes."""
        return fit_local_vol(self.slice_targets, self.layout, self.start)

    @explaining_a_full_card()
    def run(self) -> tuple[Fit, Workspace]:
        """The fit, and what a refit can use of it."""
        local_vol = self.local_vol()
        if self.workspace is None and self.settings.reference_vol is not None:
            local_vol = self._refine_reference(local_vol)

        stage, solution, chain = self._finest_chain(local_vol)
        workspace = Workspace(self.settings, local_vol, stage, solution.marginals)

        if self._lags(local_vol, solution):
            refitted = self._refit_to_chain(chain, solution, local_vol)
            if self._misfit(refitted.prices) < self._misfit(local_vol.prices):
                local_vol = refitted
        return self._result(local_vol, stage, solution, chain), workspace

    @explaining_a_full_card()
    def run_from(self, local_vol: LocalVolFit) -> Fit:
        """The fit with a local vol that is known already, and stays as it is."""
        return self._result(local_vol, *self._finest_chain(local_vol))

    def continue_history(self, fit: Fit) -> None:
        """Count the iterations on from those of a fit to nearly the same quotes."""
        self.history.rows = list(map(HistoryRow._make, fit.history_table.itertuples(index=False)))
        self.history.refinement = max((row.level for row in self.history.rows), default=0)

    def _finest_chain(self, local_vol: LocalVolFit) -> tuple[Stage, Solution, Chain]:
        stage, solution = self._tighten(*self._solve(self._finest_stage(local_vol)))
        return stage, solution, to_chain(stage.lattice, stage.smoothing_variance, solution)

    def _refine_reference(self, local_vol: LocalVolFit) -> LocalVolFit:
        """The coarse refinements, which lead from the user's reference to one that is near the quotes."""
        vol = self.settings.reference(self.market.curves, self.market.clock)
        for fineness in COARSE_REFINEMENTS:
            stage, solution = self._solve(self._build(vol, local_vol, fineness))
            chain = to_chain(stage.lattice, stage.smoothing_variance, solution)
            local_vol = self._refit_to_chain(chain, solution, local_vol)
            vol = local_vol.surface.vol
            self.history.refinement += 1
        return local_vol

    def _finest_stage(self, local_vol: LocalVolFit) -> Stage:
        """The workspace's stage if its lattice still serves, else a new one."""
        # A lattice that is stretched to new expiries would not keep its times on the events' edges.
        if self.workspace is not None and not len(self.market.clock.event_edges):
            inherited = warm.inherit(self.workspace, local_vol.surface, self._constraints(local_vol))
            if inherited is not None:
                return inherited
        stage = self._build(local_vol.surface.vol, local_vol)
        is_dense = is_faint(stage.smoothing) and stage.lattice.size > SPARSE_START
        if is_dense and (self.settings.solver, self.settings.grid) == ("newton", "adaptive"):
            sparse = self._build(local_vol.surface.vol, local_vol, is_sparse=True)
            loose = dataclasses.replace(sparse.problem, precision=SPARSE_LOOSENESS * sparse.problem.precision)
            sparse, _ = self._solve(dataclasses.replace(sparse, problem=loose))
            stage = dataclasses.replace(stage, multipliers=sparse.multipliers, hessian=sparse.hessian)
        return stage

    def _build(
        self, vol: Vol, local_vol: LocalVolFit, fineness: float = 1.0, is_sparse: bool = False
    ) -> Stage:
        """The problem on a new lattice for the reference ``vol``, with a share ``fineness`` of the steps."""
        settings = self.settings
        coarse = fineness < 1
        constraints = self._constraints(local_vol, coarse)
        times = time_grid(
            required_times(self.layout.expiries, self.market.clock), vol, settings.n_steps, fineness
        )
        smoothing = smoothing_share(settings.smoothing, local_vol.surface, self.tolerances)
        reference = Reference(times, vol, smoothing, constraints)
        smoothing_variance = reference.smoothing_variance
        lattice = self._uniform(reference) if settings.grid == "uniform" else reference.lattice(is_sparse)

        outside = self._outside(local_vol.prices)
        tighten_at_once = not coarse and outside.mean() <= TIGHTENED_AT_ONCE
        tightening = np.where(outside & tighten_at_once, TIGHTENING_FACTOR, 1.0)
        constraints = constraints.tightened(tightening)
        kernels = get_kernels(settings.backend, settings.device)
        return Stage(
            reference=local_vol.surface,
            smoothing=smoothing,
            smoothing_variance=smoothing_variance,
            constraints=constraints,
            lattice=lattice,
            problem=transport_problem(
                lattice, smoothing_variance, constraints, settings.martingale_penalty, kernels
            ),
            tightening=tightening,
        )

    def _constraints(self, local_vol: LocalVolFit, coarse: bool = False) -> PriceConstraints:
        return choose_constraints(
            self.targets,
            self.tolerances,
            local_vol.prices,
            tol=self.settings.tol,
            coarse=coarse,
            warm=self.workspace is not None,
        )

    def _uniform(self, reference: Reference) -> Lattice:
        """The paper's even grid."""
        return uniform_lattice(
            reference.times,
            reference.chain_vol,
            cover=reference.cover,
            delta=self.settings.grid_width,
            points_per_std=self.settings.grid_density,
        )

    def _solve(self, stage: Stage) -> tuple[Stage, Solution]:
        """Solve from the stage's multipliers, and keep the new ones in it."""
        settings = self.settings
        newton = Newton(stage.hessian)
        method: Method = newton
        max_iter = MAX_NEWTON_STEPS
        if settings.solver == "sinkhorn":
            method = Sinkhorn(stage.problem, Forward(exponential=True, weight=settings.martingale_penalty))
            max_iter = MAX_SWEEPS
        max_iter = settings.max_iter or max_iter
        solution = solve(
            stage.problem, method, max_iter=max_iter, start=stage.multipliers, callback=self._record
        )
        return dataclasses.replace(stage, multipliers=solution.multipliers, hessian=newton.hessian), solution

    def _record(self, point: Point, previous: Point) -> None:
        self.history.add(len(point.tilts), progress(point, previous, self.settings.martingale_penalty))

    def _tighten(self, stage: Stage, solution: Solution) -> tuple[Stage, Solution]:
        """Tighten the quotes that are left outside their spread, for as long as that helps."""
        outside = self._outside(solution.prices)
        accepted = max(OUTSIDE_GROWTH * stage.n_outside, FEW_OUTSIDE * len(outside))
        if np.count_nonzero(outside) <= accepted or not solution.converged:
            return stage, solution

        for _ in range(TIGHTENINGS):
            # Tightening carries over to refits, so it needs a cap of its own.
            below_cap = stage.tightening < TIGHTENING_FACTOR**TIGHTENINGS
            factors = np.where(outside & below_cap, TIGHTENING_FACTOR, 1.0)
            trial_stage, trial = self._solve(stage.tightened(factors))
            if not trial.converged or self._misfit(trial.prices) >= self._misfit(solution.prices):
                break
            stage = trial_stage
            solution = trial
            n_outside = np.count_nonzero(outside)
            outside = self._outside(solution.prices)
            if outside.mean() <= FEW_OUTSIDE or np.count_nonzero(outside) > STUCK_SHARE * n_outside:
                break
        return dataclasses.replace(stage, n_outside=int(np.count_nonzero(outside))), solution

    def _outside(self, prices: Floats) -> Bools:
        """The quotes whose spread these prices miss, save those that a weight below 1 lets go."""
        missed = self.tolerances.missed(self.targets, prices)
        return missed & self.tolerances.has_spread & (self.tolerances.weight >= 1)

    def _misfit(self, prices: Floats) -> float:
        """A score by which to choose between two sets of prices: 0 if they meet every quote."""
        distance = np.abs(prices - self.targets.price) / self.tolerances.tolerance
        beyond = np.maximum(distance - 1, 0)
        return float(np.log1p(MISFIT_STEEPNESS * beyond).sum())

    def _lags(self, local_vol: LocalVolFit, solution: Solution) -> bool:
        """Whether the local vol misses notably more quotes than the chain, which sees all expiries."""
        tolerances = self.tolerances
        local_vol_misses = tolerances.missed(self.targets, local_vol.prices) & tolerances.has_spread
        local_vol_misses |= likely_outliers(tolerances, local_vol.prices)
        chain_meets = ~tolerances.missed(self.targets, solution.prices)
        return bool(np.mean(local_vol_misses & chain_meets) > LAGGING_SHARE)

    def _refit_to_chain(self, chain: Chain, solution: Solution, local_vol: LocalVolFit) -> LocalVolFit:
        """The local vol of a chain. Where a poor reference kept it from a quote, ``local_vol`` stands in."""
        tolerances = self.tolerances
        is_far = np.abs(solution.prices - local_vol.prices) > UNREACHED_TOLERANCES * tolerances.tolerance
        unreached = is_far & tolerances.missed(self.targets, solution.prices)
        prices = np.where(unreached, local_vol.prices, solution.prices)
        slice_targets = quote_slice_targets(self.targets, tolerances, prices)
        for index, rows in enumerate(by_expiry(self.targets.maturity)):
            if not unreached[rows].any():
                slice_targets[index] = with_wing_priors(slice_targets[index], chain, self.layout.stds[index])
        start = LocalVolFit(local_vol.surface, local_vol.prices)
        return fit_local_vol(slice_targets, self.layout, start)

    def _result(self, local_vol: LocalVolFit, stage: Stage, solution: Solution, chain: Chain) -> Fit:
        model = Model(
            curves=self.market.curves,
            valuation_date=self.market.valuation_date,
            chain=chain,
            surface=local_vol.surface,
            constraints=dataclasses.replace(stage.constraints, price=solution.prices),
            martingale_penalty=self.settings.martingale_penalty,
            smoothing=stage.smoothing,
            clock=self.market.clock,
            has_fine_paths=True,
        )
        return Fit(
            market=self.market,
            model=model,
            diffusion_prices=local_vol.prices,
            history=self.history.as_array(),
            converged=solution.converged,
            tolerances=self.tolerances,
            local_vol_converged=local_vol.converged,
        )
