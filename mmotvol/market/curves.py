"""Forwards, discounts, and the map between the spot and the level of the martingale that is fitted."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.pickling import Versioned
from mmotvol._base.times import as_years, future_times
from mmotvol._base.typing import Floats
from mmotvol.market.clock import Clock
from mmotvol.market.errors import QuoteError
from mmotvol.market.schedules import Times

_Pieces = tuple[Floats, Floats, Floats]
"""A piecewise exponential curve: the time at which each piece starts, its value there, and its rate."""

_NEWTON_STEPS = 100
"""Newton takes a few steps, so this only ends an oscillation in the last digit."""
_NEWTON_TOLERANCE = 1e-15
"""In the log growth. A curve must meet its pillars, so Newton runs to rounding."""


@dataclass(frozen=True, eq=False)
class Curves(Versioned):
    """The forward and discount curves of a fit.

    Both pass exactly through their values at the pillars ``times``. The interest rate and the carry are
    constant between pillars. Beyond the last pillar they keep their average over the second half of the
    quoted range. The forward, which is right-continuous, drops by each dividend at its ex-time.

    The spot is (F - D) M + D, for the ``forward`` F, the ``escrow`` D, and a martingale M that starts at 1,
    whose value is called the *level*. So on every path it falls by a dividend's cash.

    Attributes
    ----------
    spot : float
        The price of the underlying today, as given or as the forwards imply it.
    times : ndarray of shape (n_pillars,)
        The pillars in years, rising: the quoted expiries, those of a curve of rates or yields, and two far
        ones if a dividend recurs.
    forwards : ndarray of shape (n_pillars,)
        The forward at each pillar.
    discounts : ndarray of shape (n_pillars,)
        The discount factor at each pillar.
    dividend_times : ndarray of shape (n_dividends,)
        The ex-times of the future cash dividends in years, rising.
    dividend_amounts : ndarray of shape (n_dividends,)
        What is paid at each ex-time on average, in the units of the spot.
    dividend_cash : ndarray of shape (n_dividends,)
        The part of each that is the same on every path. The rest is in proportion to the spot.
    is_future : bool
        Whether the options are on futures, which neither rates nor time move. The spot is then the first
        expiry's future.

    Examples
    --------
    >>> from mmotvol import MartingaleSinkhornCalibrator
    >>> from mmotvol.market.synthetic import heston_quotes
    >>> quotes = heston_quotes(spot=100, rate=0.04, dividend_yield=0.01, expiries=[0.5])
    >>> curves = MartingaleSinkhornCalibrator(spot=100).fit(quotes).curves_
    >>> round(curves.forward(1.0), 2)
    103.05
    >>> curves.discount([0.5, 1.0]).round(4)
    array([0.9802, 0.9608])
    """

    spot: float
    times: Floats
    forwards: Floats
    discounts: Floats
    dividend_times: Floats = field(default_factory=lambda: np.empty(0))
    dividend_amounts: Floats = field(default_factory=lambda: np.empty(0))
    dividend_cash: Floats = field(default_factory=lambda: np.empty(0))
    is_future: bool = False
    _clock: Clock | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not len(self.dividend_cash):
            object.__setattr__(self, "dividend_cash", np.zeros(len(self.dividend_times)))
        for name in ("times", "forwards", "discounts", "dividend_times", "dividend_amounts", "dividend_cash"):
            values = np.array(getattr(self, name), float)
            values.flags.writeable = False  # The model hands these out, and is not to change with them.
            object.__setattr__(self, name, values)

    def forward(self, t: Times) -> Any:
        """The forward price for delivery at ``t``.

        Parameters
        ----------
        t : float, date or array-like
            Years from the valuation date, or dates. At an ex-time, the dividend has been paid.

        Returns
        -------
        float or ndarray
            A float for a scalar, else an array of the shape of ``t``.
        """
        return _evaluate(self._forward_pieces, self._years(t))

    def discount(self, t: Times) -> Any:
        """Today's value of one unit paid at ``t``.

        Parameters
        ----------
        t : float, date or array-like
            Years from the valuation date, or dates.

        Returns
        -------
        float or ndarray
            A float for a scalar, else an array of the shape of ``t``.
        """
        return _evaluate(self._discount_pieces, self._years(t))

    def escrow(self, t: Times) -> Any:
        """The value at ``t`` of the cash dividends still to come. The spot stays above it.

        Parameters
        ----------
        t : float, date or array-like
            Years from the valuation date, or dates.

        Returns
        -------
        float or ndarray
            A float for a scalar, else an array of the shape of ``t``.
        """
        return self.forward(t) * (1 - risky_share(self, t))

    def risky_forward(self, t: Times) -> Any:
        """The forward less the escrow, which is the part of it that moves with the level.

        Parameters
        ----------
        t : float, date or array-like
            Years from the valuation date, or dates.

        Returns
        -------
        float or ndarray
            A float for a scalar, else an array of the shape of ``t``.
        """
        return self.forward(t) * risky_share(self, t)

    def spot_at(self, t: Times, level: ArrayLike) -> Any:
        """The spot at a time and a level, which broadcast against each other.

        Parameters
        ----------
        t : float, date or array-like
            Years from the valuation date, or dates.
        level : float or array-like
            Values of the martingale, such as the exponentials of a Markov chain's nodes. At 1 the spot is
            the forward.

        Returns
        -------
        float or ndarray
            Spots.
        """
        return self.risky_forward(t) * np.asarray(level, float) + self.escrow(t)

    def level_at(self, t: Times, spot: ArrayLike) -> Any:
        """The inverse of ``spot_at``.

        Parameters
        ----------
        t : float, date or array-like
            Years from the valuation date, or dates.
        spot : float or array-like
            Spots, strikes or barriers.

        Returns
        -------
        float or ndarray
            Levels. That of a spot below the escrow is negative.
        """
        return (np.asarray(spot, float) - self.escrow(t)) / self.risky_forward(t)

    def _years(self, t: Any) -> Floats:
        return as_years(t) if self._clock is None else np.asarray(self._clock.years(t))

    @cached_property
    def _risky_shares(self) -> Floats:
        """(F - D) / F before each ex-time and after the last. Between them, F and D grow alike."""
        after = self.forward(self.dividend_times)
        return np.append(np.cumprod((after / (after + self.dividend_cash))[::-1])[::-1], 1.0)

    @cached_property
    def _discount_pieces(self) -> _Pieces:
        starts = np.append(0.0, self.times)
        values = np.append(1.0, self.discounts)
        rates = np.diff(np.log(values)) / np.diff(starts)
        return starts, values, _with_tail(starts, rates)

    @cached_property
    def _forward_pieces(self) -> _Pieces:
        starts = np.append(0.0, self.times)
        values = np.append(self.spot, self.forwards)
        carry = _with_tail(starts, self._carry_between(starts, values))
        if self.is_future:
            carry[-1] = 0.0
        if not len(self.dividend_times):
            return starts, values, carry
        return self._split_at_dividends(starts, values, carry)

    def _carry_between(self, starts: Floats, values: Floats) -> Floats:
        """The rate that takes each forward to the next, after the dividends paid between them."""
        carry = np.diff(np.log(values)) / np.diff(starts)
        if not len(self.dividend_times):
            return carry
        period = np.searchsorted(starts, self.dividend_times) - 1
        for i in np.unique(period[period < len(carry)]):
            length = starts[i + 1] - starts[i]
            paid = period == i
            elapsed = (self.dividend_times[paid] - starts[i]) / length
            carry[i] = log_growth(values[i], values[i + 1], elapsed, self.dividend_amounts[paid]) / length
        return carry

    def _split_at_dividends(self, starts: Floats, values: Floats, carry: Floats) -> _Pieces:
        """Start a new piece at each ex-time. One that is a pillar has its dividend off already."""
        is_new = ~np.isin(self.dividend_times, starts)
        ex_times = self.dividend_times[is_new]
        amounts = self.dividend_amounts[is_new]
        period = starts.searchsorted(ex_times) - 1
        growths = np.exp(carry[period] * (ex_times - starts[period]))
        paid = np.append(0.0, np.cumsum(amounts / growths))
        paid_in_period = paid[1:] - paid[period.searchsorted(period)]
        after = growths * (values[period] - paid_in_period)
        if (after <= 0).any():
            first = np.argmax(after <= 0)
            raise QuoteError(
                f"The dividend of {amounts[first]:g} at {ex_times[first]:g} years exceeds the forward: the "
                "dividends are worth more than the spot. Give them as cash amounts in the units of the spot."
            )
        times = np.append(starts, ex_times)
        order = np.argsort(times)
        return times[order], np.append(values, after)[order], np.append(carry, carry[period])[order]


def dated(curves: Curves, clock: Clock) -> Curves:
    """As users get them: the ``clock`` turns their dates into years. A model's own curves have none."""
    return replace(curves, _clock=clock)


