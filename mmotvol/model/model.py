"""A calibrated model, which answers at any time: on its grid, between grid times and beyond them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from mmotvol._base.times import MAX_HORIZON, SAME_TIME, by_expiry, grid_index
from mmotvol._base.typing import Bools, Floats
from mmotvol._native.threads import serial_blas
from mmotvol.kernels.cpu import CpuKernels
from mmotvol.localvol.surface import Surface
from mmotvol.market.black import implied_std
from mmotvol.market.curves import Curves
from mmotvol.model.chain import Chain, Mixture, mixture, unit_prices
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.problem import to_chain, transport_problem
from mmotvol.model.reference import COVER, reference_lattice
from mmotvol.model.time_grid import STEP_VARIANCE, time_grid
from mmotvol.transport.newton.solver import solve_newton

KEPT_CHAINS = 2
"""Chains through other dates that are kept. Each costs about a fit to solve, but also a fit's memory."""
NEGLIGIBLE_MASS = 1e-20
"""Implied vols are held flat before the atoms get this light, where prices reflect the lattice's edge."""
FEWEST_STEPS_SO_FAR = 30
MOST_STEPS_SO_FAR = 100
"""Past the last expiry, a step is the time so far over a number between these. Steps so grow with time,
which keeps a far horizon affordable even at a high vol; both numbers are judgements."""


@dataclass
class _DerivedChains:
    """A model's chain as far as it has been ``extended``, and those solved ``through`` other dates."""

    extended: Chain
    through: dict[bytes, Chain] = field(default_factory=dict)

    def keep(self, dates: Floats, chain: Chain) -> None:
        self.through[dates.tobytes()] = chain
        for key in list(self.through)[:-KEPT_CHAINS]:
            self.through.pop(key, None)  # Another thread may have dropped it already.


