"""The map between calendar time and variance time.

The local vol and the Markov chain are fitted and stepped in variance time, and the clock converts the times
that users pass and get. ``mmotvol.market.timing`` estimates it.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mmotvol._base.checks import is_number
from mmotvol._base.pickling import Versioned
from mmotvol._base.times import MAX_HORIZON, SAME_TIME, as_years, years_left
from mmotvol._base.typing import Bools, Floats
from mmotvol.market import schedules
from mmotvol.market.dates.years import dates_after
from mmotvol.market.schedules import Times, When


@dataclass(frozen=True, eq=False, repr=False)
class Clock(Versioned):
    """How a model's variance accrues over the calendar.

    A fitted estimator holds one as ``clock_``. *Variance time* counts an hour of trading in full, other hours
    by their weights, and each event as a lump. A year without events is about 1 in both times.

    Attributes
    ----------
    exchange : str or None
        The code of the exchange whose hours are known, such as "XNYS".
    night_weight : float
        The variance of an hour of a trading day while the exchange is shut, over that of an hour of trading.
        It is 1 in calendar time.
    weekend_weight : float
        That ratio for an hour of a weekend or a holiday.
    valuation_date : pandas.Timestamp or None
        The moment that is time 0.
    times : ndarray
        The years at which the pace of variance time changes. After the last it runs as the calendar does.
    variance_times : ndarray
        The variance time at each of those.
    event_edges : ndarray
        The years at which each event begins and ends.
    gap_edges : ndarray
        The ``event_edges`` of the events outside trading hours. Barriers and exercise see only their ends.

    Examples
    --------
    >>> import pandas as pd
    >>> from mmotvol import MartingaleSinkhornCalibrator
    >>> quotes = pd.DataFrame({"maturity": 0.25, "strike": [90, 100, 110], "implied_vol": 0.2})
    >>> model = MartingaleSinkhornCalibrator(spot=100, valuation_date="2024-03-01", clock="XNYS")
    >>> clock = model.fit(quotes).clock_
    >>> (365 * clock.closes("2024-03-06")).round()  # From a Friday.
    array([3., 4., 5.])
    >>> (365 * clock.variance_time([2 / 365, 3 / 365])).round(1)
    array([0.4, 1.7])
    """

    exchange: str | None = None
    night_weight: float = 1.0
    weekend_weight: float = 1.0
    valuation_date: pd.Timestamp | None = None
    times: Floats = field(default_factory=lambda: np.zeros(1))
    variance_times: Floats = field(default_factory=lambda: np.zeros(1))
    event_edges: Floats = field(default_factory=lambda: np.empty(0))
    gap_edges: Floats = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        for name in ("times", "variance_times", "event_edges", "gap_edges"):
            values = np.array(getattr(self, name), float)
            values.flags.writeable = False
            object.__setattr__(self, name, values)

    def __repr__(self) -> str:
        weights = f"night_weight={self.night_weight:.3g}, weekend_weight={self.weekend_weight:.3g}"
        return f"Clock(exchange={self.exchange!r}, {weights})"

    def years(self, t: Times) -> Any:
        """The years from the valuation date to some dates. A number is years already, and stays as it is.

        Parameters
        ----------
        t : float, date or array-like
            A date without a time of day is that day's close, or now if that has passed.

        Returns
        -------
        float or ndarray
            A float for a scalar, else an array of the shape of ``t``.

        Raises
        ------
        ValueError
            For a date before the valuation day, or if there is no valuation date.
        """
        if not are_dates(t):
            return as_years(t)[()]
        whens = np.asarray(t) if hasattr(t, "dtype") else np.asarray(t, object)
        codes, distinct = pd.factorize(whens.ravel(), use_na_sentinel=False)
        return np.array([self._years_to(when) for when in distinct], float)[codes].reshape(whens.shape)[()]

    def _years_to(self, when: Any) -> float:
        if is_number(when):
            return float(when)
        date: Any = schedules.when("The time", when)
        years = schedules.years("The time", date, self.valuation_date, self.exchange, passed=True)
        assert self.valuation_date is not None
        if schedules.day_of(date, self.exchange) < schedules.day_of(self.valuation_date, self.exchange):
            raise ValueError(f"The time {when} is before the valuation date, {self.valuation_date}.")
        return max(years, 0.0)

    def dates(self, t: ArrayLike) -> pd.DatetimeIndex:
        """The moments that lie ``t`` years after the valuation date.

        Parameters
        ----------
        t : float or array-like of shape (n_times,)
            Years.

        Returns
        -------
        DatetimeIndex
            On the exchange's clock, if that is known. They are NaT without a valuation date.
        """
        years = np.atleast_1d(as_years(t))
        if self.valuation_date is None:
            return pd.DatetimeIndex(np.full(len(years), "NaT", "datetime64[s]"))
        in_reach = np.where(np.abs(years) <= MAX_HORIZON, years, np.nan)
        return dates_after(in_reach, self.valuation_date, self.exchange)

    def variance_time(self, t: Times) -> Any:
        """The variance time that has passed by a time.

        Parameters
        ----------
        t : float, date or array-like
            Years from the valuation date, or dates.

        Returns
        -------
        float or ndarray
            A float for a scalar, else an array of the shape of ``t``.
        """
        return _mapped(self.years(t), self.times, self.variance_times)

    def calendar_time(self, variance_time: ArrayLike) -> Any:
        """The inverse of ``variance_time``.

        Parameters
        ----------
        variance_time : float or array-like
            Variance time from the valuation date.

        Returns
        -------
        float or ndarray
            Years from the valuation date.
        """
        return _mapped(as_years(variance_time), self.variance_times, self.times)

    def closes(self, until: When) -> Floats:
        """The exchange's closes after the valuation date, as times for paths.

        Parameters
        ----------
        until : float or date
            The latest time, in years or as a date.

        Returns
        -------
        ndarray
            Rising years from the valuation date.

        Raises
        ------
        ValueError
            If the exchange is not known.
        """
        end = schedules.years("until", schedules.when("until", until), self.valuation_date, self.exchange)
        return schedules.closes(self.valuation_date, self.exchange, end)


def are_dates(t: Times) -> bool:
    """Whether some may be, since they are not all numbers."""
    return np.asarray(t).dtype.kind in "MOUT"


def _mapped(values: Floats, knots: Floats, images: Floats) -> Any:
    """Linear between the knots, and of slope 1 after them. It is exact at a knot."""
    result = np.interp(values, knots, images) + np.maximum(values - knots[-1], 0.0)
    return result if result.ndim else float(result)


def is_even(clock: Clock) -> bool:
    """Whether variance time is calendar time throughout: no trading hours, and no event."""
    return len(clock.times) == 1


def evened(clock: Clock, times: Floats) -> Clock:
    """A clock that is linear between ``times``, and agrees with this one there and at its last knot."""
    knots = np.union1d(times, [0.0, clock.times[-1]])
    return dataclasses.replace(clock, times=knots, variance_times=clock.variance_time(knots))


def rolled(clock: Clock, elapsed: float, valuation_date: pd.Timestamp | None) -> Clock:
    """The clock as seen ``elapsed`` years later. An event that is under way keeps its remaining part."""
    is_later = clock.times > elapsed + SAME_TIME
    return dataclasses.replace(
        clock,
        valuation_date=valuation_date,
        times=np.append(0.0, clock.times[is_later] - elapsed),
        variance_times=np.append(0.0, clock.variance_times[is_later] - clock.variance_time(elapsed)),
        event_edges=_edges_left(clock.event_edges, elapsed),
        gap_edges=_edges_left(clock.gap_edges, elapsed),
    )


def _edges_left(edges: Floats, elapsed: float) -> Floats:
    edges = edges[np.repeat(edges[1::2] > elapsed + SAME_TIME, 2)]
    return years_left(edges, elapsed)


def is_in_gap(clock: Clock, t: Floats) -> Bools:
    """Whether each time lies strictly within an event outside trading hours."""
    begun = clock.gap_edges[::2].searchsorted(t - SAME_TIME)
    ended = clock.gap_edges[1::2].searchsorted(t + SAME_TIME)
    return begun > ended


def gap_ends(clock: Clock, until: float) -> Floats:
    """The times, up to ``until``, at which the events outside trading hours end."""
    ends = clock.gap_edges[1::2]
    return ends[ends <= until + SAME_TIME]


def pace(clock: Clock, t: Floats) -> Floats:
    """d(variance time) / d(calendar time) just before each time, or just after for time 0."""
    paces = np.append(np.diff(clock.variance_times) / np.diff(clock.times), 1.0)
    return paces[np.maximum(np.searchsorted(clock.times, t - SAME_TIME) - 1, 0)]
