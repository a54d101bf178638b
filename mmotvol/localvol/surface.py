"""The local vol: one smooth curve in x, the log of the level, for each interval between expiries."""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.pickling import Versioned
from mmotvol._base.times import as_years
from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.spline import Slice, splines
from mmotvol.market.clock import Clock, evened, pace
from mmotvol.market.curves import Curves
from mmotvol.market.schedules import Times
from mmotvol.market.units import log_level

# These three and ``spline.warp`` define the slices in a model file, so a change needs a new format version.
STRETCH_OFFSET = 0.02
"""Added to times in ``stretch``, as a share of the first expiry, to keep it finite at time 0."""
LATER_EXPONENT = 0.5
"""Past the last expiry the curve widens as t to this power, so that the skew falls as 1 / √t."""
DRIFT_SCALE = 1.0
"""A later slice with a larger scale widens as t itself, or the drift of x would carry paths into the wing."""
CURVATURE_REACH = 2
"""``Surface.curvature`` looks this many standard deviations out, which is where the density has its mass."""
_EXPIRY = attrgetter("expiry")


def stretch(t: Any, expiry: float, first_expiry: float, exponent: Any) -> Any:
    """((expiry + offset) / (t + offset)) ** exponent: how much narrower a curve is at t than at expiry."""
    offset = STRETCH_OFFSET * first_expiry
    return ((expiry + offset) / (t + offset)) ** exponent


def later_exponent(scale: float) -> float:
    return LATER_EXPONENT if scale <= DRIFT_SCALE else 1.0


@dataclass(frozen=True)
class Surface:
    """The ``slices`` up to the last quoted expiry, and the ``later`` ones that extrapolate them.

    Each holds from the expiry before it up to its own, and the last of all holds for ever. Within one of
    ``slices`` the curve widens as time to the power ``exponent``, as market smiles do. Times and vols are
    those of variance time. An index counts among ``all_slices``.
    """

    slices: tuple[Slice, ...]
    exponent: float
    later: tuple[Slice, ...] = ()

    @cached_property
    def all_slices(self) -> tuple[Slice, ...]:
        return self.slices + self.later

    @cached_property
    def all_expiries(self) -> Floats:
        return np.array([vol_slice.expiry for vol_slice in self.all_slices])

    @cached_property
    def expiries(self) -> Floats:
        """The quoted expiries, which are those of ``slices``."""
        return self.all_expiries[: len(self.slices)]

    @cached_property
    def exponents(self) -> Floats:
        later = [later_exponent(vol_slice.scale) for vol_slice in self.later]
        return np.array([self.exponent] * len(self.slices) + later)

    def with_slices(self, slices: Sequence[Slice], n_quoted: int) -> "Surface":
        """A surface of these ``slices``: the first ``n_quoted`` are quoted, and the rest later ones."""
        return Surface(tuple(slices[:n_quoted]), self.exponent, tuple(slices[n_quoted:]))

    @cached_property
    def offsets(self) -> list[int]:
        """Where each slice's coefficients begin among all of them, and their count."""
        sizes = [len(vol_slice.coefficients) for vol_slice in self.all_slices]
        return np.cumsum([0, *sizes]).tolist()

    @property
    def curvature(self) -> float:
        """The typical second derivative of the log vol near the money, per standard deviation."""
        total = 0.0
        for vol_slice in self.slices:
            near_the_money = np.abs(vol_slice.knots[1:-1]) < CURVATURE_REACH * vol_slice.scale
            curvatures = np.diff(vol_slice.coefficients, 2)[near_the_money] / vol_slice.spacing**2
            total += float(np.sqrt(curvatures @ curvatures / max(len(curvatures), 1)))
        return total / len(self.slices)

    def slice_index(self, t: Any) -> Any:
        return self.all_expiries[:-1].searchsorted(t)

    def stretch(self, t: Any, index: Any) -> Any:
        """The ``stretch`` of slice ``index`` at t. Without later slices, it stops at the last expiry."""
        expiry = self.all_expiries[index]
        if not self.later:
            t = np.minimum(t, expiry)
        return stretch(t, expiry, self.all_slices[0].expiry, self.exponents[index])

    def vol(self, t: float, x: Floats) -> Floats:
        """The vol at one time and a vector of x."""
        index = bisect.bisect_left(self.all_slices, t, hi=len(self.all_slices) - 1, key=_EXPIRY)
        return self.all_slices[index].vols(np.ascontiguousarray(x), self.stretch(t, index))

    def vols(self, t: Floats | float, x: Floats | float) -> Floats:
        """The vols at times and x that broadcast against each other."""
        vols = np.empty(np.broadcast_shapes(np.shape(t), np.shape(x)))
        slice_of = self.slice_index(t)
        for index in np.unique(slice_of):
            here = np.broadcast_to(slice_of == index, vols.shape)
            stretched = (x * self.stretch(t, index))[here]
            vols[here] = self.all_slices[index].vols(stretched)
        return vols

    def vols_by_time(self, times: Floats, x: Floats) -> Floats:
        """The vols (times, x). One compiled call makes them all, so threads do not queue for the GIL."""
        scales, *layout = self._end_to_end
        slice_of = self.slice_index(times)
        stretches = self.stretch(times, slice_of)
        vols = np.empty((len(times), len(x)))
        splines(x, stretches / scales[slice_of], slice_of, *layout, vols)
        return vols

    @cached_property
    def _end_to_end(self) -> tuple[Floats, Floats, Floats, Ints, Floats]:
        """The slices' scales, and the arguments of ``splines`` that describe them."""
        return (
            np.array([vol_slice.scale for vol_slice in self.all_slices]),
            np.array([vol_slice.first for vol_slice in self.all_slices]),
            np.array([vol_slice.spacing for vol_slice in self.all_slices]),
            np.array(self.offsets),
            np.concatenate([vol_slice.coefficients for vol_slice in self.all_slices]),
        )

    def add_gradient(self, t: Floats | float, x: Floats, weights: Floats, gradient: Floats) -> None:
        """Add to ``gradient`` the derivative of Σ weights * log vol(t, x) in the coefficients.

        t is one time, or a column of times within one slice.
        """
        index = self.slice_index(np.ravel(t)[0])
        columns, basis = self.all_slices[index].basis((x * self.stretch(t, index)).ravel())
        begin = self.offsets[index]
        end = self.offsets[index + 1]
        gradient[begin:end] += np.bincount(columns.ravel(), (basis * weights.ravel()).ravel(), end - begin)