def risky_share(curves: Curves, t: Times) -> Any:
    """The risky forward over the forward."""
    share = curves._risky_shares[curves.dividend_times.searchsorted(curves._years(t), side="right")]
    return share if share.ndim else float(share)


def growth(curves: Curves, t: ArrayLike) -> Any:
    """The forward's derivative in the spot, with the cash held fixed."""
    return curves.risky_forward(t) / curves.risky_forward(0.0)


def only_discounting(times: Floats, discounts: Floats) -> Curves:
    """Those of a future that stays at 1."""
    return Curves(1.0, times, np.ones(len(times)), discounts, is_future=True)


def with_pillars(curves: Curves, times: Floats) -> Curves:
    """The same curves with more pillars. A last one, at twice the time, keeps their tails as they are."""
    times = future_times(np.r_[curves.times, times])
    times = np.append(times, 2 * times[-1])
    return replace(curves, times=times, forwards=curves.forward(times), discounts=curves.discount(times))


def _evaluate(pieces: _Pieces, t: Floats) -> Any:
    starts, values, rates = pieces
    i = np.maximum(np.searchsorted(starts, t, side="right") - 1, 0)
    value = values[i] * np.exp(rates[i] * (t - starts[i]))
    return float(value) if t.ndim == 0 else value


def _with_tail(starts: Floats, rates: Floats) -> Floats:
    """Append the rate past the last pillar: the mean over the later half, as one period is too noisy."""
    lengths = np.diff(np.maximum(starts, starts[-1] / 2))
    return np.append(rates, rates @ lengths / lengths.sum())


def log_growth(start: float, end: float, elapsed: Floats, cash: Floats) -> float:
    """The log growth g from ``start`` to ``end``, when ``cash`` is paid at fractions ``elapsed`` of the way.

    It solves start = end e^-g + sum(cash e^(-g elapsed)). That is convex, so Newton rises to the root.
    """
    exponent = math.log(end / start)
    amounts = np.append(cash, end)
    paid_at = np.append(elapsed, 1.0)
    for _ in range(_NEWTON_STEPS):
        present_values = amounts * np.exp(-exponent * paid_at)
        step = (present_values.sum() - start) / (present_values @ paid_at)
        exponent += step
        if abs(step) < _NEWTON_TOLERANCE:
            break
    return exponent
