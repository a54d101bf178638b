"""The scikit-learn front of a local vol."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol._native.ahead import compiling_ahead
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.american import fit_american
from mmotvol.calibration.event_moves import fit_with_moves
from mmotvol.calibration.pipeline import Calibration
from mmotvol.calibration.result import Fit
from mmotvol.calibration.settings import Settings
from mmotvol.calibration.shortfalls import shortfalls
from mmotvol.calibration.warm import Workspace
from mmotvol.estimator.base import BaseCalibrator, Shifting
from mmotvol.estimator.feedback import iteration_bar, warn_all
from mmotvol.kernels.cpu import SLOWEST_TO_COMPILE
from mmotvol.localvol.surface import LocalVol
from mmotvol.market.curves import Curves
from mmotvol.market.forwards.carry import plain_rate
from mmotvol.market.prepare import Prepared, prepare
from mmotvol.market.schedules import When
from mmotvol.model.chain import Chain
from mmotvol.pricing.effort import N_PATHS, check_effort
from mmotvol.pricing.ladders import exercise_premiums
from mmotvol.pricing.risk.buckets import check_buckets
from mmotvol.pricing.risk.sensitivities import quote_sensitivities
from mmotvol.pricing.risk.trades import trades_of
from mmotvol.products import Book, European
from mmotvol.products.terms import Product
from mmotvol.readers.frames import quotes_to_fit
from mmotvol.storage import model_file

if TYPE_CHECKING:
    from mmotvol.quantlib.bridge import QuantLibBridge

Rate = float | Sequence[tuple[When, float]]
"""A flat rate, or the pillars of a curve of zero rates."""


class MartingaleSinkhornCalibrator(BaseCalibrator[Fit]):
    """Calibrate a martingale Markov chain and a local vol to option quotes.

    A spline local vol is first fitted to the quotes through Dupire's equation; that is ``local_vol_``. With
    it as the reference, the transport finds the martingale chain of least entropy that meets the quotes, up
    to a robust penalty on its price errors. European prices come from that chain, and paths from a finer
    one that meets the same prices.

    Parameters
    ----------
    spot : float, optional
        The underlying's price, where the quotes lack it.
    rate : float, list of (time or date, zero rate), fitted model or Curves, optional
        The continuous interest rate as a decimal, or its curve, or a model of an index in the same currency,
        or that one's ``curves_``. By default it comes from the quotes.
    dividend_yield : float or list of (time or date, zero rate), optional
        The continuous dividend yield as a decimal, or its curve.
    dividends : list of (time or date, cash), optional
        Cash dividends by their ex-dates. They are taken as complete, so list them as far as the trades go.
    valuation_date : date, timestamp or str, optional
        When the options were quoted, where the quotes lack it.
    clock : str, default="auto"
        When variance accrues. "auto" is trading time where the quotes show their exchange, and else
        "calendar". An exchange's code, such as "XNYS", is its trading time. See ``clock_``.
    events : list of times or dates, or of (time or date, move), optional
        Announcements, such as earnings, whose variance comes at once. A move is the standard deviation of the
        log return; by default it comes from the quotes. See ``events_``.
    price_penalty : float, default=1.0
        How much the quotes weigh against smoothness.
    martingale_penalty : float, default=inf
        The paper's c_mart; ``inf`` is an exact martingale.
    reference_vol : float or callable, optional
        A vol, or a function of (t, spot), as the reference of the first refinement. ``local_vol_`` is then
        fitted to the chain's prices in each. The clock spreads its variance over the days.
    n_steps : int, optional
        Time steps of the last refinement, at least one per expiry and two more per event. By default as
        many as are needed.
    smoothing : float, default=0.03
        The largest share of the at-the-money variance that a lognormal factor carries, for a smooth density.
        ``smoothing_`` is the share that was used.
    grid : {"adaptive", "uniform"}, default="adaptive"
        Nodes spaced by the local vol, or the paper's even grid.
    grid_width : float, default=5.0
        The paper's δ, for the uniform grid: its half-width in standard deviations.
    grid_density : float, default=4.0
        The paper's K, for the uniform grid: its nodes per standard deviation of a step.
    solver : {"newton", "sinkhorn"}, default="newton"
        Both reach the same optimum; "sinkhorn" is the paper's Algorithm 1, and slower.
    backend : {"auto", "cpu", "torch", "keops"}, default="auto"
        Where the banded operations run.
    device : str, optional
        A torch device, such as "cuda".
    tol : float, default=1e-3
        A solve ends when its prices are this many basis points of vol from optimal (ten times as many in a
        warm refit), or a hundred times this share of the room left in their spread.
    max_iter : int, optional
        Iterations of one solve: by default 60 for Newton and 2000 for Sinkhorn.
    warm_start : bool, default=False
        Start from the last fit, where its expiries are like the new ones.
    verbose : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> import pandas as pd
    >>> from mmotvol import MartingaleSinkhornCalibrator
    >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [90, 100, 110], "implied_vol": [0.22, 0.2, 0.19]})
    >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
    >>> model.predict_implied_vol(quotes).round(4)
    array([0.22, 0.2 , 0.19])
    """

    _fit_kind = Fit

    def __init__(
        self,
        *,
        spot: float | None = None,
        rate: Rate | Curves | BaseCalibrator[Any] | None = None,
        dividend_yield: Rate | None = None,
        dividends: Any = None,
        valuation_date: Any = None,
        clock: str = "auto",
        events: Any = None,
        price_penalty: float = 1.0,
        martingale_penalty: float = math.inf,
        reference_vol: float | Callable[[float, Floats], Any] | None = None,
        n_steps: int | None = None,
        smoothing: float = 0.03,
        grid: str = "adaptive",
        grid_width: float = 5.0,
        grid_density: float = 4.0,
        solver: str = "newton",
        backend: str = "auto",
        device: str | None = None,
        tol: float = 1e-3,
        max_iter: int | None = None,
        warm_start: bool = False,
        verbose: bool | int = False,
    ) -> None:
        self.spot = spot
        self.rate = rate
        self.dividend_yield = dividend_yield
        self.dividends = dividends
        self.valuation_date = valuation_date
        self.clock = clock
        self.events = events
        self.price_penalty = price_penalty
        self.martingale_penalty = martingale_penalty
        self.reference_vol = reference_vol
        self.n_steps = n_steps
        self.smoothing = smoothing
        self.grid = grid
        self.grid_width = grid_width
        self.grid_density = grid_density
        self.solver = solver
        self.backend = backend
        self.device = device
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.verbose = verbose

    def fit(self, quotes: Any, y: None = None) -> Self:
        """Calibrate to a day's quotes. After an error the estimator is as it was.

        Parameters
        ----------
        quotes : table
            One option a row, as ``read_quotes`` returns them: a pandas or polars DataFrame, a pyarrow Table,
            a dict of columns or a list of dicts. It is not changed.
        y : None
            Ignored, as in scikit-learn's unsupervised estimators.

        Returns
        -------
        MartingaleSinkhornCalibrator
            This estimator, fitted.

        Raises
        ------
        QuoteError
            If the quotes cannot be used.

        Warns
        -----
        ConvergenceWarning
            If the chain's solve or the local vol's fit did not converge.
        MissedQuotesWarning
            If the chain misses over 2% of the quotes that were used.
        QuoteWarning
            If a fact that the quotes lack was inferred, or a column that seems to hold one is not read,
            or the quotes do not settle the size of an event.
        """
        result, workspace, _ = self._calibrated(quotes)
        warn_all(shortfalls(result))
        self._result = result
        self._workspace: Workspace | None = workspace
        return self

    def _calibrated(self, quotes: Any) -> tuple[Fit, Workspace, Prepared]:
        settings = self._settings()
        previous = vars(self) if self.warm_start else {}
        given = [name for name, value in self._parameters.items() if value is not None]
        frame = quotes_to_fit(quotes, self.valuation_date, given)
        with serial_blas(), compiling_ahead(*SLOWEST_TO_COMPILE), iteration_bar(self.verbose) as show:
            prepared = prepare(
                frame,
                spot=self.spot,
                rate=self.rate,
                dividend_yield=self.dividend_yield,
                dividends=self.dividends,
                valuation_date=self.valuation_date,
                clock=self.clock,
                events=self.events,
            )
            calibration = functools.partial(
                Calibration,
                settings=settings,
                on_iteration=show,
                previous=previous.get("_result"),
                workspace=previous.get("_workspace"),
            )
            if prepared.conversion.american is None:
                result, workspace = fit_with_moves(prepared.market, lambda timed: calibration(timed).run())
            else:
                result, workspace, prepared = fit_american(prepared, calibration, exercise_premiums)
        prepared.warn()
        return result, workspace, prepared

    def _check(self) -> None:
        self._settings()
        plain_rate(self.rate)

    def _settings(self) -> Settings:
        """The parameters that steer the solve, checked."""
        return Settings(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Settings)})

    def __sklearn_clone__(self) -> Self:
        """A model that gives the ``rate`` is market data, and so stays fitted."""
        twin = super().__sklearn_clone__()
        if isinstance(self.rate, BaseCalibrator):
            twin.rate = self.rate
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Of a model that gives the ``rate``, only the curves are kept."""
        return super().__getstate__() | {"rate": getattr(self.rate, "curves_", self.rate)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A release without clocks fitted in calendar time.
        super().__setstate__({"clock": "calendar" if "_result" in state else "auto", "events": None} | state)

    @property
    def _parameters(self) -> dict[str, Any]:
        """Those that a model file holds, whatever a subclass adds or hides."""
        return {name: getattr(self, name) for name in model_file.PARAMETERS} | {"rate": plain_rate(self.rate)}

    @property
    def _local(self) -> Self:
        return self

    @property
    def _fitted_local(self) -> Self:
        return self

    @property
    def _recipe(self) -> dict[str, Any]:
        return model_file.encode_parameters(self._parameters | {"verbose": None})

    def _built_on(self, local: Fit, shifting: Shifting) -> tuple[Self, list[Warning]]:
        twin = copy.copy(self)
        twin._result = local
        twin._workspace = None
        return twin, []

    @property
    def _saved(self) -> model_file.SavedModel:
        return model_file.SavedModel(self._parameters, self._fit)

    @property
    def local_vol_(self) -> LocalVol:
        """A function of (t, spot) that, run as a diffusion, reprices the quotes, and how well it does."""
        return self._fit.local_vol

    @property
    def chain_(self) -> Chain:
        """The immutable Markov chain: ``nodes``, ``transitions`` and ``marginals``."""
        return self._fit.model.calendar_chain

    def quote_sensitivities(
        self,
        product: Book | Product,
        *,
        expiry_buckets: Sequence[When] | None = None,
        moneyness_buckets: Sequence[float] | None = None,
        past_fixings: Any = None,
        funding_spread: float = 0.0,
        n_paths: int = N_PATHS,
        random_state: Any = 0,
        resolution: float = 1.0,
        verbose: bool = False,
    ) -> pd.Series:
        """Give the vega of a product or a book to each quote, as if the model were fitted again.

        Parameters
        ----------
        product : product or Book
            From ``mmotvol.products``. A book's trades are summed.
        expiry_buckets : list of floats or dates, optional
            Sum the vegas into buckets with these rising edges. Each holds its upper edge.
        moneyness_buckets : list of float, optional
            The same for the strike over the forward.
        past_fixings : Series or DataFrame, optional
            Closes by date, as in ``price``.
        funding_spread : float, default=0.0
            Added to the rates that discount the payments, as in ``price``.
        n_paths : int, default=131072
            Paths are drawn only for a product that has no induction.
        random_state : int, Generator, RandomState or None, default=0
            The seed of those paths.
        resolution : float, default=1.0
            As for ``price``.
        verbose : bool, default=False
            Show a progress bar during a long wait.

        Returns
        -------
        Series
            On the quotes' index: the value's derivative in the quote's implied vol, where 1.0 is 100 points,
            and 0 for a row that was not used. With buckets, it is on their intervals instead, and
            ``mmotvol.reporting.plot_vegas`` draws it. ``attrs["std_error"]`` is the largest standard error.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> from mmotvol.products import Book, European
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 100, 120], "implied_vol": 0.2})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
        >>> book = Book({"call": (10, European(100, 1.0))})
        >>> model.quote_sensitivities(book, moneyness_buckets=[0.9, 1.1]).round().abs().tolist()
        [0.0, 397.0, 0.0]
        """
        buckets = check_buckets(expiry_buckets, moneyness_buckets, self.clock_)
        effort = check_effort(n_paths, random_state, resolution, verbose=verbose)
        trades = trades_of(product, self._binder(past_fixings, funding_spread), effort, ladders=[European])
        with serial_blas():
            return quote_sensitivities(self._fit, trades, buckets, effort)

    def _vegas_by_quote(self, book: Book, **options: Any) -> pd.Series:
        return self.quote_sensitivities(book, **options)

    def to_quantlib(self, *, valuation_date: Any = None, horizon: When | None = None) -> "QuantLibBridge":
        """Export the model as a QuantLib process, with engines to match.

        Parameters
        ----------
        valuation_date : QuantLib.Date, date or str, optional
            The date of time 0. By default that of the quotes, or else QuantLib's evaluation date.
        horizon : float or date, optional
            How far the curves reach: by default twice the last expiry, and at least five years.

        Returns
        -------
        QuantLibBridge
            The process, and a pricer for QuantLib's instruments.
        """
        from mmotvol.quantlib.bridge import to_quantlib  # A fit is spared the import of QuantLib.

        return to_quantlib(self._fit, valuation_date=valuation_date, horizon=horizon)
