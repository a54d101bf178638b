"""What pricing, storage and reports know of a fitted model, whichever its kind."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Bools, Floats
from mmotvol.market.black import implied_std
from mmotvol.market.curves import risky_share
from mmotvol.market.schedules import Times
from mmotvol.market.units import forward_moneyness, level_moneyness, unit_options
from mmotvol.model.chain import Chain, Mixture, mixture, prices_by_time
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.later_chain import run_on
from mmotvol.model.paths.draws import Walker
from mmotvol.model.paths.sampling import Sampler
from mmotvol.model.reference import COVER
from mmotvol.model.time_grid import check_horizon, count_on_grid

NEGLIGIBLE_MASS = 1e-20
"""Implied vols are held flat before the atoms get this light, where prices reflect the lattice's edge."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel(LocalVolModel):
    """A diffusion, and a ``chain`` near it that meets the quotes. Each kind adds the members that raise.

    ``constraints`` hold the chain's own prices at the quotes, and ``smoothing`` is N's share of the
    at-the-money variance. The chain and the constraints run in variance time, and the methods take calendar
    time.
    """

    chain: Any
    constraints: PriceConstraints
    smoothing: float

    @property
    def chain_to_extend(self) -> Chain:
        """A chain in the spot alone that ends with the fitted one's law at the last expiry."""
        raise NotImplementedError

    def law(self, t: float) -> Mixture:
        """The law of the level."""
        return mixture(self.chain_until(t), self.clock.variance_time(t))

    def chain_walker(self, dates: Floats) -> Walker:
        """What draws paths of the fitted chain, on rising dates that are among its times."""
        raise NotImplementedError

    def fine_walker(self, dates: Floats) -> Walker:
        """What draws paths that follow the diffusion, on any rising dates."""
        return self.diffusion_walker(dates)

    def fine_law(self, dates: Floats, t: float) -> Mixture:
        """The law at one of such dates that those paths are held to."""
        return self.law(t)

    def draws_from_chain(self, n_dates: int) -> bool:
        """Whether paths on so many of the chain's own times after 0 are drawn from it."""
        raise NotImplementedError

    def walker(self, dates: Floats) -> Walker:
        """What draws users' paths of the spot less the escrow on these rising dates."""
        count = count_on_grid(self.chain.times, self.clock.variance_time(dates))
        if count is not None and self.draws_from_chain(count):
            return self.chain_walker(dates)
        return self.fine_walker(dates)

    def sampler(
        self,
        times: Times | None,
        random_state: Any = None,
        antithetic: bool = False,
        sobol: bool = False,
        is_fine: bool = False,
    ) -> Sampler:
        """Seeded paths, by default on the chain's times. Fine ones follow the diffusion on any times."""
        times = self.calendar_chain.times if times is None else self.clock.years(times)
        walker = self.fine_walker if is_fine else self.walker
        return Sampler(self.curves, walker, times, random_state, antithetic, sobol)

    @property
    def is_martingale(self) -> bool:
        return True

    @cached_property
    def calendar_chain(self) -> Any:
        """The fitted chain as users see it, with its times in calendar time."""
        return dataclasses.replace(self.chain, times=self.clock.calendar_time(self.chain.times))

    @property
    def jump_times(self) -> Floats:
        """The chain's times in calendar time, and the edges of any event after them."""
        return np.union1d(self.calendar_chain.times, self.clock.event_edges)

    def chain_until(self, horizon: float) -> Chain:
        """``chain_to_extend``, run on under the later local vol. Its times do not depend on the horizon."""
        check_horizon(horizon)
        return self._chain_reaching(self.clock.variance_time(horizon))

    def _chain_reaching(self, variance_time: float) -> Chain:
        (chain,) = self._extended
        if variance_time > chain.times[-1] + SAME_TIME:
            chain = run_on(chain, variance_time, self.surface, self.chain, self.smoothing)
            self._extended[0] = chain
        return chain

    def unit_prices(self, maturity: Floats, log_moneyness: Floats) -> Floats:
        """Undiscounted prices of out-of-the-money options on the level."""
        self.chain_until(maturity.max(initial=0.0))
        return prices_by_time(self.law, maturity, log_moneyness)

    def black_unit_prices(self, maturity: Floats, forward_k: Floats) -> Floats:
        """The same for options on the spot over the forward, at log(strike / forward)."""
        k = level_moneyness(self.curves, maturity, forward_k)
        return risky_share(self.curves, maturity) * self.unit_prices(maturity, k)

    def prices(self, maturity: Floats, strike: Floats, is_call: Bools) -> Floats:
        """Today's prices of European options. Parity holds about the chain's own mean."""
        options = unit_options(self.curves, maturity, strike, is_call)
        unit_prices = self.unit_prices(maturity, options.log_moneyness)
        if not self.is_martingale:
            # 1 turns a put into a call, -1 a call into a put, and 0 leaves an option out of the money.
            forwards_held = is_call.astype(float) - (options.log_moneyness >= 0)
            unit_prices += forwards_held * (self._at_each_maturity(maturity, _mean) - 1)
        return options.prices(unit_prices)

    def implied_stds(self, maturity: Floats, forward_k: Floats) -> Floats:
        """Black's stds at log(strike / forward), held flat past what the lattice resolves; NaN at time 0."""
        ends = self._at_each_maturity(maturity, self._resolved_range).reshape(-1, 2)
        k = np.clip(level_moneyness(self.curves, maturity, forward_k), *ends.T)
        prices = risky_share(self.curves, maturity) * self.unit_prices(maturity, k)
        stds = implied_std(forward_moneyness(self.curves, maturity, k), prices)
        return np.where(self.clock.variance_time(maturity) > SAME_TIME, stds, np.nan)

    @cached_property
    def _extended(self) -> list[Chain]:
        """Holds the chain as far as it has been extended."""
        return [self.chain_to_extend]

    def _resolved_range(self, law: Mixture) -> tuple[float, float]:
        atoms = law.atoms[law.weights > NEGLIGIBLE_MASS]
        return atoms.min() / COVER, atoms.max() / COVER

    def _at_each_maturity(self, maturity: Floats, statistic: Callable[[Mixture], Any]) -> Floats:
        """A statistic of the law at each row's maturity, worked out once for each distinct one."""
        self.chain_until(maturity.max(initial=0.0))
        times, time_of_row = np.unique(maturity, return_inverse=True)
        return np.array([statistic(self.law(t)) for t in times])[time_of_row]


def _mean(law: Mixture) -> float:
    return float(law.weights @ np.exp(law.atoms))
