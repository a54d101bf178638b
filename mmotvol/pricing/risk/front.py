"""The methods by which a fitted estimator gives the risk of a book."""

from typing import Any

import pandas as pd

from mmotvol._native.threads import serial_blas
from mmotvol.calibration.result import Calibrator, FitResult
from mmotvol.pricing.contract import Binder
from mmotvol.pricing.effort import N_PATHS, check_effort
from mmotvol.pricing.risk.explain import explain
from mmotvol.pricing.risk.greeks import check_request, risk
from mmotvol.pricing.risk.scenarios import SPOT_MOVES, VOL_MOVES, Days, Grid, Moves, scenarios
from mmotvol.pricing.risk.shifts.shift import check_dynamics
from mmotvol.pricing.risk.trades import index_of, trades_of
from mmotvol.products import Book
from mmotvol.products.terms import Product
from mmotvol.readers.underlyings import check_same_underlying


class RiskMixin:
    """For an estimator that has a ``_fit``."""

    @property
    def _fit(self) -> FitResult:
        raise NotImplementedError

    def _binder(self, past_fixings: Any, funding_spread: Any) -> Binder:
        return Binder(self._fit.model, past_fixings, funding_spread, underlying=self._fit.market.underlying)

    def risk(
        self,
        book: Book | Product,
        *,
        greeks: str = "standard",
        units: str = "plain",
        method: str | None = None,
        dynamics: str | float = "sticky_strike",
        past_fixings: Any = None,
        funding_spread: float = 0.0,
        n_paths: int = N_PATHS,
        random_state: Any = 0,
        resolution: float = 1.0,
        verbose: bool = False,
    ) -> pd.DataFrame:
        """Give the value and the Greeks of each trade.

        Parameters
        ----------
        book : Book or product
            From ``mmotvol.products``.
        greeks : {"standard", "all"}, default="standard"
            "all" adds ``vanna`` and ``volga``, which are the slopes of delta and vega in the vol; and
            ``skew`` and ``dividend``, which are the value's slopes in those moves of ``shifted``.
        units : {"plain", "desk"}, default="plain"
            A desk has delta in cash, gamma as the change in that per 1% of the spot, rho per basis point,
            ``dividend`` per 1%, and the others per point of vol.
        method : {"chain", "induction", "monte_carlo"}, optional
            For the values, as in ``price``. A trade of a book that lacks it takes its default.
        dynamics : {"sticky_strike", "sticky_moneyness", "local_vol"} or float, default="sticky_strike"
            How the smile follows the forward, as in ``shifted``.
        past_fixings : Series or DataFrame, optional
            Closes by date, as in ``price``.
        funding_spread : float, default=0.0
            Added to the rates that discount the payments, as in ``price``.
        n_paths : int, default=131072
            For Monte Carlo, as in ``price``.
        random_state : int, Generator, RandomState or None, default=0
            The seed, which all the valuations share.
        resolution : float, default=1.0
            For the induction, as in ``price``.
        verbose : bool, default=False
            Show progress bars during a long wait.

        Returns
        -------
        DataFrame
            A row for each trade, times its quantity. ``value`` is that of ``price``. In plain units,
            ``delta`` and ``gamma`` are per unit of the spot, and ``vega`` and ``rho`` per unit of a parallel
            shift. ``theta`` is the P&L of the next calendar day, with any cash that is paid.
            ``std_error`` is that of a Monte Carlo value, and else 0.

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
        effort = check_effort(n_paths, random_state, resolution, method, verbose=verbose)
        trades = trades_of(book, self._binder(past_fixings, funding_spread), effort)
        with serial_blas():
            return risk(self._fit, trades, check_request(greeks, dynamics, units), effort).set_axis(
                index_of(book)
            )

    def scenarios(
        self,
        book: Book | Product,
        *,
        spot: Moves = SPOT_MOVES,
        vol: Moves = VOL_MOVES,
        skew: Moves = 0.0,
        front_vol: Moves = 0.0,
        dividend: Moves = 0.0,
        rate: Moves = 0.0,
        days: Days = 0,
        by_trade: bool = False,
        dynamics: str | float = "sticky_strike",
        past_fixings: Any = None,
        funding_spread: float = 0.0,
        n_paths: int = N_PATHS,
        random_state: Any = 0,
        resolution: float = 1.0,
        verbose: bool = False,
    ) -> pd.DataFrame:
        """Give a book's P&L if the market moves at once.

        Parameters
        ----------
        book : Book or product
            From ``mmotvol.products``.
        spot : float or list of float, default=(-0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1)
            Relative moves. One that passes a continuous barrier touches it.
        vol : float or list of float, default=(-0.02, 0.0, 0.02, 0.05)
            Moves that are added to every implied vol.
        skew, front_vol, dividend, rate : float or list of float, default=0.0
            As in ``shifted``. A number applies in every scenario, and a list adds a level to the rows.
        days : int, date or list of them, default=0
            Likewise. A fixing on the way is at the moved spot, and the P&L includes any cash paid.
        by_trade : bool, default=False
            Give each trade its own rows, under its name and its labels.
        dynamics : {"sticky_strike", "sticky_moneyness", "local_vol"} or float, default="sticky_strike"
            How the smile follows the forward, as in ``shifted``.
        past_fixings : Series or DataFrame, optional
            Closes by date, as in ``price``.
        funding_spread : float, default=0.0
            Added to the rates that discount the payments, as in ``price``.
        n_paths : int, default=131072
            For Monte Carlo, as in ``price``.
        random_state : int, Generator, RandomState or None, default=0
            The seed, which all the valuations share.
        resolution : float, default=1.0
            For the induction, as in ``price``.
        verbose : bool, default=False
            Show progress bars during a long wait.

        Returns
        -------
        DataFrame
            A row for each move of the spot, and a column for each of the vol.
            ``mmotvol.reporting.plot_scenarios`` draws it, or any ``.loc`` of its outer levels.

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
        effort = check_effort(n_paths, random_state, resolution, verbose=verbose)
        trades = trades_of(book, self._binder(past_fixings, funding_spread), effort)
        grid = Grid(
            days=days, rate=rate, dividend=dividend, front_vol=front_vol, skew=skew, spot=spot, vol=vol
        )
        with serial_blas():
            profits = scenarios(self._fit, trades, grid, check_dynamics(dynamics), effort)
        return grid.table(profits, index_of(book) if by_trade else None)

    def explain(
        self,
        book: Book | Product,
        later_model: Calibrator,
        *,
        method: str | None = None,
        past_fixings: Any = None,
        funding_spread: float = 0.0,
        n_paths: int = N_PATHS,
        random_state: Any = 0,
        resolution: float = 1.0,
        verbose: bool = False,
    ) -> pd.DataFrame:
        """Split each trade's P&L, from this model to a later one, by its causes.

        Parameters
        ----------
        book : Book or product
            With its terms as they stand at this model's date. A fixing between the two dates is its close in
            ``past_fixings``. Without that it is the later model's spot, with a warning if that is of
            another time.
        later_model : estimator
            Of this one's kind: fitted to later quotes of the same underlying, or ``shifted``. What a change
            of a stochastic-local vol's factor or mixing does is ``unexplained``.
        method : {"chain", "induction", "monte_carlo"}, optional
            For the totals, as in ``price``. A trade of a book that lacks it takes its default.
        past_fixings : Series or DataFrame, optional
            Closes by date, as in ``price``.
        funding_spread : float, default=0.0
            Added to the rates that discount the payments, as in ``price``.
        n_paths : int, default=131072
            For Monte Carlo, as in ``price``.
        random_state : int, Generator, RandomState or None, default=0
            The seed, which all the valuations share.
        resolution : float, default=1.0
            For the induction, as in ``price``.
        verbose : bool, default=False
            Show progress bars during a long wait.

        Returns
        -------
        DataFrame
            A row for each trade. ``total`` is the change in the value of ``risk``, with any cash paid. It is
            the sum of ``time``, ``spot``, ``vol``, ``rates`` and what is ``unexplained``. ``spot`` is
            ``delta`` plus ``gamma``, at sticky strikes. ``vol`` is from the moves of the smiles, to first
            order. ``rates`` is ``interest`` plus ``dividends``, from the moves of the discounts and of the
            payouts. ``std_error`` is the total's, whose noise is part of what is unexplained.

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
        if not isinstance(later_model, RiskMixin) or type(later_model._fit) is not type(self._fit):
            raise TypeError(
                f"later_model must be a fitted estimator of this one's kind, not {later_model!r}."
            )
        check_same_underlying("later_model", later_model._fit.market.underlying, self._fit.market.underlying)
        effort = check_effort(n_paths, random_state, resolution, method, verbose=verbose)
        trades = trades_of(book, self._binder(past_fixings, funding_spread), effort)
        with serial_blas():
            return explain(self._fit, later_model._fit.model, trades, effort).set_axis(index_of(book))
