"""The loop from coarse to fine: solve, smooth the solution's vol, and make it the next reference."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mmotvol._typing import Floats
from mmotvol.calibration import warm
from mmotvol.calibration.anchoring import choose_anchors, suspects
from mmotvol.calibration.goals import quote_goals, with_ceilings, with_guides
from mmotvol.calibration.layout import market_layout
from mmotvol.calibration.projection import Projection, project
from mmotvol.calibration.result import HISTORY_COLUMNS, Fit
from mmotvol.calibration.scales import quote_scales
from mmotvol.calibration.settings import Settings
from mmotvol.calibration.warm import Stage, Workspace
from mmotvol.kernels import get_kernels
from mmotvol.market.prepare import Market
from mmotvol.model import discretise
from mmotvol.model.chain import Chain
from mmotvol.model.discretise import Anchors
from mmotvol.model.model import Model
from mmotvol.transport.lattice import Vol
from mmotvol.transport.martingale import Progress, Solution
from mmotvol.transport.newton import resume_newton
from mmotvol.transport.penalties import RobustPenalty
from mmotvol.transport.sinkhorn import solve_sinkhorn
from mmotvol.transport.uniform import uniform_lattice

TIGHTENINGS = 3
BLURRED_CURVATURE = 8.0
"""A surface with more ``curvature`` than this gets less smoothing, in proportion."""
COARSE_LEVELS = (1 / 8, 1 / 4, 1 / 2)
"""The shares of the finest level's steps that lead up to it from a reference given by the user."""
DEFAULT_ITERATIONS = {"newton": 60, "sinkhorn": 2000}


