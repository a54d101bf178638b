"""The fitted model as a QuantLib process, and engines that run its local vol."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import QuantLib as ql

from mmotvol._base import checks
from mmotvol._base.times import MAX_HORIZON
from mmotvol.calibration.result import Fit
from mmotvol.market.dates import to_timestamp
from mmotvol.pricing import valuation
from mmotvol.pricing.effort import check_resolution
from mmotvol.quantlib import instrument_terms
from mmotvol.quantlib.structures import DAYS_A_YEAR, MESH_STDS, Structures

SHORTEST_HORIZON = 5.0
VANILLA_GRID = 3000, 800
BARRIER_GRID = 4000, 300
"""Time steps and nodes. At a barrier QuantLib's schemes are only of first order in time."""
DROP_A_STEP = 0.0025
"""The most that a dividend may move the spot in one step; at a barrier, more can be unstable."""
DAMPING_STEPS = 2

_LOCK = threading.RLock()


@contextlib.contextmanager
def _evaluated_on(date: ql.Date) -> Iterator[None]:
    """Borrow QuantLib's global evaluation date."""
    settings = ql.Settings.instance()
    with _LOCK:
        found = settings.evaluationDate
        try:
            if found != date:
                settings.evaluationDate = date
            yield
        finally:
            if found != date:
                settings.evaluationDate = found


