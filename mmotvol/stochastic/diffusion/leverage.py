"""The leverage: what turns the factor's vol into the spot's."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.pickling import Versioned
from mmotvol._base.typing import Floats, Ints
from mmotvol.factors import Bergomi, Factor, Heston
from mmotvol.localvol.surface import LocalVol, variance_time_and_pace
from mmotvol.market.schedules import Times
from mmotvol.market.units import log_level
from mmotvol.stochastic.factor.bergomi import BergomiProcess
from mmotvol.stochastic.factor.heston import HestonProcess
from mmotvol.stochastic.factor.process import Process

KINDS: dict[str, type[Factor]] = {"heston": Heston, "bergomi": Bergomi}
"""By the names that model files and the command line give them."""
_PROCESSES: dict[str, Callable[[Any], Process]] = {"heston": HestonProcess, "bergomi": BergomiProcess}


@dataclass(frozen=True)
class MixedFactor:
    """A factor as its ``kind`` and its ``parameters``, with the ``mixing`` that scales its sigma."""

    kind: str
    parameters: Floats
    mixing: float

    @property
    def factor(self) -> Factor:
        return KINDS[self.kind](*self.parameters.tolist())

    @cached_property
    def process(self) -> Process:
        """Without a vol of vol, the correlation is dropped too."""
        factor = self.factor
        sigma = self.mixing * factor.sigma
        mixed = dataclasses.replace(factor, sigma=sigma, rho=factor.rho if sigma else 0.0)
        return _PROCESSES[self.kind](mixed)


def mixed_factor(factor: Factor, mixing: float) -> MixedFactor:
    kind = next(name for name, kind in KINDS.items() if isinstance(factor, kind))
    parameters = [getattr(factor, field.name) for field in dataclasses.fields(KINDS[kind])]
    return MixedFactor(kind, np.array(parameters), float(mixing))


@dataclass(frozen=True, eq=False)
class MeanRatios:
    """E[w | x] as a ``table`` (times, x). It is read linearly, and held flat past its edges."""

    times: Floats
    x: Floats
    table: Floats

    def at(self, t: Any, x: Any) -> Floats:
        """At times and x that broadcast against each other."""
        row, down = _cell(self.times, t)
        column, across = _cell(self.x, x)
        before = (1 - across) * self.table[row, column] + across * self.table[row, column + 1]
        after = (1 - across) * self.table[row + 1, column] + across * self.table[row + 1, column + 1]
        return (1 - down) * before + down * after

    def by_time(self, times: Floats, x: Floats) -> Floats:
        """The same for (times, x), but quicker."""
        row, down = _cell(self.times, times)
        column, across = _cell(self.x, x)
        rows = (1 - down[:, None]) * self.table[row] + down[:, None] * self.table[row + 1]
        return (1 - across) * rows[:, column] + across * rows[:, column + 1]


def _cell(edges: Floats, values: Any) -> tuple[Ints, Floats]:
    """The interval that holds each value, and the share of the way through it."""
    places = np.interp(values, edges, np.arange(len(edges)))
    index = np.minimum(places.astype(int), len(edges) - 2)
    return index, places - index


@dataclass(frozen=True, eq=False)
class Leverage(Versioned):
    """The function L of time and spot with which the spot's vol is L √v.

    A fitted ``StochasticLocalVolCalibrator`` holds one as ``leverage_``. It is the local vol over the root of
    the factor's mean at that spot, so the diffusion in both reprices the quotes as the local vol does.

    Attributes
    ----------
    mean_error : float
        The mean distance, in implied vol, of that diffusion's prices from the quotes that were used, by its
        forward equation. Quotes with a zero bid do not count.
    max_error : float
        The largest such distance.
    inside_spread : float
        The share of the quotes with a spread that it prices inside bid/ask, or NaN if there are none.

    Examples
    --------
    >>> from mmotvol import StochasticLocalVolCalibrator
    >>> from mmotvol.factors import Heston
    >>> from mmotvol.market.synthetic import heston_quotes
    >>> factor = Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7)  # That of the quotes.
    >>> model = StochasticLocalVolCalibrator(factor).fit(heston_quotes(expiries=[0.1, 0.25]))
    >>> model.leverage_(0.17, [95, 100, 105]).round(1)
    array([1., 1., 1.])
    """

    _local_vol: LocalVol
    _factor: MixedFactor
    _mean_ratios: MeanRatios
    mean_error: float
    max_error: float
    inside_spread: float

    def __call__(self, t: Times, spot: ArrayLike, *, step: ArrayLike | None = None) -> Any:
        """The leverage at times and spots, which broadcast against each other.

        Parameters
        ----------
        t : float, date or array-like
            Years from the valuation date, or dates. After the last expiry, it keeps to the local vol's
            extrapolation.
        spot : float or array-like
            Prices of the underlying.
        step : float or array-like, optional
            As for ``local_vol_``: the length of a scheme's step that begins at ``t``. The leverage then
            carries just that step's share of trading, nights, weekends and events.

        Returns
        -------
        float or numpy.ndarray
            A float if both arguments are scalars.

        Raises
        ------
        ValueError
            If a time is negative, a spot or a step is not positive, or any is not finite.
        """
        t = np.asarray(self._local_vol._clock.years(t))
        vols = self._local_vol(t, spot, step=step)
        variance_time, _ = variance_time_and_pace(self._local_vol, t, step)
        x = log_level(self._local_vol._curves.level_at(t, spot))
        means = self._factor.process.mean_variance(variance_time) * self._mean_ratios.at(variance_time, x)
        leverages = vols / np.sqrt(means)
        return leverages if np.ndim(leverages) else float(leverages)

    def __repr__(self) -> str:
        return f"Leverage({self._factor.factor}, mixing={self._factor.mixing:g})"
