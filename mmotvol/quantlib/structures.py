"""The model's curves, local vol and Black vol as QuantLib term structures.

QuantLib counts whole days, so its date ``today + d`` stands for the model's time d / 365.
"""

import itertools
import math

import numpy as np
import QuantLib as ql
from scipy.interpolate import PchipInterpolator

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.surface import STRETCH_OFFSET, unwarp
from mmotvol.market.black import implied_std
from mmotvol.model.model import Model
from mmotvol.pricing.engines.mesh import money_std, reach, spread_nodes

DAYS_A_YEAR = 365
LOCAL_STRIKES = 600
TIME_GROWTH = 0.04
DRIFT_STDS = 0.04
"""The local vol's times are so close that the forward moves by this many standard deviations between them."""
SMALLEST_PRICE = 1e-8
MESH_STDS = 5.58
"""QuantLib's meshes span this many Black standard deviations each way."""
MESH_REACH = 4.0
WIDEST_MESH = 6.0
_JUMP = 1e-8
"""The years in which the local vol passes from one slice to the next."""


def _days_around(times: Floats, last_day: int) -> Ints:
    """The whole days on either side of each time, from 0 to the last."""
    days = times * DAYS_A_YEAR
    slack = SAME_TIME * DAYS_A_YEAR
    days = np.r_[0, np.floor(days + slack), np.ceil(days - slack), last_day]
    return np.unique(days.clip(0, last_day)).astype(int)


class Structures:
    """Term structures up to ``last_day``. A cash dividend is paid out over the day of its ex-time."""

    def __init__(self, model: Model, today: ql.Date, last_day: int) -> None:
        self.model = model
        self.today = today
        self.last_day = last_day
        curves = model.curves
        self.day_counter = ql.Actual365Fixed()
        self.spot = curves.forward(0.0)
        bends = np.r_[curves.times, curves.dividend_times, curves.dividend_times - 1 / DAYS_A_YEAR]
        self.days = _days_around(bends, last_day)
        self.times = self.days / DAYS_A_YEAR
        self.forwards = curves.forward(self.times + SAME_TIME * (self.days > 0))
        self.discounts = curves.discount(self.times)

    def risk_free(self) -> ql.YieldTermStructure:
        return ql.DiscountCurve(self._dates(self.days), self.discounts.tolist(), self.day_counter)

    def dividend(self) -> ql.YieldTermStructure:
        factors = self.forwards * self.discounts / self.spot
        return ql.DiscountCurve(self._dates(self.days), factors.tolist(), self.day_counter)

    def local_vol(self) -> ql.LocalVolTermStructure:
        """QuantLib is linear between these times and strikes, and each time has strikes of its own."""
        surface = self.model.surface
        times = self._local_times()
        strikes, vols = np.empty((2, len(times), LOCAL_STRIKES))
        for row, t in enumerate(times):
            index = surface.slice_index(t)
            vol_slice = surface.slices[index]
            # Three knots out the spline is flat, so QuantLib has no slope to extend.
            u = vol_slice.first + vol_slice.spacing * np.linspace(
                -3, len(vol_slice.coefficients) + 2, LOCAL_STRIKES
            )
            x = vol_slice.scale * unwarp(u) / surface.stretch(t, index)
            strikes[row] = self._forward(t) * np.exp(x)
            vols[row] = surface.vol(t, x)
        return self._extended(
            ql.FixedLocalVolSurface(
                self.today, times.tolist(), strikes.tolist(), ql.Matrix(vols.T.tolist()), self.day_counter
            )
        )

    def black_vol(self) -> ql.BlackVolTermStructure:
        """The chain's implied vols, held flat in the wings where it has next to no price."""
        surface = self.model.surface
        days = _days_around(np.r_[surface.expiries, self._ladder() / DAYS_A_YEAR], self.last_day)[1:]
        core = money_std(surface, max(surface.expiries[0], 1 / DAYS_A_YEAR))
        x = spread_nodes(core, *reach(surface, self.times[-1], 5.0), 0.025)
        vols = np.transpose([self._smile(t, x) for t in days / DAYS_A_YEAR])
        flat = ql.BlackVarianceSurface.ConstantExtrapolation
        table = self._dates(days), (self.spot * np.exp(x)).tolist(), ql.Matrix(vols.tolist())
        return self._extended(
            ql.BlackVarianceSurface(self.today, ql.NullCalendar(), *table, self.day_counter, flat, flat)
        )

    def mesh_vol(self) -> ql.BlackVolTermStructure:
        """A Black vol for which QuantLib's finite-difference mesh reaches as far as the local vol does."""
        days = self._ladder()
        widths = [
            max(min(np.abs(reach(self.model.surface, t, MESH_REACH)).max(), WIDEST_MESH), self.usual_width(t))
            for t in days / DAYS_A_YEAR
        ]
        vols = np.array(widths) / MESH_STDS / np.sqrt(days / DAYS_A_YEAR)
        return ql.BlackVarianceCurve(self.today, self._dates(days), vols.tolist(), self.day_counter, False)

    def usual_width(self, t: float) -> float:
        """Half the mesh, in log spot, that QuantLib would take without a smile."""
        return MESH_STDS * money_std(self.model.surface, t)

    def _ladder(self) -> Ints:
        return np.unique(np.rint(np.geomspace(1, self.last_day, 30))).astype(int)

    def _smile(self, t: float, x: Floats) -> Floats:
        """Implied vols at the strikes spot * exp(x)."""
        k = spread_nodes(money_std(self.model.surface, t), *reach(self.model.surface, t, 5.5), 0.06)
        prices = self.model.unit_prices(np.full(len(k), t), k)
        stds = implied_std(k, np.where(prices > SMALLEST_PRICE * np.exp(np.minimum(k, 0)), prices, np.nan))
        k = k[stds > 0]
        stds = stds[stds > 0]
        wanted = np.clip(x - math.log(self._forward(t) / self.spot), k[0], k[-1])
        return PchipInterpolator(k, stds)(wanted) / math.sqrt(t)

    def _local_times(self) -> Floats:
        """Times on both sides of each expiry, and enough between for the smile's widening and the drift."""
        surface = self.model.surface
        jumps = surface.expiries[surface.expiries < self.times[-1] - _JUMP]
        edges = np.union1d(self.times, jumps)
        offset = STRETCH_OFFSET * surface.expiries[0]
        parts = [jumps, jumps + _JUMP, self.times]
        for begin, end in itertools.pairwise(edges):
            widening = math.log((end + offset) / (begin + offset)) * (begin < surface.expiries[-1])
            drift = abs(math.log(self._forward(end) / self._forward(begin)))
            std = surface.slices[surface.slice_index((begin + end) / 2)].scale
            count = min(math.ceil(max(widening / TIME_GROWTH, drift / std / DRIFT_STDS)), 100)
            parts.append(np.geomspace(begin + offset, end + offset, count + 1)[1:-1] - offset)
        times = np.unique(np.concatenate(parts))
        return times[np.diff(times, prepend=-1.0) > SAME_TIME]

    def _forward(self, t: float) -> float:
        """The forward that QuantLib reads off these curves."""
        return math.exp(np.interp(t, self.times, np.log(self.forwards)))

    def _dates(self, days: Ints) -> list[ql.Date]:
        return [self.today + day for day in days.tolist()]

    @staticmethod
    def _extended(structure: ql.TermStructure) -> ql.TermStructure:
        structure.enableExtrapolation()
        return structure
