"""A calibrated model, which answers at any time: on its grid, between grid times and beyond them."""

import math
import warnings
from dataclasses import dataclass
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
from mmotvol.model.chain import Chain, mixture, unit_prices
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.problem import to_chain, transport_problem
from mmotvol.model.reference import COVER, reference_lattice
from mmotvol.model.time_grid import STEP_VARIANCE, time_grid
from mmotvol.transport.newton.solver import solve_newton

KEPT_CHAINS = 2


@dataclass(frozen=True, eq=False)
class Model:
    """``constraints`` hold the chain's own prices at the quotes, to which a finer chain can be held."""

    curves: Curves
    valuation_date: pd.Timestamp | None
    chain: Chain
    surface: Surface
    constraints: PriceConstraints
    martingale_penalty: float
    smoothing: float

    @cached_property
    def _chains(self) -> dict[bytes, Chain]:
        return {}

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
        chain = self.chain_until(maturity.max(initial=0.0))
        times, rows = np.unique(maturity, return_inverse=True)
        laws = (mixture(chain, t) for t in times)
        ends = np.array([(x[mass > 1e-20].min(), x[mass > 1e-20].max()) for x, mass, _ in laws]).reshape(
            -1, 2
        )
        k = np.clip(log_moneyness, *(ends[rows].T / COVER))
        return np.where(maturity > SAME_TIME, implied_std(k, self.unit_prices(maturity, k)), np.nan)

    def with_parity(self, prices: Floats, maturity: Floats, log_moneyness: Floats, is_call: Bools) -> Floats:
        """From ``unit_prices`` to those of the given sides, about the chain's own mean."""
        means: Any = 1.0
        if math.isfinite(self.martingale_penalty):
            chain = self.chain_until(maturity.max(initial=0.0))
            times, rows = np.unique(maturity, return_inverse=True)
            laws = (mixture(chain, t) for t in times)
            means = np.array([weights @ np.exp(atoms) for atoms, weights, _ in laws])[rows]
        return prices + (is_call.astype(float) - (log_moneyness >= 0)) * (means - np.exp(log_moneyness))

    def chain_until(self, horizon: float) -> Chain:
        """The chain, run on under the last local vol. Its later times do not depend on the horizon."""
        _check_horizon(horizon)
        chain = self._chains.get(b"", self.chain)
        if horizon > chain.times[-1] + SAME_TIME:
            times = [chain.times[-1]]
            vol = self.surface.vol(chain.times[-1], np.zeros(1))[0]
            while times[-1] < horizon:
                step = np.clip(STEP_VARIANCE / vol**2, times[-1] / 100, times[-1] / 30)
                times.append(times[-1] + step)
            chain = self._chains[b""] = _run_on(self, chain, np.array(times))
        return chain

    def chain_through(self, dates: Floats) -> Chain:
        """A chain through these rising dates: this one, or one solved again to the same prices."""
        _check_horizon(dates[-1])
        times = self.chain.times
        nearest = times[np.minimum(grid_index(times, dates), len(times) - 1)]
        if np.all(np.abs(nearest - dates) <= SAME_TIME):
            return self.chain
        key = dates.tobytes()
        chain = self._chains.get(key)
        if chain is None:
            with serial_blas():
                chain = self._chains[key] = self._solve_through(dates)
            for old in [name for name in list(self._chains) if name][:-KEPT_CHAINS]:
                self._chains.pop(old, None)
        return chain

    def _solve_through(self, dates: Floats) -> Chain:
        expiries = self.surface.expiries
        expiries = expiries[: grid_index(expiries, dates[-1]) + 1]
        constraints = self.constraints[self.constraints.maturity <= expiries[-1]]
        dates = np.union1d(dates, expiries)
        dates = dates[np.diff(dates, prepend=0.0) > SAME_TIME]
        grid = time_grid(dates, self.surface.vol)
        times, later = np.split(grid, [grid_index(grid, expiries[-1]) + 1])
        lattice, smoothing_variance = reference_lattice(times, self.surface.vol, self.smoothing, constraints)
        problem = transport_problem(lattice, smoothing_variance, constraints, self.martingale_penalty)
        solution = solve_newton(problem, CpuKernels())
        if not solution.converged:
            message = "The chain on these dates did not converge, so its paths may misprice some quotes."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        chain = to_chain(lattice, smoothing_variance, solution)
        return _run_on(self, chain, np.r_[times[-1], later]) if len(later) else chain


def _check_horizon(horizon: float) -> None:
    if not horizon <= MAX_HORIZON:
        raise ValueError(f"A time of {horizon:g} is past the limit of {MAX_HORIZON:g}. Times are in years.")


def _run_on(model: Model, chain: Chain, times: Floats) -> Chain:
    kernels = CpuKernels()
    marginals = list(chain.marginals)
    bands = []
    starts = []
    rate = np.diff(model.chain.smoothing_variance[-2:]) / np.diff(model.chain.times[-2:])
    lattice, smoothing_variance = reference_lattice(
        times,
        model.surface.vol,
        model.smoothing,
        model.constraints[:0],
        rates=np.repeat(rate, len(times) - 1),
        smoothing_before=chain.smoothing_variance[-1],
        origin=chain.nodes[-1],
    )
    for step in lattice.steps:
        transition = kernels.tilt(kernels.load(step), np.zeros(len(step.target)), 0.0)
        marginals.append(kernels.push(transition, marginals[-1]))
        bands.append(kernels.probabilities(transition))
        starts.append(step.start)
    return Chain(
        np.r_[chain.times, times[1:]],
        (*chain.nodes, *lattice.nodes[1:]),
        tuple(marginals),
        (*chain.starts, *starts),
        (*chain.bands, *bands),
        np.r_[chain.smoothing_variance, smoothing_variance[1:]],
    )
