"""The fitted model as a QuantLib process, and engines that run its local vol."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from mmotvol._base import checks
from mmotvol._base.times import MAX_HORIZON
from mmotvol._base.typing import Ints
from mmotvol.calibration.result import Fit
from mmotvol.market.clock import are_dates, gap_ends
from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.schedules import closes_before
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.pricing.contract import Binder
from mmotvol.pricing.effort import N_PATHS, check_effort, check_resolution
from mmotvol.pricing.methods import estimate
from mmotvol.pricing.risk.shifts.shift import STICKY_STRIKE, Shift
from mmotvol.pricing.risk.shifts.shifter import ShiftedSmiles, Shifter
from mmotvol.quantlib.evaluation_date import evaluated_on, evaluation_date
from mmotvol.quantlib.exercise import check_exercise
from mmotvol.quantlib.instrument_terms import (
    VARIANCE_NODES,
    StillMarket,
    one_touch_as_barrier,
    read_asian,
    read_barrier,
    read_double_barrier,
    steady_heston,
)
from mmotvol.quantlib.structures import DAYS_A_YEAR, MESH_STDS, Structures

HORIZON_OVER_LAST_EXPIRY = 2
"""The default horizon leaves this room for trades that outlive the quotes."""
SHORTEST_DEFAULT_HORIZON = 5.0
"""In years: enough for most trades, while a longer horizon takes longer to tabulate."""
FEWEST_DAYS = 2
"""However short the horizon, the tables of Black vols get two dates to interpolate between."""

VANILLA_STEPS = 3000
"""They are many, since each reads the local vol once and it jumps at every expiry."""
VANILLA_NODES = 800
BARRIER_STEPS = 4000
"""At a barrier QuantLib's schemes are only of first order in time, so the work goes to steps, not nodes."""
BARRIER_NODES = 300
DROP_A_STEP = 0.0025
"""The most that a dividend may move the spot in one step; at a barrier, more can be unstable."""
DAMPING_STEPS = 2
"""Implicit steps that keep the payoff's kink from ringing; they are of first order, so there are few."""
LEVERAGE_UNIT = 0.01
"""QuantLib raises any leverage below 0.01 to that, so a local vol is handed to it in these units."""

_INSTRUMENTS = (ql.VanillaOption, ql.BarrierOption, ql.DoubleBarrierOption, ql.DiscreteAveragingAsianOption)


class _Market(NamedTuple):
    """The model's own local vol, with a yield that leaves the dividends' cash to an engine."""

    structures: Structures
    dividend_yield: ql.YieldTermStructureHandle
    local_vol: ql.LocalVolTermStructure


