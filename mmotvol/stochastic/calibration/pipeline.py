"""The steps of a stochastic-local fit: the leverage, the reference that follows it, and the transport."""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from mmotvol._base.times import by_expiry, grid_index
from mmotvol._base.typing import Bools, Floats
from mmotvol._native.threads import parallel_map
from mmotvol.calibration.constraints import spaced_strikes
from mmotvol.calibration.history import History, HistoryRow
from mmotvol.calibration.pipeline import Calibration
from mmotvol.calibration.result import Fit
from mmotvol.calibration.settings import Settings
from mmotvol.kernels import Array, Tilt, explaining_a_full_card, get_kernels
from mmotvol.localvol.fit import LocalVolFit
from mmotvol.model.chain import Mixture, prices_under
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.problem import held_to, option_payoffs, solved_problem
from mmotvol.model.reference import smoothing_rates
from mmotvol.model.time_grid import required_times
from mmotvol.stochastic.calibration.shaping import shaped_by_factor
from mmotvol.stochastic.calibration.shortfalls import (
    allowed_outside,
    chain_shortfalls,
    leverage_shortfalls,
    newly_missed,
)
from mmotvol.stochastic.chain.chain import make_chain
from mmotvol.stochastic.chain.lattice import reference_steps
from mmotvol.stochastic.chain.time_grid import stochastic_times
from mmotvol.stochastic.diffusion.fit import fit_mean_ratios
from mmotvol.stochastic.diffusion.leverage import MeanRatios, MixedFactor
from mmotvol.stochastic.diffusion.model import LeveragedModel, with_leverage
from mmotvol.stochastic.model import StochasticModel
from mmotvol.stochastic.result import StochasticFit
from mmotvol.transport.descent import solve
from mmotvol.transport.lbfgs import Lbfgs
from mmotvol.transport.martingale import progress
from mmotvol.transport.problem import Point, Problem

SMOOTHING_RANGE = (0.004, 0.01)
"""N's share of the variance is the local vol's, held within this. The layers hide each other's nodes, so
little is needed, and N is a part of the variance that the factor does not move."""

HELD_STRIKES = 20
"""At first, at each expiry. The reference is near the local vol, so the errors between them are smooth."""
ROUNDS = 4
"""The most solves. Each later one also holds the quotes that the last left outside."""
TIGHTENING_FACTOR = 3.0
"""It holds those so much more closely."""
DEFAULT_ITERATIONS = 80
"""Of all rounds together. A typical factor needs about ten, and one at the edge of what can fit forty."""
KEPT_ITERATES = 12
"""A later round learns its curvature from so many, which cover a typical solve. More would cost memory."""
FIRST_STEP = 0.45
"""Of the step that the Hessian of the chain in x alone suggests. A state of low variance feels a payoff's
bends more than the average one."""

LEAST_ROOM = 0.15
"""A price's room is its distance from the bid or the ask, but at least this share of its tolerance."""
PENALTY_ROOM = 0.2
"""The penalty's tolerance, as a share of that room."""
TOLERANT_PRECISION = 0.5
"""How near to optimal a solve comes, as a share of the room. With the last, a price stays inside."""
EXACT_PRECISION = 0.1
"""That share at an exact quote, whose room is a basis point of vol."""


class _Round(NamedTuple):
    """One solve, with its ``multipliers`` at all the quotes."""

    multipliers: Floats
    tilts: Sequence[Tilt]
    values: list[Array]
    marginals: tuple[Floats, ...]
    is_outside: Bools
    converged: bool


def _shaped_fit(
    local: Fit, factor: MixedFactor, settings: Settings, mean_ratios: MeanRatios, laws: list[Floats]
) -> Fit | None:
    """The local vol's fit to the same quotes, shaped by the factor where they leave it free, if at all."""
    targets = local.market.targets
    strikes = [targets.log_moneyness[rows] for rows in by_expiry(targets.maturity)]
    if (shaped := shaped_by_factor(local.model.surface, factor, strikes, mean_ratios, laws)) is None:
        return None
    local_vol = LocalVolFit(*shaped, converged=bool(local.local_vol_converged))
    return Calibration(local.market, settings).run_from(local_vol)