@dataclass(frozen=True, eq=False)
class Model:
    """The fitted ``chain``, with what it takes to extend it or to solve it again through other dates.

    ``constraints`` hold the chain's own prices at the quotes, to which such a chain is held, and the local
    vol ``surface`` is its reference. ``smoothing`` is N's share of the at-the-money variance.
    """

    curves: Curves
    valuation_date: pd.Timestamp | None
    chain: Chain
    surface: Surface
    constraints: PriceConstraints
    martingale_penalty: float
    smoothing: float

    @cached_property
    def _derived(self) -> _DerivedChains:
        return _DerivedChains(extended=self.chain)

    def unit_prices(self, maturity: Floats, log_moneyness: Floats) -> Floats:
        """Undiscounted prices of out-of-the-money options, over the forward."""
        prices = np.empty(len(maturity))
        chain = self.chain_until(maturity.max(initial=0.0))
        order = np.argsort(maturity, kind="stable")
        for group in by_expiry(maturity[order]):
            rows = order[group]
            prices[rows] = unit_prices(chain, maturity[rows[0]], log_moneyness[rows])
        return prices

    def implied_stds(self, maturity: Floats, log_moneyness: Floats) -> Floats:
        """Black standard deviations, held flat past the strikes that the lattice resolves; NaN at time 0."""
        ends = self._at_each_maturity(maturity, _atom_range).reshape(-1, 2)
        lowest, highest = ends.T / COVER
        k = np.clip(log_moneyness, lowest, highest)
        stds = implied_std(k, self.unit_prices(maturity, k))
        return np.where(maturity > SAME_TIME, stds, np.nan)

    def with_parity(self, prices: Floats, maturity: Floats, log_moneyness: Floats, is_call: Bools) -> Floats:
        """From ``unit_prices`` to those of the given sides, about the chain's own mean."""
        may_drift = math.isfinite(self.martingale_penalty)
        means = self._at_each_maturity(maturity, _mean) if may_drift else 1.0
        # 1 turns a put into a call, -1 a call into a put, and 0 leaves an option out of the money.
        forwards_held = is_call.astype(float) - (log_moneyness >= 0)
        return prices + forwards_held * (means - np.exp(log_moneyness))

    def chain_until(self, horizon: float) -> Chain:
        """The chain, extended under the last local vol. Its later times do not depend on the horizon."""
        _check_horizon(horizon)
        chain = self._derived.extended
        if horizon > chain.times[-1] + SAME_TIME:
            chain = self._extend(chain, self._later_times(chain.times[-1], horizon))
            self._derived.extended = chain
        return chain

    def chain_through(self, dates: Floats) -> Chain:
        """A chain through these rising dates: this one, or one solved again to the same prices."""
        _check_horizon(dates[-1])
        times = self.chain.times
        nearest = times[np.minimum(grid_index(times, dates), len(times) - 1)]
        if np.all(np.abs(nearest - dates) <= SAME_TIME):
            return self.chain
        chain = self._derived.through.get(dates.tobytes())
        if chain is None:
            with serial_blas():
                chain = self._solve_through(dates)
            self._derived.keep(dates, chain)
        return chain

    def _at_each_maturity(self, maturity: Floats, statistic: Callable[[Mixture], Any]) -> Floats:
        """A statistic of the law at each row's maturity, worked out once for each distinct one."""
        chain = self.chain_until(maturity.max(initial=0.0))
        times, time_of_row = np.unique(maturity, return_inverse=True)
        return np.array([statistic(mixture(chain, t)) for t in times])[time_of_row]

    def _later_times(self, begin: float, horizon: float) -> Floats:
        """Times from ``begin`` to the first that reaches the ``horizon``."""
        vol = self.surface.vol(begin, np.zeros(1))[0]
        times = [begin]
        while times[-1] < horizon:
            t = times[-1]
            step = np.clip(STEP_VARIANCE / vol**2, t / MOST_STEPS_SO_FAR, t / FEWEST_STEPS_SO_FAR)
            times.append(t + step)
        return np.array(times)

    def _solve_through(self, dates: Floats) -> Chain:
        """Solve up to the first expiry that covers the dates, or up to the last and extend from there."""
        expiries = self.surface.expiries
        expiries = expiries[: grid_index(expiries, dates[-1]) + 1]
        constraints = self.constraints[self.constraints.maturity <= expiries[-1]]
        dates = np.union1d(dates, expiries)
        dates = dates[np.diff(dates, prepend=0.0) > SAME_TIME]
        grid = time_grid(dates, self.surface.vol)
        last_expiry = grid_index(grid, expiries[-1])

        times = grid[: last_expiry + 1]
        lattice, smoothing_variance = reference_lattice(times, self.surface.vol, self.smoothing, constraints)
        problem = transport_problem(lattice, smoothing_variance, constraints, self.martingale_penalty)
        solution = solve_newton(problem, CpuKernels())
        if not solution.converged:
            message = "The chain on these dates did not converge, so its paths may misprice some quotes."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        chain = to_chain(lattice, smoothing_variance, solution)
        if len(times) < len(grid):
            chain = self._extend(chain, grid[last_expiry:])
        return chain

    def _extend(self, chain: Chain, times: Floats) -> Chain:
        """Add the reference's own steps over ``times``, which begin at the chain's last.

        N goes on gaining variance at the rate of the fitted chain's last step.
        """
        last_rate = np.diff(self.chain.smoothing_variance[-2:]) / np.diff(self.chain.times[-2:])
        lattice, smoothing_variance = reference_lattice(
            times,
            self.surface.vol,
            self.smoothing,
            constraints=self.constraints[:0],
            rates=np.repeat(last_rate, len(times) - 1),
            smoothing_before=chain.smoothing_variance[-1],
            origin=chain.nodes[-1],
        )
        kernels = CpuKernels()
        marginals = list(chain.marginals)
        starts = list(chain.starts)
        bands = list(chain.bands)
        for step in lattice.steps:
            no_tilt = np.zeros(len(step.target))
            transition = kernels.tilt(kernels.load(step), no_tilt, softness=0.0)
            marginals.append(kernels.push(transition, marginals[-1]))
            starts.append(step.start)
            bands.append(kernels.probabilities(transition))
        return Chain(
            times=np.r_[chain.times, times[1:]],
            nodes=(*chain.nodes, *lattice.nodes[1:]),
            marginals=tuple(marginals),
            starts=tuple(starts),
            bands=tuple(bands),
            smoothing_variance=np.r_[chain.smoothing_variance, smoothing_variance[1:]],
        )


def _atom_range(law: Mixture) -> tuple[float, float]:
    atoms = law.atoms[law.weights > NEGLIGIBLE_MASS]
    return atoms.min(), atoms.max()


def _mean(law: Mixture) -> float:
    return float(law.weights @ np.exp(law.atoms))


def _check_horizon(horizon: float) -> None:
    if not horizon <= MAX_HORIZON:
        raise ValueError(f"A time of {horizon:g} is past the limit of {MAX_HORIZON:g}. Times are in years.")
