"""A calibrated model, which answers at any time: on its grid, between grid times and beyond them."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mmotvol._base.times import MAX_HORIZON, SAME_TIME, grid_index
from mmotvol._base.typing import Bools, Floats
from mmotvol._native.threads import serial_blas
from mmotvol.market.black import implied_std
from mmotvol.model.chain import Chain, Mixture, continued, mixture, unit_prices_at
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.local_vol_model import LocalVolModel
from mmotvol.model.path_chain import path_chain
from mmotvol.model.reference import COVER, reference_lattice
from mmotvol.model.time_grid import STEP_VARIANCE

KEPT_CHAINS = 2
"""Chains through other dates that are kept. Each costs about a fit to make, but also a fit's memory."""
NEGLIGIBLE_MASS = 1e-20
"""Implied vols are held flat before the atoms get this light, where prices reflect the lattice's edge."""
FEWEST_STEPS_SO_FAR = 30
MOST_STEPS_SO_FAR = 100
"""Past the last expiry, a step is the time so far over a number between these. Steps so grow with time,
which keeps a far horizon affordable even at a high vol; both numbers are judgements."""


@dataclass
class _DerivedChains:
    """A model's chain as far as it has been ``extended``, and those made ``through`` other dates."""

    extended: Chain
    through: dict[bytes, Chain] = field(default_factory=dict)

    def keep(self, dates: Floats, chain: Chain) -> None:
        self.through[dates.tobytes()] = chain
        for key in list(self.through)[:-KEPT_CHAINS]:
            self.through.pop(key, None)  # Another thread may have dropped it already.


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(LocalVolModel):
    """The fitted ``chain``, with what it takes to extend it or to make a finer one for paths.

    ``constraints`` hold the chain's own prices at the quotes, to which such a chain is held, and the local
    vol ``surface`` is its reference. ``smoothing`` is N's share of the at-the-money variance.

    The chain, the constraints and the surface run in variance time. The ``clock`` leads there from the
    calendar time that the methods take. Without ``has_fine_paths``, as in a model of format version 1, paths
    on any of the chain's own times are drawn from it.
    """

    chain: Chain
    constraints: PriceConstraints
    martingale_penalty: float
    smoothing: float
    has_fine_paths: bool = False

    @cached_property
    def _derived(self) -> _DerivedChains:
        return _DerivedChains(extended=self.chain)

    @cached_property
    def calendar_chain(self) -> Chain:
        """The fitted chain as users see it, with its times in calendar time."""
        return dataclasses.replace(self.chain, times=self.clock.calendar_time(self.chain.times))

    @property
    def jump_times(self) -> Floats:
        """The chain's times in calendar time, and the edges of any event after them."""
        return np.union1d(self.calendar_chain.times, self.clock.event_edges)

    def law(self, t: float) -> Mixture:
        """The law of spot / forward."""
        return mixture(self.chain_until(t), self.clock.variance_time(t))

    def unit_prices(self, maturity: Floats, log_moneyness: Floats) -> Floats:
        """Undiscounted prices of out-of-the-money options, over the forward."""
        chain = self.chain_until(maturity.max(initial=0.0))
        return unit_prices_at(chain, self.clock.variance_time(maturity), log_moneyness)

    def implied_stds(self, maturity: Floats, log_moneyness: Floats) -> Floats:
        """Black standard deviations, held flat past the strikes that the lattice resolves; NaN at time 0."""
        ends = self._at_each_maturity(maturity, _atom_range).reshape(-1, 2)
        lowest, highest = ends.T / COVER
        k = np.clip(log_moneyness, lowest, highest)
        stds = implied_std(k, self.unit_prices(maturity, k))
        return np.where(self.clock.variance_time(maturity) > SAME_TIME, stds, np.nan)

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
        horizon = self.clock.variance_time(horizon)
        chain = self._derived.extended
        if horizon > chain.times[-1] + SAME_TIME:
            chain = self._extend(chain, self._later_times(chain.times[-1], horizon))
            self._derived.extended = chain
        return chain

    def chain_through(self, dates: Floats) -> Chain:
        """The chain for paths on these rising dates.

        It is a finer one, unless they are all of this one's own times, or just one of them: at a single date
        the fitted chain is exact.
        """
        _check_horizon(dates[-1])
        dates = self.clock.variance_time(dates)
        times = self.chain.times
        places = np.minimum(grid_index(times, dates), len(times) - 1)
        if np.all(np.abs(times[places] - dates) <= SAME_TIME):
            n_later_dates = np.count_nonzero(np.unique(places))
            if n_later_dates in (0, 1, len(times) - 1) or not self.has_fine_paths:
                return self.chain
        chain = self._derived.through.get(dates.tobytes())
        if chain is None:
            with serial_blas():
                chain = path_chain(
                    self.surface, self.constraints, dates, self.smoothing, self.martingale_penalty
                )
            self._derived.keep(dates, chain)
        return chain

    def _at_each_maturity(self, maturity: Floats, statistic: Callable[[Mixture], Any]) -> Floats:
        """A statistic of the law at each row's maturity, worked out once for each distinct one."""
        chain = self.chain_until(maturity.max(initial=0.0))
        times, time_of_row = np.unique(self.clock.variance_time(maturity), return_inverse=True)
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
        return continued(chain, lattice, smoothing_variance)


def _atom_range(law: Mixture) -> tuple[float, float]:
    atoms = law.atoms[law.weights > NEGLIGIBLE_MASS]
    return atoms.min(), atoms.max()


def _mean(law: Mixture) -> float:
    return float(law.weights @ np.exp(law.atoms))


def _check_horizon(horizon: float) -> None:
    if not horizon <= MAX_HORIZON:
        raise ValueError(f"A time of {horizon:g} is past the limit of {MAX_HORIZON:g}. Times are in years.")
