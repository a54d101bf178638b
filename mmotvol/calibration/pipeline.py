"""The loop from coarse to fine: solve, smooth the solution's vol, and make it the next reference."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration import warm
from mmotvol.calibration.constraints import choose_constraints, suspects
from mmotvol.calibration.result import HISTORY_COLUMNS, Fit
from mmotvol.calibration.settings import Settings
from mmotvol.calibration.slice_targets import quote_slice_targets, with_wing_priors
from mmotvol.calibration.tolerances import quote_tolerances
from mmotvol.calibration.warm import Stage, Workspace
from mmotvol.kernels import get_kernels
from mmotvol.localvol.fit import LocalVolFit, fit_local_vol
from mmotvol.localvol.layout import market_layout
from mmotvol.localvol.targets import with_calendar_bounds
from mmotvol.market.quotes.market import Market
from mmotvol.model.chain import Chain
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.model import Model
from mmotvol.model.problem import to_chain, transport_problem
from mmotvol.model.reference import reference_lattice
from mmotvol.model.time_grid import time_grid
from mmotvol.transport.lattice import Vol
from mmotvol.transport.lattice.uniform import uniform_lattice
from mmotvol.transport.martingale import Progress, Solution
from mmotvol.transport.newton.solver import resume_newton
from mmotvol.transport.penalties import RobustPenalty
from mmotvol.transport.sinkhorn.solver import solve_sinkhorn

TIGHTENINGS = 3
FEW = 0.003
"""So small a share of quotes outside their spread is held firmly at once, and not worth another solve."""
ASTRAY = 2.0
ROUGH = 8.0
"""The ``curvature`` of a surface whose features the usual N would blur."""
COARSE_LEVELS = (1 / 8, 1 / 4, 1 / 2)
"""The shares of the finest level's steps that lead up to it from a reference given by the user."""
DEFAULT_ITERATIONS = {"newton": 60, "sinkhorn": 2000}


