"""The model's curves, local vol and Black vol as QuantLib term structures.

QuantLib counts whole days, so its date ``today + d`` stands for the model's time d / 365. It interpolates
its tables linearly, so their sizes here trade that error against the time to build them.
"""

import itertools
import math

import numpy as np
import QuantLib as ql
from scipy.interpolate import PchipInterpolator

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.reach import money_std, reach, sinh_nodes
from mmotvol.localvol.spline import unwarp
from mmotvol.localvol.surface import STRETCH_OFFSET
from mmotvol.market.black import implied_std
from mmotvol.market.clock import Clock, evened, is_even, pace
from mmotvol.market.curves import growth
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.model import Model

DAYS_A_YEAR = 365

LOCAL_VOL_STRIKES = 600
"""Strikes in a row of the local vol: well above a slice's knots, so that straight lines follow its spline."""
KNOTS_TO_FLAT = 3
"""This many spacings beyond its end knots a spline is flat, which leaves QuantLib no slope to extend."""
LOG_TIME_PER_ROW = 0.04
"""Time grows by at most 4% from one row of the local vol to the next, since the smile widens with it."""
DRIFT_STDS_PER_ROW = 0.04
"""The forward moves by at most this many standard deviations between rows, since the smile moves with it."""
MAX_ROWS_PER_INTERVAL = 100
"""Bounds the table where a large drift or dividend meets a tiny vol."""
JUMP_YEARS = 1e-8
"""The local vol passes from one slice to the next in this time: above ``SAME_TIME``, and below any step."""

BLACK_VOL_DAYS = 30
"""How many days, evenly spaced in log time, get a Black vol of their own. Each costs a smile of prices."""
DAILY_BLACK_DAYS = 730
"""Under a trading clock, every day up to this one has a Black vol. Later a weekend moves it by under 3 bp."""
BLACK_STRIKE_STDS = 5.0
"""All dates share the Black vol's strikes, which reach this many of the last date's standard deviations."""
BLACK_STRIKE_SPACING = 0.025
"""Near the money they are this many of the first expiry's standard deviations apart."""
SMILE_STDS = 5.5
"""One date's smile is priced out to this many standard deviations, or about ``SMALLEST_PRICE``."""
SMILE_SPACING = 0.06
"""Its strikes can be further apart than the table's, because a cubic joins them."""
SMALLEST_PRICE = 1e-8
"""As a share of the option's highest possible price. A smaller price depends on where the lattice ends."""

MESH_STDS = 5.58
"""QuantLib's meshes span this many Black standard deviations each way: 1.5 times the quantile of 1e-4."""
MESH_REACH_STDS = 4.0
"""A mesh is widened to this many of the local vol's standard deviations, which count the skew."""
WIDEST_MESH = 6.0
"""The limit of that widening, in log spot. A wider mesh would waste its nodes."""


