"""The loop from coarse to fine: solve, smooth the solution's vol, and make it the next reference."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mmotvol._typing import Bools, Floats
from mmotvol.calibration.goals import quote_goals, with_ceilings, with_guides
from mmotvol.calibration.layout import market_layout
from mmotvol.calibration.projection import Projection, project
from mmotvol.calibration.result import HISTORY_COLUMNS, Fit
from mmotvol.calibration.scales import quote_scales
from mmotvol.calibration.settings import Settings
from mmotvol.kernels import get_kernels
from mmotvol.market.prepare import Market
from mmotvol.model import discretise
from mmotvol.model.chain import Chain
from mmotvol.model.discretise import Anchors
from mmotvol.model.model import Model
from mmotvol.transport.lattice import Vol
from mmotvol.transport.martingale import MartingaleProblem, Progress, Solution
from mmotvol.transport.newton import solve_newton
from mmotvol.transport.penalties import RobustPenalty

INNER_SPREAD = 0.85
"""The chain aims at the smooth fit's price, but no further from the mid than this share of the half-spread."""
SUSPECT = 50.0
TIGHTENINGS = 3
BLURRED_CURVATURE = 8.0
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
        self.level, self.smoothing = -1, settings.smoothing

    def run(self, previous: Fit | None = None) -> Fit:
        """Fit, from the surface of a ``previous`` fit if its expiries are like ours."""
        settings = self.settings
        goals = with_ceilings(quote_goals(self.targets, self.scales), self.targets, self.layout.stds)
        smooth = project(goals, self.layout)
        if settings.reference_vol is not None:
            vol = settings.reference(self.market.curves)
            for fineness in COARSE_LEVELS:
                chain, _, solution = self._solve_level(vol, smooth, fineness)
                smooth = self._follow(chain, solution, smooth)
                vol = smooth.surface.vol
        chain, anchors, solution = self._solve_level(smooth.surface.vol, smooth, 1.0)
        if self._lags(smooth, solution):
            closer = self._follow(chain, solution, smooth)
            smooth = min(smooth, closer, key=lambda projection: self._misfit(projection.prices))
        model = Model(
            self.market.curves,
            self.market.valuation_date,
            chain,
            smooth.surface,
            dataclasses.replace(anchors, price=solution.prices),
            settings.martingale_penalty,
            self.smoothing,
        )
        history = np.array(self.history, float).reshape(-1, len(HISTORY_COLUMNS))
        return Fit(
            self.market,
            model,
            smooth.prices,
            solution.multipliers,
            history,
            solution.converged,
            settings.price_penalty,
        )

    def _misfit(self, prices: Floats) -> float:
        return float(
            np.log1p((np.abs(prices - self.targets.price) / self.scales.resolution - 1).clip(0) * 100).sum()
        )

    def _lags(self, smooth: Projection, solution: Solution) -> bool:
        """Whether the local vol misses notably more quotes than the chain, which sees all expiries at once."""
        lagging = self.scales.missed(self.targets, smooth.prices) & self.scales.spread
        lagging |= self._suspect(smooth)
        return bool(np.mean(lagging & ~self.scales.missed(self.targets, solution.prices)) > 0.005)

    def _suspect(self, smooth: Projection) -> Bools:
        """The quotes without a spread that are far from the smooth fit."""
        distance = np.abs(smooth.prices - self.scales.aim) / self.scales.resolution
        return ~self.scales.banded & (distance > SUSPECT)

    def _follow(self, chain: Chain, solution: Solution, smooth: Projection) -> Projection:
        goals = quote_goals(self.targets, self.scales, solution.prices)
        goals = [with_guides(goal, chain, std) for goal, std in zip(goals, self.layout.stds, strict=True)]
        return project(goals, self.layout, smooth.surface)

    def _anchors(self, smooth: Projection, fineness: float) -> Anchors:
        """Chasing mids would only roughen the chain, so it aims at the smooth fit wherever that is inside."""
        targets, scales = self.targets, self.scales
        slack = np.maximum(1 / scales.pull - 1, 0) * 0.02
        reach = scales.resolution * np.where(scales.banded, INNER_SPREAD + slack, slack)
        aims = np.clip(smooth.prices, np.where(targets.lower > 0, scales.aim - reach, 0), scales.aim + reach)
        room = np.where(
            targets.lower > 0, scales.resolution - np.abs(aims - scales.aim), targets.upper - aims
        )
        room = np.maximum(room, (1 - INNER_SPREAD) * scales.resolution)
        tolerance = np.where(scales.banded, 0.2 * room, 0.005 * scales.resolution) / scales.pull
        precision = self.settings.tol * np.where(scales.banded, 10 * room, scales.resolution)
        if fineness < 1:
            tolerance, precision = np.maximum(tolerance, 0.1 * scales.resolution), 0.3 * scales.resolution
        # A quote far from any smooth fit is a likely outlier, and must not drag its neighbours along.
        force = scales.force * np.where(self._suspect(smooth), 0.01, 1.0)
        return Anchors(targets.maturity, targets.log_moneyness, aims, tolerance, force, precision)

    def _solve_level(self, vol: Vol, smooth: Projection, fineness: float) -> tuple[Chain, Anchors, Solution]:
        settings, anchors = self.settings, self._anchors(smooth, fineness)
        self.level += 1
        times = discretise.time_grid(self.layout.expiries, vol, settings.n_steps, fineness)
        # N blurs the density, so it must be narrower than the features that the quotes call for.
        self.smoothing = settings.smoothing / min(max(smooth.surface.curvature / BLURRED_CURVATURE, 1), 10)
        rates = discretise.noise_rates(times, vol, self.smoothing)
        lattice, noise = discretise.reference_lattice(times, vol, rates, anchors, build=self._builder())
        problem = discretise.transport_problem(lattice, noise, anchors, settings.martingale_penalty)
        solution = self._solve(problem, None)
        for _ in range(TIGHTENINGS if fineness == 1 else 0):
            outside = self.scales.missed(self.targets, solution.prices) & self.scales.spread
            if not solution.converged or not (outside & (self.scales.pull >= 1)).any():
                break
            tighter = dataclasses.replace(anchors, tolerance=anchors.tolerance / np.where(outside, 10, 1))
            problem = dataclasses.replace(problem, penalty=RobustPenalty(tighter.tolerance, tighter.force))
            trial = self._solve(problem, solution.multipliers)
            if not trial.converged or self._misfit(trial.prices) >= self._misfit(solution.prices):
                break
            anchors, solution = tighter, trial
        return discretise.to_chain(lattice, noise, solution), anchors, solution

    def _builder(self) -> Callable[..., Any] | None:
        if self.settings.grid == "adaptive":
            return None
        from mmotvol.transport.uniform import uniform_lattice

        return functools.partial(
            uniform_lattice, delta=self.settings.grid_width, points_per_std=self.settings.grid_density
        )

    def _solve(self, problem: MartingaleProblem, start: Floats | None) -> Solution:
        settings, steps = self.settings, len(problem.lattice.steps)
        done = sum(row[0] == self.level for row in self.history)

        def record(progress: Progress) -> None:
            nonlocal done
            done += 1
            self.history.append((self.level, steps, done, *progress))
            self.on_iteration(self.history[-1])

        solve: Callable[..., Solution] = solve_newton
        if settings.solver == "sinkhorn":
            from mmotvol.transport.sinkhorn import solve_sinkhorn as solve
        kernels = get_kernels(settings.backend, settings.device, problem.lattice.size)
        max_iter = settings.max_iter or DEFAULT_ITERATIONS[settings.solver]
        return solve(problem, kernels, start=start, max_iter=max_iter, callback=record)