class Calibration:
    """One fit in progress. ``on_iteration`` is given each new row of the history."""

    def __init__(
        self,
        market: Market,
        settings: Settings,
        on_iteration: Callable[[tuple[Any, ...]], None],
        previous: Fit | None = None,
        workspace: Workspace | None = None,
    ) -> None:
        """As much of a ``previous`` fit and its ``workspace`` is used as still serves."""
        self.market = market
        self.settings = settings
        self.on_iteration = on_iteration
        self.targets = market.targets
        self.level = 0
        self.history: list[tuple[Any, ...]] = []
        self.tolerances = quote_tolerances(self.targets, settings.price_penalty)
        self.layout = market_layout(self.targets, previous.model.surface.exponent if previous else None)
        self.slice_targets = with_calendar_bounds(
            quote_slice_targets(self.targets, self.tolerances), self.targets, self.layout.stds
        )
        self.start = None
        self.workspace = None
        if previous is None:
            return
        if (workspace and workspace.settings != settings) or not warm.suits(
            previous.model.surface, self.slice_targets, self.layout
        ):
            self.layout = market_layout(self.targets)
        elif workspace:
            self.start = workspace.smooth
            self.workspace = workspace
        elif settings.reference_vol is None:
            self.start = LocalVolFit(previous.model.surface, previous.diffusion_prices)

    def run(self) -> tuple[Fit, Workspace]:
        """The fit, and what a refit can use of it."""
        smooth = fit_local_vol(self.slice_targets, self.layout, self.start)
        stage = None
        if self.workspace:
            stage = warm.inherit(self.workspace, smooth.surface, self._constraints(smooth))
        elif self.settings.reference_vol is not None:
            smooth = self._refine_reference(smooth)
        stage, solution = self._tighten(*self._solve(stage or self._build(smooth.surface.vol, smooth)))
        chain = to_chain(stage.problem.lattice, stage.smoothing_variance, solution)
        kept = Workspace(self.settings, smooth, stage, solution.marginals)
        if self._lags(smooth, solution):
            closer = self._follow(chain, solution, smooth)
            smooth = min(smooth, closer, key=lambda fit: self._misfit(fit.prices))

        curves = self.market.curves
        date = self.market.valuation_date
        penalty = self.settings.martingale_penalty
        constraints = dataclasses.replace(stage.constraints, price=solution.prices)
        model = Model(curves, date, chain, smooth.surface, constraints, penalty, stage.smoothing)
        history = np.array(self.history, float).reshape(-1, len(HISTORY_COLUMNS))
        fit = Fit(
            self.market, model, smooth.prices, history, solution.converged, self.tolerances, smooth.converged
        )
        return fit, kept

    def _refine_reference(self, smooth: LocalVolFit) -> LocalVolFit:
        """The coarse levels, which lead from the user's reference to one that is near the quotes."""
        vol = self.settings.reference(self.market.curves)
        for fineness in COARSE_LEVELS:
            stage, solution = self._solve(self._build(vol, smooth, fineness))
            chain = to_chain(stage.problem.lattice, stage.smoothing_variance, solution)
            smooth = self._follow(chain, solution, smooth)
            vol = smooth.surface.vol
            self.level = self.level + 1
        return smooth

    def _misfit(self, prices: Floats) -> float:
        beyond = np.maximum(np.abs(prices - self.targets.price) / self.tolerances.tolerance - 1, 0)
        return float(np.log1p(100 * beyond).sum())

    def _lags(self, smooth: LocalVolFit, solution: Solution) -> bool:
        """Whether the local vol misses notably more quotes than the chain, which sees all expiries."""
        lagging = self.tolerances.missed(self.targets, smooth.prices) & self.tolerances.has_spread
        lagging |= suspects(self.tolerances, smooth.prices)
        return bool(np.mean(lagging & ~self.tolerances.missed(self.targets, solution.prices)) > 0.005)

    def _follow(self, chain: Chain, solution: Solution, smooth: LocalVolFit) -> LocalVolFit:
        """The local vol of a chain. Where a poor reference kept it from a quote, the smooth fit stands."""
        astray = np.abs(solution.prices - smooth.prices) > ASTRAY * self.tolerances.tolerance
        astray &= self.tolerances.missed(self.targets, solution.prices)
        slice_targets = quote_slice_targets(
            self.targets, self.tolerances, np.where(astray, smooth.prices, solution.prices)
        )
        for index, rows in enumerate(by_expiry(self.targets.maturity)):
            if not astray[rows].any():
                slice_targets[index] = with_wing_priors(slice_targets[index], chain, self.layout.stds[index])
        return fit_local_vol(slice_targets, self.layout, LocalVolFit(smooth.surface, smooth.prices))

    def _constraints(self, smooth: LocalVolFit, rough: bool = False) -> PriceConstraints:
        return choose_constraints(
            self.targets, self.tolerances, smooth.prices, self.settings.tol, rough, self.workspace is not None
        )

    def _build(self, vol: Vol, smooth: LocalVolFit, fineness: float = 1.0) -> Stage:
        settings = self.settings
        constraints = self._constraints(smooth, fineness < 1)
        build = None
        if settings.grid == "uniform":
            build = functools.partial(
                uniform_lattice, delta=settings.grid_width, points_per_std=settings.grid_density
            )
        times = time_grid(self.layout.expiries, vol, settings.n_steps, fineness)
        # N blurs the density, so it must be narrower than the features that the quotes call for. It does
        # not shrink by degrees, or every price would move with the roughness that one quote adds.
        exact = np.mean(self.tolerances.has_tolerance) < 0.5
        smoothing = settings.smoothing / (12 if smooth.surface.curvature > ROUGH else 2.5 if exact else 1)
        lattice, smoothing_variance = reference_lattice(times, vol, smoothing, constraints, build=build)
        outside = self._outside(smooth.prices)
        tightening = np.where(outside & (outside.mean() <= FEW and fineness == 1), 10.0, 1.0)
        constraints = constraints.tightened(tightening)
        problem = transport_problem(lattice, smoothing_variance, constraints, settings.martingale_penalty)
        return Stage(smooth.surface, smoothing, smoothing_variance, constraints, problem, tightening)

    def _outside(self, prices: Floats) -> Bools:
        return (
            self.tolerances.missed(self.targets, prices)
            & self.tolerances.has_spread
            & (self.tolerances.weight >= 1)
        )

    def _tighten(self, stage: Stage, solution: Solution) -> tuple[Stage, Solution]:
        """Pull harder at the quotes that are left outside their spread, for as long as that helps."""
        outside = self._outside(solution.prices)
        if (
            np.count_nonzero(outside) <= max(1.1 * stage.outside, FEW * len(outside))
            or not solution.converged
        ):
            return stage, solution
        for _ in range(TIGHTENINGS):
            factor = np.where(outside & (stage.tightening < 10**TIGHTENINGS), 10.0, 1.0)
            constraints = stage.constraints.tightened(factor)
            problem = dataclasses.replace(
                stage.problem, penalty=RobustPenalty(constraints.tolerance, constraints.multiplier_scale)
            )
            changes = {
                "constraints": constraints,
                "problem": problem,
                "tightening": stage.tightening * factor,
                "hessian": None,
            }
            tighter, trial = self._solve(dataclasses.replace(stage, **changes))  # type: ignore[arg-type]
            if not trial.converged or self._misfit(trial.prices) >= self._misfit(solution.prices):
                break
            stage = tighter
            solution = trial
            before = outside
            outside = self._outside(trial.prices)
            if outside.mean() <= FEW or outside[before].mean() > 0.8:
                break
        return dataclasses.replace(stage, outside=int(np.count_nonzero(outside))), solution

    def _solve(self, stage: Stage) -> tuple[Stage, Solution]:
        settings = self.settings
        lattice = stage.problem.lattice
        done = sum(row[0] == self.level for row in self.history)

        def record(progress: Progress) -> None:
            nonlocal done
            done += 1
            self.history.append((self.level, len(lattice.steps), done, *progress))
            self.on_iteration(self.history[-1])

        kernels = get_kernels(settings.backend, settings.device, lattice.size)
        max_iter = settings.max_iter or DEFAULT_ITERATIONS[settings.solver]
        options: dict[str, Any] = {"start": stage.multipliers, "max_iter": max_iter, "callback": record}
        if settings.solver == "sinkhorn":
            solution = solve_sinkhorn(stage.problem, kernels, **options)
            hessian = None
        else:
            solution, hessian = resume_newton(stage.problem, kernels, stage.hessian, **options)
        return dataclasses.replace(stage, multipliers=solution.multipliers, hessian=hessian), solution