class Structures:
    """Term structures up to ``last_day``, with the curves and the local vol of the ``diffusion``.

    The engines pay the cash part of each dividend, on ``pay_days``: by default the ``ex_days``. Its
    proportional part is in the dividend curve, spread over the day of its ex-time.
    """

    def __init__(
        self,
        model: Model,
        diffusion: LocalVolModel,
        today: ql.Date,
        last_day: int,
        pay_days: Ints | None = None,
    ) -> None:
        curves = diffusion.curves
        self.model = model
        self.surface = diffusion.surface
        self.today = today
        self.last_day = last_day
        self.day_counter = ql.Actual365Fixed()
        self.spot = curves.forward(0.0)
        self.risky_spot = curves.risky_forward(0.0)
        bends = np.r_[curves.times, curves.dividend_times, curves.dividend_times - 1 / DAYS_A_YEAR]
        self.days = _days_around(bends, last_day)
        self.times = self.days / DAYS_A_YEAR
        # A day's forward is read just after it, so that a dividend at that very time has been paid.
        self.growths = growth(curves, self.times + SAME_TIME * (self.days > 0))
        self.discounts = curves.discount(self.times)
        self.has_clock = not is_even(model.clock)
        self.event_days = _days_around(model.clock.event_edges, last_day)
        self.ex_days = np.ceil((curves.dividend_times - SAME_TIME) * DAYS_A_YEAR).astype(int)
        self.pay_days = self.ex_days if pay_days is None else pay_days
        self.cash_today = curves.dividend_cash / growth(curves, curves.dividend_times)

    def cash_dividends(self, last_day: int) -> list[ql.Dividend]:
        """Those that go ex by ``last_day``. Each is carried to its pay day, to keep the forwards exact."""
        is_due = (self.ex_days <= last_day) & (self.cash_today > 0)
        days = self.pay_days[is_due].tolist()
        amounts = (self.cash_today[is_due] * [self._growth(day / DAYS_A_YEAR) for day in days]).tolist()
        return [ql.FixedDividend(amount, self.today + day) for amount, day in zip(amounts, days, strict=True)]

    def risk_free(self) -> ql.YieldTermStructure:
        return ql.DiscountCurve(self._dates(self.days), self.discounts.tolist(), self.day_counter)

    def dividend(self) -> ql.YieldTermStructure:
        factors = self.growths * self.discounts
        return ql.DiscountCurve(self._dates(self.days), factors.tolist(), self.day_counter)

    def local_vol(self) -> ql.LocalVolTermStructure:
        """The local vol with the clock evened out over each step of the chain, to the nearest day.

        So an engine with steps of many days does not take a weekend's vol for a whole step.
        """
        step_days = np.rint(self.model.calendar_chain.times * DAYS_A_YEAR)
        return self._local_vol(np.union1d(step_days, self.event_days), self.last_day)

    def daily_local_vol(self, last_day: int, unit: float) -> ql.LocalVolTermStructure:
        """In multiples of ``unit``, with each day's own variance, for an engine that steps on every day."""
        return self._local_vol(np.arange(last_day + 1), last_day, unit)

    def _local_vol(self, days: Ints, last_day: int, unit: float = 1.0) -> ql.LocalVolTermStructure:
        """A table with a row for each time, and strikes of its own in each row."""
        clock = self.model.clock
        if self.has_clock:
            clock = evened(clock, days / DAYS_A_YEAR)
        times = self._local_vol_times(clock, last_day / DAYS_A_YEAR)
        # Just before each time, so that rounding cannot take the row of an expiry into the next slice.
        variance_times = clock.variance_time(np.maximum(times - SAME_TIME, 0.0))
        root_paces = np.sqrt(pace(clock, times))
        strikes = np.empty((len(times), LOCAL_VOL_STRIKES))
        vols = np.empty((len(times), LOCAL_VOL_STRIKES))
        for row, t in enumerate(times):
            x = self._local_vol_nodes(variance_times[row])
            risky = self.risky_spot * np.exp(x)
            escrow = self.cash_today[self.pay_days / DAYS_A_YEAR > t - SAME_TIME].sum()
            strikes[row] = self._growth(t) * (risky + escrow)
            risky[[0, -1]] = risky[[1, -2]]  # The ends stay flat.
            vols[row] = self.surface.vol(variance_times[row], x) * root_paces[row] * risky / (risky + escrow)
        structure = ql.FixedLocalVolSurface(
            self.today,
            times.tolist(),
            strikes.tolist(),
            ql.Matrix((vols.T / unit).tolist()),
            self.day_counter,
        )
        structure.enableExtrapolation()
        return structure

    def black_vol(self) -> ql.BlackVolTermStructure:
        """The chain's implied vols, held flat in the wings where it has next to no price."""
        clock = self.model.clock
        times = np.r_[self.model.expiries, self._log_spaced_days() / DAYS_A_YEAR]
        days = np.union1d(_days_around(times, self.last_day), self.event_days)[1:]
        core = money_std(self.surface, max(self.surface.expiries[0], 1 / DAYS_A_YEAR))
        low, high = reach(self.surface, clock.variance_time(self.times[-1]), BLACK_STRIKE_STDS)
        log_strikes = sinh_nodes(core=core, low=low, high=high, spacing=BLACK_STRIKE_SPACING)
        strikes = self.spot * np.exp(log_strikes)
        vols = np.transpose([self._smile(t, log_strikes) for t in days / DAYS_A_YEAR])
        if self.has_clock:
            days, vols = self._with_every_day(days, vols)
        structure = ql.BlackVarianceSurface(
            self.today,
            ql.NullCalendar(),
            self._dates(days),
            strikes.tolist(),
            ql.Matrix(vols.tolist()),
            self.day_counter,
            ql.BlackVarianceSurface.ConstantExtrapolation,
            ql.BlackVarianceSurface.ConstantExtrapolation,
        )
        structure.enableExtrapolation()
        return structure

    def _with_every_day(self, days: Ints, vols: Floats) -> tuple[Ints, Floats]:
        """Fill in the first days, since variance is linear in variance time and not in QuantLib's."""
        filled_days = np.union1d(days, np.arange(1, min(self.last_day, DAILY_BLACK_DAYS)))
        known = self.model.clock.variance_time(days / DAYS_A_YEAR)
        wanted = self.model.clock.variance_time(filled_days / DAYS_A_YEAR)
        variances = np.array([np.interp(wanted, known, row) for row in vols**2 * days])
        return filled_days, np.sqrt(variances / filled_days)

    def mesh_vol(self) -> ql.BlackVolTermStructure:
        """A Black vol for which QuantLib's finite-difference mesh reaches as far as the local vol does."""
        days = self._log_spaced_days()
        times = days / DAYS_A_YEAR
        half_widths = np.array([self._wanted_half_width(t) for t in times])
        vols = half_widths / MESH_STDS / np.sqrt(times)
        force_monotone_variance = False
        return ql.BlackVarianceCurve(
            self.today, self._dates(days), vols.tolist(), self.day_counter, force_monotone_variance
        )

    def usual_half_width(self, t: float) -> float:
        """Half the mesh, in log spot, that QuantLib would take without a smile."""
        return MESH_STDS * money_std(self.surface, self.model.clock.variance_time(t))

    def _wanted_half_width(self, t: float) -> float:
        low, high = reach(self.surface, self.model.clock.variance_time(t), MESH_REACH_STDS)
        farthest = min(max(abs(low), abs(high)), WIDEST_MESH)
        return max(farthest, self.usual_half_width(t))

    def _log_spaced_days(self) -> Ints:
        return np.unique(np.rint(np.geomspace(1, self.last_day, BLACK_VOL_DAYS))).astype(int)

    def _smile(self, t: float, log_strikes: Floats) -> Floats:
        """Implied vols at the strikes spot * exp(log_strikes)."""
        variance_time = self.model.clock.variance_time(t)
        low, high = reach(self.surface, variance_time, SMILE_STDS)
        k = sinh_nodes(core=money_std(self.surface, variance_time), low=low, high=high, spacing=SMILE_SPACING)
        prices = self.model.black_unit_prices(np.full(len(k), t), k)
        highest_prices = np.exp(np.minimum(k, 0))
        stds = implied_std(k, np.where(prices > SMALLEST_PRICE * highest_prices, prices, np.nan))
        has_vol = stds > 0
        k = k[has_vol]
        stds = stds[has_vol]
        wanted_k = np.clip(log_strikes - math.log(self._growth(t)), k[0], k[-1])
        return PchipInterpolator(k, stds)(wanted_k) / math.sqrt(t)

    def _local_vol_nodes(self, t: float) -> Floats:
        """Points x at one variance time, spaced as its slice's knots are."""
        index = self.surface.slice_index(t)
        vol_slice = self.surface.all_slices[index]
        last_knot = len(vol_slice.coefficients) - 1
        knots = np.linspace(-KNOTS_TO_FLAT, last_knot + KNOTS_TO_FLAT, LOCAL_VOL_STRIKES)
        warped = vol_slice.first + vol_slice.spacing * knots
        return vol_slice.scale * unwarp(warped) / self.surface.stretch(t, index)

    def _local_vol_times(self, clock: Clock, last: float) -> Floats:
        """The curves' times, both sides of each jump of the vol, and enough times between them."""
        paces = pace(clock, np.append(clock.times[1:], np.inf))
        pace_changes = clock.times[1:][~np.isclose(paces[1:], paces[:-1])]
        jumps = np.union1d(clock.calendar_time(self.surface.all_expiries), pace_changes)
        jumps = np.union1d(jumps, self.pay_days[self.cash_today > 0] / DAYS_A_YEAR)
        jumps = jumps[jumps < last - JUMP_YEARS]
        edges = np.union1d(np.append(self.times[self.times < last], last), jumps)
        parts = [edges, jumps + JUMP_YEARS]
        for begin, end in itertools.pairwise(edges):
            parts.append(self._times_between(clock, begin, end))
        times = np.unique(np.concatenate(parts))
        return times[np.diff(times, prepend=-1.0) > SAME_TIME]

    def _times_between(self, clock: Clock, begin: float, end: float) -> Floats:
        """The times of extra rows, within ``LOG_TIME_PER_ROW`` and ``DRIFT_STDS_PER_ROW`` of each other."""
        offset = STRETCH_OFFSET * self.surface.expiries[0]
        first, last = clock.variance_time([begin, end])
        log_time = math.log((last + offset) / (first + offset))
        drift = abs(math.log(self._growth(end) / self._growth(begin)))
        std = self.surface.all_slices[self.surface.slice_index((first + last) / 2)].scale
        rows = max(log_time / LOG_TIME_PER_ROW, drift / std / DRIFT_STDS_PER_ROW)
        count = min(math.ceil(rows), MAX_ROWS_PER_INTERVAL)
        return clock.calendar_time(np.geomspace(first + offset, last + offset, count + 1)[1:-1] - offset)

    def _growth(self, t: float) -> float:
        """The forward over the spot that QuantLib reads off these curves."""
        return math.exp(np.interp(t, self.times, np.log(self.growths)))

    def _dates(self, days: Ints) -> list[ql.Date]:
        return [self.today + day for day in days.tolist()]


def _days_around(times: Floats, last_day: int) -> Ints:
    """The whole days on either side of each time, from 0 to the last."""
    days = times * DAYS_A_YEAR
    slack = SAME_TIME * DAYS_A_YEAR
    days = np.r_[0, np.floor(days + slack), np.ceil(days - slack), last_day]
    return np.unique(days.clip(0, last_day)).astype(int)