class QuantLibBridge:
    """``process`` holds the model's spot, curves, local vol and Black vol, from ``valuation_date`` on.

    ``fd_process`` is the same for finite-difference engines with ``localVol=True``, which take the width
    of their mesh from the Black vol: its Black vol is no price, but gives a mesh that holds a steep skew.
    ``local_vol`` is the local vol term structure, and ``last_date`` the end of the curves. The model's
    time t is QuantLib's date ``valuation_date + 365 t``.
    """

    def __init__(self, fit: Fit, valuation_date: ql.Date, last_day: int) -> None:
        structures = Structures(fit.model, valuation_date, last_day)
        self._fit = fit
        self.valuation_date = valuation_date
        self.last_date = valuation_date + last_day
        self.local_vol = structures.local_vol()
        market = (
            ql.QuoteHandle(ql.SimpleQuote(structures.spot)),
            ql.YieldTermStructureHandle(structures.dividend()),
            ql.YieldTermStructureHandle(structures.risk_free()),
        )
        self.process, self.fd_process = (
            ql.GeneralizedBlackScholesProcess(
                *market, ql.BlackVolTermStructureHandle(vol), ql.LocalVolTermStructureHandle(self.local_vol)
            )
            for vol in (structures.black_vol(), structures.mesh_vol())
        )
        self._structures = structures

    def __repr__(self) -> str:
        return f"QuantLibBridge({self.valuation_date.ISO()} to {self.last_date.ISO()})"

    def price(self, instrument: Any, *, resolution: float = 1.0) -> float:
        """The value of a vanilla, barrier, double-barrier or discrete Asian option under the local vol.

        The instrument's engine is replaced. ``resolution`` multiplies the nodes and the time steps.
        """
        kinds = ql.VanillaOption, ql.BarrierOption, ql.DoubleBarrierOption, ql.DiscreteAveragingAsianOption
        if not isinstance(instrument, kinds) or type(instrument).__name__.startswith(("Quanto", "Partial")):
            raise TypeError(
                f"The bridge prices QuantLib's {', '.join(kind.__name__ for kind in kinds)}, not "
                f"{type(instrument).__name__}. A product of mmotvol.products goes to the model's own price."
            )
        steps, nodes = self._grid(instrument, check_resolution(resolution))
        if (
            not isinstance(instrument, ql.VanillaOption)
            and instrument.exercise().type() != ql.Exercise.European
        ):
            raise ValueError(f"The bridge prices a {type(instrument).__name__} only with European exercise.")
        with _evaluated_on(self.valuation_date):
            if isinstance(instrument, ql.DiscreteAveragingAsianOption):
                return self._price_natively(instrument, instrument_terms.asian, resolution)
            if isinstance(instrument, ql.DoubleBarrierOption):
                return self._price_double_barrier(instrument, steps, nodes, resolution)
            barrier = isinstance(instrument, ql.BarrierOption)
            engine = ql.FdBlackScholesBarrierEngine if barrier else ql.FdBlackScholesVanillaEngine
            scheme = ql.FdmSchemeDesc.Douglas()
            instrument.setPricingEngine(engine(self.fd_process, steps, nodes, DAMPING_STEPS, scheme, True))
            return instrument.NPV()

    def _grid(self, instrument: Any, resolution: float) -> tuple[int, int]:
        """The steps fall on whole days, where the local vol jumps and dividends are paid."""
        expiry = instrument.exercise().lastDate()
        days = expiry - self.valuation_date
        if days <= 0:
            raise ValueError(
                f"The option expires on {expiry.ISO()}, not after the bridge's valuation date "
                f"{self.valuation_date.ISO()}. Count its dates from bridge.valuation_date."
            )
        if expiry > self.last_date:
            raise ValueError(
                f"The option expires on {expiry.ISO()}, after the bridge's last date {self.last_date.ISO()}. "
                f"Call to_quantlib(horizon={math.ceil(days / DAYS_A_YEAR)})."
            )
        vanilla = isinstance(instrument, ql.VanillaOption)
        curves = self._fit.model.curves
        steps, nodes = VANILLA_GRID if vanilla else BARRIER_GRID
        if isinstance(instrument, ql.BarrierOption):  # This mesh is even, so a wider one needs more nodes.
            t = days / DAYS_A_YEAR
            width = MESH_STDS * self.fd_process.blackVolatility().blackVol(t, 1.0, True) * math.sqrt(t)
            nodes = round(nodes * width / self._structures.usual_width(t))
        drops = curves.dividend_amounts / curves.forward(curves.dividend_times)
        drop = drops.max(initial=0.0, where=curves.dividend_times * DAYS_A_YEAR < days + 1)
        a_day = math.ceil(resolution * max(steps / days, 0.0 if vanilla else drop / DROP_A_STEP))
        return days * a_day - DAMPING_STEPS, round(nodes * resolution)

    def _price_double_barrier(self, instrument: Any, steps: int, nodes: int, resolution: float) -> float:
        """QuantLib's engine is Heston's; with the variance held at 1, its leverage is the local vol."""
        market = self.process.riskFreeRate(), self.process.dividendYield(), self.process.stateVariable()
        model = ql.HestonModel(ql.HestonProcess(*market, 1.0, 1.0, 1.0, 1e-4, 0.0))
        scheme = ql.FdmSchemeDesc.Douglas()
        instrument.setPricingEngine(
            ql.FdHestonDoubleBarrierEngine(model, steps, nodes // 2, 3, DAMPING_STEPS, scheme, self.local_vol)
        )
        try:
            return instrument.NPV()
        except RuntimeError as error:
            if "only Knock-Out" not in str(error):
                raise
        return self._price_natively(instrument, instrument_terms.double_knock_in, resolution)

    def _price_natively(self, instrument: Any, read: Callable[[Any], Any], resolution: float) -> float:
        """For an instrument that no QuantLib engine prices under a local vol."""
        spot = self._fit.model.curves.forward(0.0)
        if self.process.x0() != spot:
            raise ValueError(f"This {type(instrument).__name__} is priced only at the fitted spot, {spot:g}.")
        try:
            product = read(instrument_terms.StillMarket(instrument, self.valuation_date, spot))
        finally:
            instrument.setPricingEngine(None)
        return valuation.price(self._fit, product, resolution=resolution).value


def to_quantlib(fit: Fit, *, valuation_date: Any = None, horizon: float | None = None) -> QuantLibBridge:
    """The bridge of a fit.

    ``valuation_date`` is by default the quotes', or else QuantLib's evaluation date. The curves reach
    ``horizon`` years: by default twice the last expiry, and at least five.
    """
    if horizon is None:
        horizon = min(max(2 * float(fit.model.surface.expiries[-1]), SHORTEST_HORIZON), MAX_HORIZON)
    last_day = math.ceil(checks.positive("horizon", horizon) * DAYS_A_YEAR)
    today = _valuation_date(fit.model.valuation_date if valuation_date is None else valuation_date)
    if last_day >= ql.Date.maxDate() - today:
        raise ValueError(
            f"A horizon of {horizon:g} years runs past QuantLib's last date. Give a shorter one."
        )
    return QuantLibBridge(fit, today, max(last_day, 2))


def _valuation_date(value: Any) -> ql.Date:
    if value is None:
        value = ql.Settings.instance().evaluationDate
    stamp = to_timestamp(value.to_date() if isinstance(value, ql.Date) else value, "valuation_date")
    return ql.Date(stamp.day, stamp.month, stamp.year)