class Calibration:
    """One fit in progress. ``on_iteration`` is given each new row of the history."""

    def __init__(
        self, market: Market, settings: Settings, on_iteration: Callable[[tuple[Any, ...]], None]
    ) -> None:
        self.market, self.settings, self.on_iteration = market, settings, on_iteration
        self.targets = market.targets
        self.scales = quote_scales(self.targets, settings.price_penalty)
        self.layout = market_layout(self.targets)
        self.history: list[tuple[Any, ...]] = []
        self.level = 0

    def run(self, previous: Fit | None = None, workspace: Workspace | None = None) -> tuple[Fit, Workspace]:
        """Fit, starting from as much of a ``previous`` fit and its ``workspace`` as still serves."""
        settings = self.settings
        goals = with_ceilings(quote_goals(self.targets, self.scales), self.targets, self.layout.stds)
        start = None
        if previous and warm.suits(previous.model.surface, goals, self.layout):
            start = (
                workspace.smooth
                if workspace
                else Projection(previous.model.surface, previous.diffusion_prices)
            )
        if workspace and (start is None or workspace.settings != settings):
            start = workspace = None
        if start:
            self.layout = dataclasses.replace(self.layout, exponent=start.surface.exponent)
        smooth = project(goals, self.layout, start)
        if settings.reference_vol is not None:
            smooth, workspace = self._refine_reference(smooth), None
        stage = (workspace and self._inherit(workspace.stage, smooth)) or self._build(
            smooth.surface.vol, smooth
        )
        solution = self._tighten(stage, self._solve(stage))
        chain = discretise.to_chain(stage.problem.lattice, stage.noise, solution)
        kept = Workspace(settings, smooth, stage)
        if self._lags(smooth, solution):
            smooth = min(
                smooth, self._follow(chain, solution, smooth), key=lambda fit: self._misfit(fit.prices)
            )

        curves, date = self.market.curves, self.market.valuation_date
        anchors = dataclasses.replace(stage.anchors, price=solution.prices)
        model = Model(
            curves, date, chain, smooth.surface, anchors, settings.martingale_penalty, stage.smoothing
        )
        history = np.array(self.history, float).reshape(-1, len(HISTORY_COLUMNS))
        fit = Fit(self.market, model, smooth.prices, history, solution.converged, self.scales)
        return fit, kept

    def _refine_reference(self, smooth: Projection) -> Projection:
        """The coarse levels, which lead from the user's reference to one that is near the quotes."""
        vol = self.settings.reference(self.market.curves)
        for fineness in COARSE_LEVELS:
            stage = self._build(vol, smooth, fineness)
            solution = self._solve(stage)
            smooth = self._follow(
                discretise.to_chain(stage.problem.lattice, stage.noise, solution), solution, smooth
            )
            vol, self.level = smooth.surface.vol, self.level + 1
        return smooth

    def _misfit(self, prices: Floats) -> float:
        beyond = np.maximum(np.abs(prices - self.targets.price) / self.scales.resolution - 1, 0)
        return float(np.log1p(100 * beyond).sum())

    def _lags(self, smooth: Projection, solution: Solution) -> bool:
        """Whether the local vol misses notably more quotes than the chain, which sees all expiries at once."""
        lagging = self.scales.missed(self.targets, smooth.prices) & self.scales.spread
        lagging |= suspects(self.scales, smooth.prices)
        return bool(np.mean(lagging & ~self.scales.missed(self.targets, solution.prices)) > 0.005)

    def _follow(self, chain: Chain, solution: Solution, smooth: Projection) -> Projection:
        goals = quote_goals(self.targets, self.scales, solution.prices)
        goals = [with_guides(goal, chain, std) for goal, std in zip(goals, self.layout.stds, strict=True)]
        return project(goals, self.layout, smooth)

    def _anchors(self, smooth: Projection, rough: bool = False) -> Anchors:
        return choose_anchors(self.targets, self.scales, smooth.prices, self.settings.tol, rough)

    def _build(self, vol: Vol, smooth: Projection, fineness: float = 1.0) -> Stage:
        settings, anchors, build = self.settings, self._anchors(smooth, fineness < 1), None
        if settings.grid == "uniform":
            build = functools.partial(
                uniform_lattice, delta=settings.grid_width, points_per_std=settings.grid_density
            )
        times = discretise.time_grid(self.layout.expiries, vol, settings.n_steps, fineness)
        # N blurs the density, so it must be narrower than the features that the quotes call for.
        smoothing = settings.smoothing / min(max(smooth.surface.curvature / BLURRED_CURVATURE, 1), 10)
        rates = discretise.noise_rates(times, vol, smoothing)
        lattice, noise = discretise.reference_lattice(times, vol, rates, anchors, build=build)
        problem = discretise.transport_problem(lattice, noise, anchors, settings.martingale_penalty)
        return Stage(smooth.surface, smoothing, noise, anchors, problem)

    def _inherit(self, old: Stage, smooth: Projection) -> Stage | None:
        lattice, anchors = warm.retimed_lattice(old, smooth.surface), self._anchors(smooth)
        if lattice is None:
            return None
        multipliers, same = warm.carry_multipliers(old, anchors)
        payoffs = old.problem.payoffs if same else None
        problem = discretise.transport_problem(
            lattice, old.noise, anchors, self.settings.martingale_penalty, payoffs
        )
        smoother = None if multipliers is None else old.smoother
        return Stage(old.reference, old.smoothing, old.noise, anchors, problem, multipliers, smoother)

    def _tighten(self, stage: Stage, solution: Solution) -> Solution:
        """Pull harder at the quotes that are left outside their spread, for as long as that helps."""
        for _ in range(TIGHTENINGS):
            outside = self.scales.missed(self.targets, solution.prices) & self.scales.spread
            if not solution.converged or not (outside & (self.scales.pull >= 1)).any():
                break
            anchors = dataclasses.replace(
                stage.anchors, tolerance=stage.anchors.tolerance / np.where(outside, 10, 1)
            )
            problem = dataclasses.replace(
                stage.problem, penalty=RobustPenalty(anchors.tolerance, anchors.force)
            )
            trial = self._solve(
                dataclasses.replace(stage, problem=problem, multipliers=solution.multipliers, smoother=None)
            )
            if not trial.converged or self._misfit(trial.prices) >= self._misfit(solution.prices):
                break
            stage.anchors, solution = anchors, trial
        return solution

    def _solve(self, stage: Stage) -> Solution:
        """Solve a stage's problem, and leave the multipliers and the Hessian in it."""
        settings, lattice = self.settings, stage.problem.lattice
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
        else:
            solution, stage.smoother = resume_newton(stage.problem, kernels, stage.smoother, **options)
        stage.multipliers = solution.multipliers
        return solution