@dataclass(frozen=True)
class LocalVol(Versioned):
    """The vol of the diffusion that reprices the quotes, as a function of time and spot.

    A fitted estimator holds one as ``local_vol_``. It is twice differentiable in the spot. In calendar time
    it jumps only at expiries. Under a trading clock it carries the clock's average pace over each step
    of ``times_``, and jumps only at those: a solver that stops there cannot miss a session or an event.

    Attributes
    ----------
    mean_error : float
        The mean distance, in implied vol, of the diffusion's prices from the quotes that were used, by
        Dupire's forward equation. Quotes with a zero bid do not count.
    max_error : float
        The largest such distance.
    inside_spread : float
        The share of the quotes with a spread that it prices inside bid/ask, or NaN if there are none.
    converged : bool or None
        Whether its fit reached an optimum at every expiry. None for a model from a release that did not
        record this.

    Examples
    --------
    >>> import pandas as pd
    >>> from mmotvol import MartingaleSinkhornCalibrator
    >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [90, 100, 110], "implied_vol": 0.2})
    >>> local_vol = MartingaleSinkhornCalibrator(spot=100).fit(quotes).local_vol_
    >>> local_vol(0.5, [95, 100, 105]).round(3)
    array([0.2, 0.2, 0.2])
    >>> local_vol.max_error < 1e-4
    True
    """

    _surface: Surface
    _curves: Curves
    mean_error: float
    max_error: float
    inside_spread: float
    converged: bool | None = None
    _clock: Clock = field(default_factory=Clock, compare=False)
    _jump_times: Floats = field(default_factory=lambda: np.zeros(1), compare=False)

    @cached_property
    def _stepwise_clock(self) -> Clock:
        return evened(self._clock, self._jump_times)

    def __call__(self, t: Times, spot: ArrayLike, *, step: ArrayLike | None = None) -> Any:
        """The local vol at times and spots, which broadcast against each other.

        Parameters
        ----------
        t : float, date or array-like
            Years from the valuation date, or dates. After the last expiry, the vol keeps its mean over the
            quoted time, of which the later part counts most, and its smile flattens.
        spot : float or array-like
            Prices of the underlying. The vol falls to 0 at the escrow of the cash dividends.
        step : float or array-like, optional
            For a scheme with time steps of its own: the length in years of the one that begins at ``t``. The
            vol then carries just that step's share of trading, nights, weekends and events.

        Returns
        -------
        float or numpy.ndarray
            Annual vols as decimals, such as 0.2. A float if both arguments are scalars.

        Raises
        ------
        ValueError
            If a time is negative, a spot or a step is not positive, or any is not finite.
        """
        t = np.asarray(self._clock.years(t))
        spot = np.asarray(spot, float)
        times_are_valid = np.all(np.isfinite(t) & (t >= 0))
        spots_are_valid = np.all(np.isfinite(spot) & (spot > 0))
        if not (times_are_valid and spots_are_valid):
            raise ValueError("The local vol needs finite times of at least 0 and finite, positive spots.")
        x = log_level(self._curves.level_at(t, spot))
        risky_shares = np.maximum(1 - self._curves.escrow(t) / spot, 0.0)
        variance_time, paces = variance_time_and_pace(self, t, step)
        vols = self._surface.vols(variance_time, x) * np.sqrt(paces) * risky_shares
        return vols if vols.ndim else float(vols)

    def __repr__(self) -> str:
        return f"LocalVol(expiries={len(self._surface.slices)}, mean_error={self.mean_error:.2g})"


def variance_time_and_pace(local_vol: LocalVol, t: Floats, step: ArrayLike | None) -> tuple[Floats, Floats]:
    """The variance time at which to read the surface for calendar times t, and the clock's pace there."""
    if step is None:
        return local_vol._stepwise_clock.variance_time(t), pace(local_vol._stepwise_clock, t)
    step = as_years(step)
    if not np.all(np.isfinite(step) & (t + step > t)):
        raise ValueError("step must be a finite, positive number of years.")
    begin = local_vol._clock.variance_time(t)
    end = local_vol._clock.variance_time(t + step)
    return (begin + end) / 2, (end - begin) / step


def without_pace(local_vol: LocalVol) -> Callable[[float, Floats], Floats]:
    """The local vol as a function of calendar time and spot, but per unit of variance time."""

    def vol(t: float, spots: Floats) -> Floats:
        return local_vol(t, spots) / np.sqrt(pace(local_vol._stepwise_clock, np.asarray(t)))

    return vol
