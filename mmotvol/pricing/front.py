"""The methods by which a fitted estimator prices products and gives their risk."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from mmotvol._base import checks
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.result import Calibrator, FitResult
from mmotvol.pricing.contracts.catalogue import bind, own_contract
from mmotvol.pricing.effort import N_PATHS, check_effort
from mmotvol.pricing.methods import estimate
from mmotvol.pricing.risk.explain import explain
from mmotvol.pricing.risk.greeks import hedge_ratios, risk
from mmotvol.pricing.risk.scenarios import SPOT_MOVES, VOL_MOVES, scenarios
from mmotvol.pricing.risk.shifts.shift import check_dynamics
from mmotvol.pricing.risk.trades import trades_of
from mmotvol.pricing.valuation import Valuation
from mmotvol.products import Book
from mmotvol.products.terms import Product

if TYPE_CHECKING:
    from mmotvol.pricing.bounds.results import Bounds


class PricingMixin:
    """For an estimator that has a ``_fit``."""

    @property
    def _fit(self) -> FitResult:
        raise NotImplementedError

    def price(
        self,
        product: Product,
        *,
        method: str | None = None,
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
        n_paths : int, default=131072
            For Monte Carlo: at least 1024, and rounded up to a multiple of 64.
        random_state : int, Generator, RandomState or None, default=0
            The seed, so that a price repeats. None draws afresh.
        sobol : bool, default=False
            Draw scrambled Sobol points.
        resolution : float, default=1.0
            Multiplies the induction's nodes and steps; from 0.25 to 16.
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
        contract = bind(product, self._fit.model)
        effort = check_effort(n_paths, random_state, resolution)
        sobol = checks.flag("sobol", sobol)
        if method is not None:
            allowed = own_contract(product, self._fit.model).methods
            method = checks.choice(f"For this {type(product).__name__}, method", method, *allowed)
        greeks = functools.partial(hedge_ratios, self._fit, contract, check_dynamics(dynamics), effort)
        found = estimate(contract, effort, method, sobol)
        return Valuation(*found._replace(value=float(found.value)), greeks=greeks)

    def bounds(self, product: Product, *, tolerance: float | None = None) -> "Bounds":
        """Give the least and greatest price that the quotes allow, each with the hedge that proves it.

        They are over all martingales that price every used quote inside its bid and ask, with jumps or
        without. The forwards and discounts are those of ``curves_``.

        Parameters
        ----------
        product : object
            From ``mmotvol.products``: a ``Barrier``, a ``OneTouch``, or a payoff of the spot on at most two
            future dates, such as a ``European``, a ``Digital``, a ``ForwardStart`` or a ``PathPayoff``.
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
            return bounds(self._fit, product, tolerance)

    def risk(
        self,
        book: Book | Product,
        *,
        dynamics: str | float = "sticky_strike",
        n_paths: int = N_PATHS,
        random_state: Any = 0,
        resolution: float = 1.0,
    ) -> pd.DataFrame:
        """Give the value and the Greeks of each trade.

        Parameters
        ----------
        book : Book or product
            From ``mmotvol.products``.
        dynamics : {"sticky_strike", "sticky_moneyness", "local_vol"} or float, default="sticky_strike"
            How the smile follows the forward, as in ``shifted``.
        n_paths : int, default=131072
            For Monte Carlo, as in ``price``.
        random_state : int, Generator, RandomState or None, default=0
            The seed, which all the valuations share.
        resolution : float, default=1.0
            For the induction, as in ``price``.

        Returns
        -------
        DataFrame
            A row for each trade, times its quantity. ``value`` is that of ``price``. ``delta`` and ``gamma``
            are per unit of the spot. ``vega`` and ``rho`` are per unit of a parallel shift, so a point is a
            hundredth of them. ``theta`` is the P&L of the next calendar day, with any cash that is paid.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> from mmotvol.products import Book, European
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 100, 120], "implied_vol": 0.2})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
        >>> book = Book({"call": (10, European(100, 1.0))})
        >>> model.risk(book).round(2)[["value", "delta", "gamma", "theta"]].to_dict("index")
        {'call': {'value': 79.66, 'delta': 5.4, 'gamma': 0.2, 'theta': -0.11}}
        """
        trades = trades_of(book, self._fit.model)
        effort = check_effort(n_paths, random_state, resolution)
        with serial_blas():
            return risk(self._fit, trades, check_dynamics(dynamics), effort)

    def scenarios(
        self,
        book: Book | Product,
        *,
        spot: float | Sequence[float] = SPOT_MOVES,
        vol: float | Sequence[float] = VOL_MOVES,
        dynamics: str | float = "sticky_strike",
        n_paths: int = N_PATHS,
        random_state: Any = 0,
        resolution: float = 1.0,
    ) -> pd.DataFrame:
        """Give a book's P&L if the spot and the vol move at once.

        Parameters
        ----------
        book : Book or product
            From ``mmotvol.products``.
        spot : float or list of float, default=(-0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1)
            Relative moves. One that passes a continuous barrier touches it.
        vol : float or list of float, default=(-0.02, 0.0, 0.02, 0.05)
            Moves that are added to every implied vol.
        dynamics : {"sticky_strike", "sticky_moneyness", "local_vol"} or float, default="sticky_strike"
            How the smile follows the forward, as in ``shifted``.
        n_paths : int, default=131072
            For Monte Carlo, as in ``price``.
        random_state : int, Generator, RandomState or None, default=0
            The seed, which all the valuations share.
        resolution : float, default=1.0
            For the induction, as in ``price``.

        Returns
        -------
        DataFrame
            A row for each move of the spot, and a column for each of the vol.
            ``mmotvol.reporting.plot_scenarios`` draws it.

        Warns
        -----
        MissedQuotesWarning
            If a scenario's smiles allow arbitrage.
        ConvergenceWarning
            If the local vol cannot follow them for another reason.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> from mmotvol.products import Book, European
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 100, 120], "implied_vol": 0.2})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
        >>> book = Book({"call": (10, European(100, 1.0))})
        >>> model.scenarios(book, spot=[-0.1, 0], vol=[0, 0.05]).round(1).to_numpy().tolist()
        [[-43.8, -26.9], [0.0, 19.8]]
        """
        trades = trades_of(book, self._fit.model)
        effort = check_effort(n_paths, random_state, resolution)
        with serial_blas():
            return scenarios(self._fit, trades, spot, vol, check_dynamics(dynamics), effort)

    def explain(
        self,
        book: Book | Product,
        later_model: Calibrator,
        *,
        n_paths: int = N_PATHS,
        random_state: Any = 0,
        resolution: float = 1.0,
    ) -> pd.DataFrame:
        """Split each trade's P&L, from this model to a later one, by its causes.

        Parameters
        ----------
        book : Book or product
            With its terms as they stand at this model's date. Whatever is fixed or observed between the two
            dates is taken at the later model's spot.
        later_model : estimator
            Of this one's kind: fitted to later quotes of the same underlying, or ``shifted``. What a change
            of a stochastic-local vol's factor or mixing does is ``unexplained``.
        n_paths : int, default=131072
            For Monte Carlo, as in ``price``.
        random_state : int, Generator, RandomState or None, default=0
            The seed, which all the valuations share.
        resolution : float, default=1.0
            For the induction, as in ``price``.

        Returns
        -------
        DataFrame
            A row for each trade. ``total`` is the change of its value, with any cash that it paid. That is
            the sum of ``time``, of ``spot`` from delta and gamma at sticky strikes, of ``vol`` from the moves
            of the smiles to first order, of ``rates`` from the other moves of the curves, and of what is
            ``unexplained``. Values are by Monte Carlo only where there is no other method.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> from mmotvol.products import Book, European
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 100, 120], "implied_vol": 0.2})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
        >>> book = Book({"call": (10, European(100, 1.0))})
        >>> table = model.explain(book, model.shifted(spot=0.01, vol=0.005, days=1))
        >>> table.round(1)[["time", "spot", "vol", "total"]].to_dict("index")
        {'call': {'time': -0.1, 'spot': 5.5, 'vol': 2.0, 'total': 7.4}}
        """
        if not isinstance(later_model, PricingMixin) or type(later_model._fit) is not type(self._fit):
            raise TypeError(
                f"later_model must be a fitted estimator of this one's kind, not {later_model!r}."
            )
        trades = trades_of(book, self._fit.model)
        effort = check_effort(n_paths, random_state, resolution)
        with serial_blas():
            return explain(self._fit, later_model._fit.model, trades, effort)