class StochasticCalibration:
    """One fit in progress, to the prices of a ``local`` fit's chain. All its times are variance times.

    Unless that fit ``is_shaped`` already, the factor first shapes it.
    """

    @explaining_a_full_card()
    def __init__(
        self,
        local: Fit,
        factor: MixedFactor,
        settings: Settings,
        max_iter: int | None,
        on_iteration: Callable[[HistoryRow], None] | None = None,
        is_shaped: bool = False,
    ) -> None:
        mean_ratios, laws = fit_mean_ratios(local.model.surface, factor.process)
        if not is_shaped and (shaped := _shaped_fit(local, factor, settings, mean_ratios, laws)):
            local = shaped
            mean_ratios, laws = fit_mean_ratios(local.model.surface, factor.process)
        self.local = local
        self.max_iter = int(max_iter or DEFAULT_ITERATIONS)
        self.history = History(on_iteration)
        self.constraints = _constraints(local)
        self.iterates: deque[tuple[Floats, dict[int, Array]]] = deque(maxlen=KEPT_ITERATES)

        model = local.model
        surface = model.surface
        expiries = np.unique(self.constraints.maturity)
        self.times = stochastic_times(required_times(expiries, model.clock), surface.vol, settings.n_steps)
        self.time_of_quote = grid_index(self.times, self.constraints.maturity)
        self.smoothing = float(np.clip(model.smoothing, *SMOOTHING_RANGE))
        rates = smoothing_rates(self.times, surface.vol, self.smoothing).rates
        self.smoothing_variance = np.append(0.0, np.cumsum(rates * np.diff(self.times)))

        self.diffusion_laws = [laws[index] for index in grid_index(surface.expiries, expiries)]
        self.diffusion = with_leverage(model, factor, mean_ratios)
        self.kernels = get_kernels(settings.backend, settings.device)
        self.built = list(reference_steps(self.diffusion, self.times, rates))
        self.nodes = [np.zeros(1), *(each.rows.target for each in self.built)]
        self.moves = [self.kernels.martingale_move(each.rows, overwrite=True) for each in self.built]

    @explaining_a_full_card()
    def run(self) -> tuple[StochasticFit, list[Warning]]:
        """The fit, and where it falls short of the local vol's. Rounds go on while they bring some inside."""
        is_held = self._first_held()
        best = self._round(self.constraints, is_held)
        constraints = self.constraints
        for _ in range(ROUNDS - 1):
            if not best.converged or best.is_outside.sum() <= allowed_outside(self.local):
                break
            constraints = self._tightened(constraints, best.is_outside)
            is_held = is_held | best.is_outside
            trial = self._round(constraints, is_held, best)
            if not trial.converged or trial.is_outside.sum() > best.is_outside.sum():
                break
            best = trial
        result = self._result(best)
        of_chain = chain_shortfalls(int(best.is_outside.sum()), self.local)
        return result, [*of_chain, *leverage_shortfalls(result, self.local)]

    def _tightened(self, constraints: PriceConstraints, is_outside: Bools) -> PriceConstraints:
        """These prices are held more closely, and far enough from the bid and the ask to stay inside."""
        factors = np.where(is_outside, TIGHTENING_FACTOR, 1.0)
        mids = self.local.market.targets.price
        reach = (1 - LEAST_ROOM / TIGHTENING_FACTOR) * self.local.tolerances.tolerance
        prices = np.where(is_outside, constraints.price.clip(mids - reach, mids + reach), constraints.price)
        return dataclasses.replace(
            constraints.tightened(factors), price=prices, precision=constraints.precision / factors
        )

    def _round(self, constraints: PriceConstraints, is_held: Bools, last: _Round | None = None) -> _Round:
        """One solve, from where the ``last`` ended."""
        held = constraints[is_held]
        payoffs = option_payoffs(self.times, self.nodes, self.smoothing_variance, held)
        problem = held_to(held, self.kernels, self.nodes, self.moves, np.diff(self.times).tolist(), payoffs)
        start = None
        if last is not None:
            # The same multipliers give the same chain, whose transitions are still in place.
            duals = last.multipliers[is_held]
            start = Point(problem, duals, problem.requirement.conjugate(duals), last.tilts, last.values)

        def record(point: Point, previous: Point) -> None:
            self.history.add(len(self.built), progress(point, previous))
            laws = {k: previous.up.marginals[k] for k in payoffs}
            self.iterates.append((_at_all_quotes(previous.multipliers, is_held), laws))

        max_iter = self.max_iter - len(self.history.rows)
        solution = solve(
            problem, self._lbfgs(problem, is_held, held), max_iter=max_iter, start=start, callback=record
        )
        self.history.refinement += 1
        point = solution.point
        multipliers = _at_all_quotes(point.multipliers, is_held)
        is_outside = newly_missed(self.local, self._prices(solution.marginals))
        return _Round(
            multipliers, point.tilts, point.values, solution.marginals, is_outside, solution.converged
        )

    def _lbfgs(self, problem: Problem, is_held: Bools, held: PriceConstraints) -> Lbfgs:
        """Preconditioned by the Hessian of the chain in x alone.

        The laws of earlier rounds' iterates give this problem's gradients there, with no pass.
        """
        _, hessian = solved_problem(self.local.model.chain, held)
        method = Lbfgs(hessian, FIRST_STEP)
        if self.iterates:
            xp = self.kernels.xp
            all_multipliers, all_laws = zip(*self.iterates, strict=True)
            sums = [
                xp.stack([laws[k] for laws in all_laws]) @ payoffs.T
                for k, payoffs in problem.device_payoffs.items()
            ]
            all_prices = self.kernels.to_numpy(xp.concatenate(sums, axis=1))
            for duals, prices in zip(np.array(all_multipliers)[:, is_held], all_prices, strict=True):
                method.learn(duals, problem.requirement.residual(duals, prices))
        return method

    def _first_held(self) -> Bools:
        k = self.constraints.log_moneyness
        stds = self.local.market.targets.std
        expiries = by_expiry(self.time_of_quote)
        return np.concatenate([spaced_strikes(k[rows], stds[rows].min(), HELD_STRIKES) for rows in expiries])

    def _prices(self, marginals: Sequence[Floats]) -> Floats:
        """The chain's, at all the quotes."""

        def at_expiry(rows: slice) -> Floats:
            k = self.time_of_quote[rows.start]
            law = Mixture(self.nodes[k], marginals[k], self.smoothing_variance[k]).in_order()
            return prices_under(law, self.constraints.log_moneyness[rows])

        return np.concatenate(parallel_map(at_expiry, by_expiry(self.time_of_quote)))

    def _diffusion_prices(self) -> Floats:
        """Read between the mesh's nodes by a spline through the prices at them."""
        levels = np.exp(self.diffusion.mean_ratios.x)
        prices = []
        for law, rows in zip(self.diffusion_laws, by_expiry(self.time_of_quote), strict=True):
            strikes = np.exp(self.constraints.log_moneyness[rows])
            puts = levels * np.cumsum(law) - np.cumsum(law * levels)
            calls = np.cumsum((law * levels)[::-1])[::-1] - levels * np.cumsum(law[::-1])[::-1]
            both = CubicSpline(levels, np.c_[puts, calls])(strikes.clip(levels[0], levels[-1]))
            prices.append(np.where(strikes < 1, *both.T).clip(min=0.0))
        return np.concatenate(prices)

    def _result(self, best: _Round) -> StochasticFit:
        process = self.diffusion.factor.process
        values = list(map(self.kernels.to_numpy, best.values[1:]))
        chain = make_chain(process, self.times, self.smoothing_variance, self.built, values, best.marginals)
        fields = dataclasses.fields(LeveragedModel)
        model = StochasticModel(
            **{field.name: getattr(self.diffusion, field.name) for field in fields},
            chain=chain,
            constraints=self.constraints,
            smoothing=self.smoothing,
            marginal=self.local.model,
        )
        return StochasticFit(
            market=self.local.market,
            model=model,
            diffusion_prices=self._diffusion_prices(),
            history=self.history.as_array(),
            converged=best.converged and self.local.converged,
            tolerances=self.local.tolerances,
            local_vol_converged=self.local.local_vol_converged,
        )


def _at_all_quotes(multipliers: Floats, is_held: Bools) -> Floats:
    at_all = np.zeros(len(is_held))
    at_all[is_held] = multipliers
    return at_all


def _constraints(local: Fit) -> PriceConstraints:
    """The local chain's prices, which are free of arbitrage. One that misses its quote has that for room."""
    own = local.model.constraints
    tolerances = local.tolerances
    targets = local.market.targets
    to_edge = np.abs(tolerances.tolerance - np.abs(own.price - targets.price))
    room = np.maximum(to_edge, LEAST_ROOM * tolerances.tolerance)
    return dataclasses.replace(
        own,
        tolerance=PENALTY_ROOM * room / np.minimum(tolerances.weight, 1.0),
        multiplier_scale=own.maturity / targets.std,
        precision=room * np.where(tolerances.has_tolerance, TOLERANT_PRECISION, EXACT_PRECISION),
    )
