"""The fitted model of an index and its VIX, which answers at any time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mmotvol._base.times import SAME_TIME, grid_index
from mmotvol._base.typing import Bools, Floats
from mmotvol.model.chain import Mixture
from mmotvol.model.layered import LayeredModel
from mmotvol.model.paths.sampling import Sampler
from mmotvol.vix.chain import POINTS, WINDOW, VixChain, share_of_step, step_variance, variance_to_come
from mmotvol.vix.walker import Reading, Step, VixWalker, step_of

SETTLEMENT_DAY = (-1e-5, 0.5 / 365)
"""From five minutes before a VIX expiry, for a rounded maturity, to after that day's close."""


@dataclass(frozen=True, eq=False, kw_only=True)
class VixModel(LayeredModel):
    """Prices and paths come from the ``chain``. The local vol ``surface`` only extends the spot's law.

    At each of the ``vix_expiries``, in calendar time, VIX² is the ``basis`` times the variance to come.
    """

    chain: VixChain
    vix_name: str
    vix_expiries: Floats
    basis: Floats

    @cached_property
    def horizon(self) -> float:
        """The chain's end, in calendar time."""
        return float(self.calendar_chain.times[-1])

    @cached_property
    def _step(self) -> Callable[[int], Step]:
        return functools.cache(functools.partial(Step, self.chain))

    def _law_within_step(self, variance_time: float) -> Mixture:
        return self._step(step_of(self.chain, variance_time)).law(variance_time)

    def has_vix(self, t: Floats) -> Bools:
        return self.clock.variance_time(t + WINDOW) <= self.chain.times[-1] + SAME_TIME

    def settled(self, t: Floats) -> Floats:
        """A time on the day of a VIX expiry stands for that expiry."""
        nearest = self.vix_expiries[np.abs(t[:, None] - self.vix_expiries).argmin(1)]
        earliest, latest = SETTLEMENT_DAY
        return np.where((nearest + earliest <= t) & (t <= nearest + latest), nearest, t)

    def vix_law(self, t: float) -> tuple[Floats, Floats]:
        """VIX at the states of one of the chain's times, and their probabilities."""
        k = grid_index(self.chain.times, self.clock.variance_time(t))
        variance = variance_to_come(self.chain, k, self.clock.variance_time(t + WINDOW))
        return POINTS * np.sqrt(self._scale(t) * variance), self.chain.marginals[k]

    def vix_prices(self, maturity: Floats, strike: Floats, is_call: Bools) -> Floats:
        """Today's prices of options at the ``vix_expiries``."""
        prices = np.empty(len(maturity))
        for t in np.unique(maturity).tolist():
            levels, mass = self.vix_law(t)
            order = np.argsort(levels)
            rows = maturity == t
            below = np.searchsorted(levels[order], strike[rows])
            chances, values = (np.append(0, np.cumsum(each[order])) for each in (mass, mass * levels))
            puts = strike[rows] * chances[below] - values[below]
            calls = values[-1] - values[below] - strike[rows] * (chances[-1] - chances[below])
            prices[rows] = self.curves.discount(t) * np.where(is_call[rows], calls, puts).clip(min=0)
        return prices

    def _scale(self, t: float) -> float:
        """From the variance to come to VIX² as a decimal. By its definition, today's VIX has no basis."""
        return float(np.interp(t, np.append(0, self.vix_expiries), np.append(1, self.basis))) / WINDOW

    def _reading(self, t: float) -> Reading:
        now, end = self.clock.variance_time(np.array([t, t + WINDOW]))
        k = step_of(self.chain, now)
        rest_of_step = share_of_step(self.chain, k, end) - share_of_step(self.chain, k, now)
        parts = rest_of_step * step_variance(self.chain, k), variance_to_come(self.chain, k + 1, end)
        return Reading(*(self._scale(t) * part for part in parts))

    def chain_walker(self, dates: Floats, vix_dates: Floats | None = None) -> VixWalker:
        """It reads VIX on those of the dates that are ``vix_dates``."""
        variance_dates = self.clock.variance_time(dates)
        if variance_dates[-1] > self.chain.times[-1] + SAME_TIME:
            raise ValueError(
                f"The joint chain ends with the quotes at {self.horizon:.6g} years, and has no paths up to "
                f"{dates[-1]:.6g}. Fit the index's later expiries too, or use calibrator_, its local vol."
            )
        read = [] if vix_dates is None else np.flatnonzero(np.isin(dates, vix_dates)).tolist()
        readings = {date: self._reading(dates[date]) for date in read}
        return VixWalker(self.chain, self._step, variance_dates, self.curves.risky_forward(dates), readings)

    def fine_walker(self, dates: Floats) -> VixWalker:
        return self.chain_walker(dates)

    def draws_from_chain(self, n_dates: int) -> bool:
        return True


class VixSampler(Sampler):
    """A path holds the spots at the ``times``, and then VIX at them: NaN but at the ``vix_times``."""

    def __init__(
        self,
        model: VixModel,
        vix_times: Floats,
        times: Floats,
        random_state: Any,
        antithetic: bool,
        sobol: bool,
    ) -> None:
        walker = functools.partial(model.chain_walker, vix_dates=vix_times)
        super().__init__(model.curves, walker, times, random_state, antithetic, sobol)

    def draw_both(self, begin: int, end: int) -> tuple[Floats, Floats]:
        spots, variances = self.draw_each(begin, end, "spots", "variances")
        return spots, POINTS * np.sqrt(variances)

    def draw(self, begin: int, end: int) -> Floats:
        return np.hstack(self.draw_both(begin, end))