class QuantLibBridge:
    """The fitted model as a QuantLib process, with engines that run its local vol.

    The estimator's ``to_quantlib`` returns one. QuantLib counts whole days, so its date
    ``valuation_date + d`` is the model's time ``d / 365``.

    A QuantLib process cannot drop by cash. So in these the dividends are in the dividend curve, and the local
    vol is the one that then gives the model's Europeans: do not pass the dividends to an engine as well.
    ``price`` runs the model's own local vol, with the dividends in cash.

    Attributes
    ----------
    process : QuantLib.GeneralizedBlackScholesProcess
        The model's spot, curves, local vol and Black vol, for Monte Carlo and analytic engines.
    fd_process : QuantLib.GeneralizedBlackScholesProcess
        The same for finite-difference engines, and only with ``localVol=True``. They take the width of their
        mesh from the Black vol, so this one's is no price, but gives a mesh that holds a steep skew.
    local_vol : QuantLib.LocalVolTermStructure
        The local vol, which can be the target of a Heston-SLV calibration. Here and in both processes, it
        carries a trading clock's average pace over each step of ``times_``, so that long steps are safe.
        ``price`` gives each day its own.
    valuation_date : QuantLib.Date
        The first date of the curves.
    last_date : QuantLib.Date
        The last date of the curves.

    Examples
    --------
    >>> import QuantLib as ql
    >>> from mmotvol import MartingaleSinkhornCalibrator
    >>> from mmotvol.market.synthetic import heston_quotes
    >>> model = MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes(expiries=[0.5]))
    >>> bridge = model.to_quantlib(valuation_date="2024-01-02", horizon=1)
    >>> exercise = ql.AmericanExercise(bridge.valuation_date, bridge.valuation_date + 182)
    >>> put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), exercise)
    >>> round(bridge.price(put, resolution=0.25), 1)
    4.6
    """

    def __init__(self, fit: Fit, valuation_date: ql.Date, last_day: int) -> None:
        structures = Structures(
            fit.model, _without_cash(fit, last_day / DAYS_A_YEAR), valuation_date, last_day
        )
        self._fit = fit
        self._structures = structures
        self.valuation_date = valuation_date
        self.last_date = valuation_date + last_day
        self.local_vol = structures.local_vol()
        spot = ql.QuoteHandle(ql.SimpleQuote(structures.spot))
        dividend = ql.YieldTermStructureHandle(structures.dividend())
        risk_free = ql.YieldTermStructureHandle(structures.risk_free())
        local_vol = ql.LocalVolTermStructureHandle(self.local_vol)
        black_vol = ql.BlackVolTermStructureHandle(structures.black_vol())
        mesh_vol = ql.BlackVolTermStructureHandle(structures.mesh_vol())
        self.process = ql.GeneralizedBlackScholesProcess(spot, dividend, risk_free, black_vol, local_vol)
        self.fd_process = ql.GeneralizedBlackScholesProcess(spot, dividend, risk_free, mesh_vol, local_vol)
        self._markets: dict[tuple[int, bytes, float], _Market] = {}

    def __repr__(self) -> str:
        return f"QuantLibBridge({self.valuation_date.ISO()} to {self.last_date.ISO()})"

    def price(self, instrument: Any, *, resolution: float = 1.0) -> float:
        """Value a QuantLib instrument under the local vol.

        Vanilla, barrier and double knock-out options run on QuantLib's finite-difference engines, which
        replace the instrument's own. Double knock-ins, double knock-outs over a cash dividend, barriers over
        an event's gap, and Asians go to the model's induction and Monte Carlo, and are left without an
        engine. QuantLib's global evaluation date is ignored, and left as it was.

        Parameters
        ----------
        instrument : QuantLib.Instrument
            A ``VanillaOption`` with European, American or Bermudan exercise that pays at once and has no
            rebate; or, with European exercise, a ``BarrierOption``, a ``DoubleBarrierOption`` or a
            ``DiscreteAveragingAsianOption`` on the average price. Those that go to the model need a
            ``PlainVanillaPayoff``.
        resolution : float, default 1.0
            Multiplies the nodes and the time steps; from 0.25 to 16.

        Returns
        -------
        float
            The value on ``valuation_date``.

        Raises
        ------
        TypeError
            If the instrument is of another kind.
        ValueError
            If it does not expire after ``valuation_date`` and by ``last_date``, or has an exercise or a
            payoff that the bridge does not price.
        """
        _check_kind(instrument)
        resolution = check_resolution(resolution)
        self._check_expiry(instrument)
        with evaluated_on(self.valuation_date):
            check_exercise(instrument, self.valuation_date)
            if isinstance(instrument, ql.DiscreteAveragingAsianOption):
                return self._price_as_product(instrument, read_asian, resolution)
            if isinstance(instrument, ql.DoubleBarrierOption):
                return self._price_double_barrier(instrument, resolution)
            return self._price_vanilla_or_barrier(instrument, resolution)

    def _check_expiry(self, instrument: Any) -> None:
        if not instrument.exercise().dates():
            raise ValueError("The option's exercise has no date. Give it one, as in EuropeanExercise(date).")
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

    def _price_vanilla_or_barrier(self, instrument: Any, resolution: float) -> float:
        has_barrier = isinstance(instrument, ql.BarrierOption)
        if has_barrier and self._spans_a_gap(instrument):
            return self._price_as_product(instrument, read_barrier, resolution)
        engine_type = ql.FdBlackScholesBarrierEngine if has_barrier else ql.FdBlackScholesVanillaEngine
        steps, nodes = self._grid(instrument, resolution)
        scheme = ql.FdmSchemeDesc.Douglas()
        use_local_vol = True
        market = self._market_of(instrument)
        dividends = market.structures.cash_dividends(instrument.exercise().lastDate() - self.valuation_date)
        process = ql.GeneralizedBlackScholesProcess(
            self.fd_process.stateVariable(),
            market.dividend_yield,
            self.fd_process.riskFreeRate(),
            self.fd_process.blackVolatility(),
            ql.LocalVolTermStructureHandle(market.local_vol),
        )
        engine = engine_type(process, dividends, steps, nodes, DAMPING_STEPS, scheme, use_local_vol)
        instrument.setPricingEngine(engine)
        if has_barrier:
            return instrument.NPV()
        # The vanilla engine pays a one-touch only from the first node past its strike, and so too little.
        knock_out = one_touch_as_barrier(instrument, self.valuation_date, self.process.x0())
        if knock_out is None:
            return instrument.NPV()
        return self._price_vanilla_or_barrier(knock_out, resolution)

    def _price_double_barrier(self, instrument: Any, resolution: float) -> float:
        """QuantLib's engine is Heston's; with the variance held still, its leverage is the local vol."""
        days = instrument.exercise().lastDate() - self.valuation_date
        if self._pays_cash(days) or self._spans_a_gap(instrument):  # It takes neither.
            return self._price_as_product(instrument, read_double_barrier, resolution)
        market = self._market_of(instrument, LEVERAGE_UNIT)
        steps, nodes = self._grid(instrument, resolution)
        spot_nodes = nodes // 2  # They span only the corridor, and each comes with the variance's nodes.
        engine = ql.FdHestonDoubleBarrierEngine(
            steady_heston(
                self.process.riskFreeRate(),
                market.dividend_yield,
                self.process.stateVariable(),
                LEVERAGE_UNIT**2,
            ),
            steps,
            spot_nodes,
            VARIANCE_NODES,
            DAMPING_STEPS,
            ql.FdmSchemeDesc.Douglas(),
            market.local_vol,
        )
        instrument.setPricingEngine(engine)
        try:
            return instrument.NPV()
        except RuntimeError as error:  # The instrument does not tell whether it knocks in, but this does.
            if "only Knock-Out" not in str(error):
                raise
        return self._price_as_product(instrument, read_double_barrier, resolution)

    def _pays_cash(self, days: int) -> bool:
        is_due = self._structures.ex_days <= days
        return bool(self._fit.model.curves.dividend_cash[is_due].any())

    def _spans_a_gap(self, instrument: Any) -> bool:
        days = instrument.exercise().lastDate() - self.valuation_date
        return len(gap_ends(self._fit.model.clock, days / DAYS_A_YEAR)) > 0

    def _market_of(self, instrument: Any, vol_unit: float = 1.0) -> _Market:
        """The local vol's table is large, so it is made for only as many years as are needed, and kept."""
        years = math.ceil((instrument.exercise().lastDate() - self.valuation_date) / DAYS_A_YEAR)
        pay_days = self._pay_days(instrument)
        key = years, pay_days.tobytes(), vol_unit
        if key not in self._markets:
            model = self._fit.model
            last_day = self._structures.last_day
            structures = Structures(model, model, self.valuation_date, last_day, pay_days)
            dividend_yield = ql.YieldTermStructureHandle(structures.dividend())
            local_vol = structures.daily_local_vol(min(years * DAYS_A_YEAR, last_day), vol_unit)
            self._markets[key] = _Market(structures, dividend_yield, local_vol)
        return self._markets[key]

    def _pay_days(self, instrument: Any) -> Ints:
        """QuantLib pays after any exercise of the same date, so the cash comes on the day before its ex-day.

        For an American call it comes at the close before, which is then the last chance of exercise. An
        American put is exercised just after it, so there it comes on the ex-day, unless that is the expiry.
        """
        model = self._fit.model
        ex_days = self._structures.ex_days
        if not isinstance(instrument, ql.VanillaOption):
            return np.maximum(ex_days - 1, 1)  # A knock-in's engine fails on a payment today.
        payoff = ql.as_plain_vanilla_payoff(instrument.payoff())
        if payoff is None or instrument.exercise().type() != ql.Exercise.American:
            return ex_days - 1
        if payoff.optionType() == ql.Option.Put:
            return ex_days - (ex_days == instrument.exercise().lastDate() - self.valuation_date)
        closes = closes_before(model.clock.valuation_date, model.clock.exchange, model.curves.dividend_times)
        return np.minimum(ex_days - 1, np.rint(closes * DAYS_A_YEAR).astype(int))

    def _price_as_product(
        self, instrument: Any, read_terms: Callable[[StillMarket], Any], resolution: float
    ) -> float:
        """For an instrument that no QuantLib engine prices under a local vol."""
        spot = self._fit.model.curves.forward(0.0)
        if self.process.x0() != spot:
            raise ValueError(f"This {type(instrument).__name__} is priced only at the fitted spot, {spot:g}.")
        try:
            product = read_terms(StillMarket(instrument, self.valuation_date, spot))
        finally:
            instrument.setPricingEngine(None)
        effort = check_effort(N_PATHS, random_state=0, resolution=resolution)
        return float(estimate(Binder(self._fit.model)(product), effort).value)

    def _grid(self, instrument: Any, resolution: float) -> tuple[int, int]:
        """The steps besides the damping ones, and the nodes.

        The steps fall on whole days, where the local vol jumps and dividends are paid.
        """
        days = instrument.exercise().lastDate() - self.valuation_date
        if isinstance(instrument, ql.VanillaOption):
            steps_a_day = VANILLA_STEPS / days
            nodes = VANILLA_NODES
        else:
            steps_a_day = max(BARRIER_STEPS / days, self._largest_drop(days) / DROP_A_STEP)
            nodes = BARRIER_NODES
        if isinstance(instrument, ql.BarrierOption):  # This mesh is even, so a wider one needs more nodes.
            t = days / DAYS_A_YEAR
            nodes = round(nodes * self._mesh_half_width(t) / self._structures.usual_half_width(t))
        steps = days * math.ceil(resolution * steps_a_day)
        return steps - DAMPING_STEPS, round(nodes * resolution)

    def _largest_drop(self, days: int) -> float:
        """The largest dividend within so many days, as a share of the forward."""
        curves = self._fit.model.curves
        drops = curves.dividend_amounts / curves.forward(curves.dividend_times)
        return drops.max(initial=0.0, where=curves.dividend_times * DAYS_A_YEAR < days + 1)

    def _mesh_half_width(self, t: float) -> float:
        any_strike = 1.0
        extrapolate = True
        vol = self.fd_process.blackVolatility().blackVol(t, any_strike, extrapolate)
        return MESH_STDS * vol * math.sqrt(t)


