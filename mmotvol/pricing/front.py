"""The methods by which a fitted model prices products."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from mmotvol._native.threads import serial_blas
from mmotvol.calibration.result import Calibrator
from mmotvol.market.schedules import Times
from mmotvol.pricing.cash_flows import cash_flows
from mmotvol.pricing.contract import Binder, Contract
from mmotvol.pricing.effort import N_PATHS, Effort, check_effort
from mmotvol.pricing.marks import marks
from mmotvol.pricing.methods import check_method, estimate, std_error
from mmotvol.pricing.risk.front import RiskMixin
from mmotvol.pricing.risk.greeks import hedge_ratios
from mmotvol.pricing.risk.shifts.shift import Dynamics, check_dynamics
from mmotvol.pricing.solve import solve
from mmotvol.pricing.valuation import Valuation
from mmotvol.products.terms import Product

if TYPE_CHECKING:
    from mmotvol.pricing.bounds.results import Bounds


HedgeRatios = Callable[[Contract, Dynamics, Effort], tuple[Any, Any]]


class ValueMixin:
    """For any model, of one underlying or several."""

    def _binder(self, past_fixings: Any, funding_spread: Any) -> Binder:
        raise NotImplementedError

    def _hedge_ratios(self) -> HedgeRatios:
        """What gives a delta and a gamma, even after the estimator has been fitted again."""
        raise NotImplementedError

    def price(
        self,
        product: Product,
        *,
        method: str | None = None,
        past_fixings: Any = None,
        funding_spread: float = 0.0,
        n_paths: int = N_PATHS,
        random_state: Any = 0,
        sobol: bool = False,
        resolution: float = 1.0,
        dynamics: str | float = "sticky_strike",
    ) -> Valuation:
        """Value a product.

        Parameters
        ----------
        product : object
            One of ``mmotvol.products``.
        method : {"chain", "induction", "monte_carlo"}, optional
            By default the first that the product allows.
        past_fixings : Series or DataFrame, optional
            Closes by date, for a trade that began earlier. A DataFrame has a column for each underlying.
        funding_spread : float, default=0.0
            Added to the zero rates that discount the payments, such as 0.008. The forwards keep their own.
        n_paths : int, default=131072
            For Monte Carlo: at least 1024, and rounded up to a multiple of 64.
        random_state : int, Generator, RandomState or None, default=0
            The seed, so that a price repeats. None draws afresh.
        sobol : bool, default=False
            Draw scrambled Sobol points, as joint paths of several underlyings always do.
        resolution : float, default=1.0
            Multiplies the induction's nodes and steps, and the steps of joint paths; from 0.25 to 16.
        dynamics : {"sticky_strike", "sticky_moneyness", "local_vol"} or float, default="sticky_strike"
            How the smile follows the forward in the delta and gamma, as in ``risk``.

        Returns
        -------
        Valuation
            The value with its standard error, delta and gamma.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> from mmotvol.products import Barrier
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 100, 120], "implied_vol": 0.2})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
        >>> round(model.price(Barrier(100, 1.0, barrier=90, barrier_type="down-and-out")).value, 2)
        6.47
        """
        effort = check_effort(n_paths, random_state, resolution, method, sobol)
        contract = self._binder(past_fixings, funding_spread)(product)
        check_method(contract, effort)
        greeks = functools.partial(self._hedge_ratios(), contract, check_dynamics(dynamics), effort)
        found = estimate(contract, effort)
        return Valuation(
            float(found.value), float(std_error(found.deviations)), found.method, found.n_paths, greeks
        )

    def solve(
        self,
        product: Product,
        term: str,
        target: float,
        *,
        method: str | None = None,
        past_fixings: Any = None,
        funding_spread: float = 0.0,
        n_paths: int = N_PATHS,
        random_state: Any = 0,
        resolution: float = 1.0,
    ) -> float:
        """Find the value of one term at which a product has a given price.

        Parameters
        ----------
        product : object
            One of ``mmotvol.products``. The search starts from its own value of the term.
        term : str
            The name of a term that is a number, such as "coupon". For a ``TermSheet``, one of its ``terms``.
        target : float
            The price to meet, such as the notional less a fee.
        method : {"chain", "induction", "monte_carlo"}, optional
            As in ``price``.
        past_fixings : Series or DataFrame, optional
            Closes by date, as in ``price``.
        funding_spread : float, default=0.0
            Added to the rates that discount the payments, as in ``price``.
        n_paths : int, default=131072
            For Monte Carlo, as in ``price``.
        random_state : int, Generator, RandomState or None, default=0
            The seed, which all the prices share.
        resolution : float, default=1.0
            For the induction, as in ``price``.

        Returns
        -------
        float
            The term's value.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> from mmotvol.products import Autocallable
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 100, 120], "implied_vol": 0.2})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
        >>> note = Autocallable(1.0, coupon=0.01, knock_in_barrier=0.8, notional=100)
        >>> round(model.solve(note, "coupon", target=100), 3)
        0.033
        """
        effort = check_effort(n_paths, random_state, resolution, method)
        bind = self._binder(past_fixings, funding_spread)
        check_method(bind(product), effort)
        return solve(lambda each: float(estimate(bind(each), effort).value), product, term, target)

    def cash_flows(
        self,
        product: Product,
        *,
        past_fixings: Any = None,
        funding_spread: float = 0.0,
        n_paths: int = N_PATHS,
        random_state: Any = 0,
    ) -> pd.DataFrame:
        """Give what a product is expected to pay on each date, and the chance that it ends then.

        The means are risk-neutral, over the paths of its Monte Carlo value. So a product that can end at
        any moment, such as an American or a continuous knock-out, has none.

        Parameters
        ----------
        product : object
            One of ``mmotvol.products``.
        past_fixings : Series or DataFrame, optional
            Closes by date, as in ``price``.
        funding_spread : float, default=0.0
            Added to the rates that discount the payments, as in ``price``.
        n_paths : int, default=131072
            As in ``price``.
        random_state : int, Generator, RandomState or None, default=0
            The seed.

        Returns
        -------
        DataFrame
            A row for each payment date that is left: its ``date`` if the model has one, its ``time`` in
            years, the expected ``amount``, today's ``value`` of that with its ``std_error``, and the
            ``chance_of_ending`` with this payment. ``attrs["expected_life"]`` is in years.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> from mmotvol.products import Autocallable
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 100, 120], "implied_vol": 0.2})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
        >>> flows = model.cash_flows(Autocallable(1.0, coupon=0.02))
        >>> flows["chance_of_ending"].round(2).tolist(), round(flows.attrs["expected_life"], 2)
        ([0.48, 0.12, 0.06, 0.34], 0.56)
        """
        effort = check_effort(n_paths, random_state, resolution=1.0)
        return cash_flows(self._binder(past_fixings, funding_spread)(product), effort)


class PricingMixin(RiskMixin, ValueMixin):
    """For an estimator that has a ``_fit``."""

    def _hedge_ratios(self) -> HedgeRatios:
        return functools.partial(hedge_ratios, self._fit)

    def marks(self, times: Times | None = None, *, since: Calibrator | None = None) -> pd.DataFrame:
        """Give the forward, the vol at the money, the risk reversal, the butterfly and the variance swap.

        Parameters
        ----------
        times : array-like, optional
            Years or dates; by default the quoted expiries.
        since : estimator, optional
            Another model of the same underlying, such as yesterday's. An expiry or a date is compared with
            the same date there, and a number of years with the same number.

        Returns
        -------
        DataFrame
            A row for each time, under its ``expiry`` if the model has a date, with its ``maturity`` and
            ``forward``. The rest are decimal vols. ``atm`` is at the forward. Of the call and the put with
            forward deltas of 0.25 and -0.25, ``rr25`` is the first's vol less the second's, and ``bf25``
            their mean less ``atm``. ``variance_swap`` is the fair strike of a continuous swap that leaves out
            the drops by dividends. With ``since`` each has its change, as in ``atm_change``.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 100, 120]})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes.assign(implied_vol=[0.24, 0.2, 0.18]))
        >>> table = model.shifted(vol=0.01).marks(since=model)
        >>> table[["atm", "rr25", "atm_change"]].round(2).to_dict("records")
        [{'atm': 0.21, 'rr25': -0.04, 'atm_change': 0.01}]
        """
        if not isinstance(since, PricingMixin | None):
            raise TypeError(f"since must be a fitted estimator, not {since!r}.")
        with serial_blas():
            return marks(self._fit, times, None if since is None else since._fit)

    def bounds(
        self, product: Product, *, past_fixings: Any = None, tolerance: float | None = None
    ) -> "Bounds":
        """Give the least and greatest price that the quotes allow, each with the hedge that proves it.

        They are over all martingales that price every used quote inside its bid and ask, with jumps or
        without. The forwards and discounts are those of ``curves_``.

        Parameters
        ----------
        product : object
            From ``mmotvol.products``: a ``Barrier``, a ``OneTouch``, or a payoff of the spot on at most two
            future dates, such as a ``European``, a ``Digital``, a ``ForwardStart`` or a ``PathPayoff``.
        past_fixings : Series or DataFrame, optional
            Closes by date, as in ``price``.
        tolerance : float, optional
            The gap to accept, in the units of the price. A wider one gives hedges with fewer options. By
            default it follows the payoff's size, and is about 1 bp of the spot for an option at the money.

        Returns
        -------
        Bounds
            Its ``lower`` and ``upper`` each have a ``value``, a ``hedge`` and a ``gap``.

        Warns
        -----
        MissedQuotesWarning
            If the quotes allow arbitrage, so that some must give way.
        ConvergenceWarning
            If a bound, which still holds, may be far from the best.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> from mmotvol.products import OneTouch
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 100, 120], "implied_vol": 0.2})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
        >>> upper = model.bounds(OneTouch(120, 1.0)).upper
        >>> round(upper.value, 3), upper.hedge.quantities.round(3).tolist()
        (0.398, [0.0, 0.05, 0.0])
        """
        from mmotvol.pricing.bounds.products import bounds  # A fit is spared the import of the programmes.

        with serial_blas():
            return bounds(self._fit, self._binder(past_fixings, funding_spread=0.0), product, tolerance)