def to_quantlib(fit: Fit, *, valuation_date: Any = None, horizon: Any = None) -> QuantLibBridge:
    """The bridge of a fit.

    ``valuation_date`` is by default the quotes', or else QuantLib's evaluation date. The curves reach
    ``horizon`` years: by default twice the last expiry, and at least five.
    """
    if horizon is None:
        last_expiry = float(fit.model.expiries[-1])
        horizon = max(HORIZON_OVER_LAST_EXPIRY * last_expiry, SHORTEST_DEFAULT_HORIZON)
        horizon = min(horizon, MAX_HORIZON)
    elif are_dates(horizon):
        horizon = fit.model.clock.years(horizon)
    last_day = math.ceil(checks.positive("horizon", horizon) * DAYS_A_YEAR)
    today = _valuation_date(fit.model.valuation_date if valuation_date is None else valuation_date)
    if last_day >= ql.Date.maxDate() - today:
        raise ValueError(
            f"A horizon of {horizon:g} years runs past QuantLib's last date. Give a shorter one."
        )
    return QuantLibBridge(fit, today, max(last_day, FEWEST_DAYS))


def _without_cash(fit: Fit, horizon: float) -> LocalVolModel:
    """The diffusion with the same smiles whose dividends are all in proportion to the spot."""
    curves = fit.model.curves
    if not curves.dividend_cash.any():
        return fit.model
    shift = Shift(curves=dataclasses.replace(curves, dividend_cash=np.empty(0)))
    shifter = Shifter(fit, STICKY_STRIKE, horizon)
    return ShiftedSmiles(shifter, shift, shifter.needed_expiries(shift)).model


def _valuation_date(value: Any) -> ql.Date:
    if value is None:
        value = evaluation_date()
    if isinstance(value, ql.Date):
        value = value.to_date()
    stamp = to_timestamp(value, "valuation_date")
    return ql.Date(stamp.day, stamp.month, stamp.year)


def _check_kind(instrument: Any) -> None:
    name = type(instrument).__name__
    # Quanto and partial-time options are subclasses of the plain ones, but have other terms.
    if not isinstance(instrument, _INSTRUMENTS) or name.startswith(("Quanto", "Partial")):
        known = ", ".join(kind.__name__ for kind in _INSTRUMENTS)
        raise TypeError(
            f"The bridge prices QuantLib's {known}, not {name}. "
            "A product of mmotvol.products goes to the model's own price."
        )
