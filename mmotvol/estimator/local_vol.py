"""The scikit-learn front."""

import copy
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from tqdm import tqdm

from mmotvol._base.checks import check_count
from mmotvol._base.pickling import from_state, to_state
from mmotvol._base.typing import Bools, Floats
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.event_moves import fit_with_moves
from mmotvol.calibration.pipeline import Calibration
from mmotvol.calibration.result import Fit, HistoryRow
from mmotvol.calibration.scoring import vol_errors
from mmotvol.calibration.settings import Settings
from mmotvol.calibration.shortfalls import MissedQuotesWarning as MissedQuotesWarning  # For old pickles.
from mmotvol.calibration.shortfalls import warn_of_shortfalls
from mmotvol.calibration.warm import Workspace
from mmotvol.localvol.surface import LocalVol
from mmotvol.market.black import BASIS_POINTS
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.market.forwards.expiries import expiries_of
from mmotvol.market.prepare import parse_options, prepare_quotes
from mmotvol.market.schedules import When
from mmotvol.market.timing.build import events_of
from mmotvol.model.chain import Chain
from mmotvol.model.sampling import Sampler
from mmotvol.pricing.front import PricingMixin
from mmotvol.quantlib.bridge import QuantLibBridge, to_quantlib
from mmotvol.readers.frames import options_to_price, quotes_to_fit, quotes_to_score
from mmotvol.reporting.notebook import estimator_html
from mmotvol.shifts.refit import shifted_fit
from mmotvol.shifts.shift import check_dynamics, check_shift
from mmotvol.storage import model_file

Rate = float | Sequence[tuple[When, float]]
"""A flat rate, or the pillars of a curve of zero rates."""


class MartingaleSinkhornCalibrator(PricingMixin, BaseEstimator):
    """Calibrate a martingale Markov chain and a local vol to option quotes.

    A spline local vol is first fitted to the quotes through Dupire's equation; that is ``local_vol_``. With
    it as the reference, the transport finds the martingale chain of least entropy that meets the quotes, up
    to a robust penalty on its price errors. European prices come from that chain, and paths from a finer
    one that meets the same prices.

    Parameters
    ----------
    spot : float, optional
        The underlying's price, where the quotes lack it.
    rate : float or list of (time or date, zero rate), optional
        The continuous interest rate as a decimal, or its curve. By default it comes from the quotes.
    dividend_yield : float or list of (time or date, zero rate), optional
        The continuous dividend yield as a decimal, or its curve.
    dividends : list of (time or date, cash), optional
        Cash dividends by their ex-dates.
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
        A vol, or a function of (t, spot), as the reference of the coarsest level. ``local_vol_`` is then
        fitted to the chain's prices, level by level. The clock spreads its variance over the days.
    n_steps : int, optional
        Time steps of the finest level, at least one per expiry and two more per event. By default as many
        as are needed.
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

    def __init__(
        self,
        *,
        spot: float | None = None,
        rate: Rate | None = None,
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
            If the chain misses a quote that was used.
        QuoteWarning
            If a fact that the quotes lack was inferred, or a column that seems to hold one is not read,
            or the quotes do not settle the size of an event.
        """
        settings = self._settings()
        previous = vars(self) if self.warm_start else {}
        given = [name for name, value in self._parameters.items() if value is not None]
        frame = quotes_to_fit(quotes, self.valuation_date, given)
        with serial_blas(), tqdm(desc="calibrating", unit=" iterations", disable=not self.verbose) as bar:
            market = prepare_quotes(
                frame,
                spot=self.spot,
                rate=self.rate,
                dividend_yield=self.dividend_yield,
                dividends=self.dividends,
                valuation_date=self.valuation_date,
                clock=self.clock,
                events=self.events,
            )
            show = functools.partial(_show_iteration, bar)
            start = (previous.get("_result"), previous.get("_workspace"))
            result, workspace = fit_with_moves(
                market, lambda timed: Calibration(timed, settings, show, *start).run()
            )
        warn_of_shortfalls(result)
        self._result = result
        self._workspace: Workspace | None = workspace
        return self

    def _settings(self) -> Settings:
        """The parameters that steer the solve, checked."""
        return Settings(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Settings)})

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_result" in state:
            state["_result"] = to_state(state["_result"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A release without clocks fitted in calendar time.
        state = {"clock": "calendar" if "_result" in state else "auto", "events": None} | state
        if "_result" in state:
            state = state | {"_result": from_state(Fit, state["_result"])}
        super().__setstate__(state)

    def __copy__(self) -> Self:
        """Share the fit, which is never changed, without taking it apart as a pickle does."""
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in self.__dict__

    @property
    def _fit(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit(quotes) first.")
        return self._result

    @property
    def _parameters(self) -> dict[str, Any]:
        """Those that a model file holds, whatever a subclass adds or hides."""
        return {name: getattr(self, name) for name in model_file.PARAMETERS}

    @property
    def local_vol_(self) -> LocalVol:
        """A function of (t, spot) that, run as a diffusion, reprices the quotes, and how well it does."""
        return self._fit.local_vol

    @property
    def chain_(self) -> Chain:
        """The immutable Markov chain: ``nodes``, ``transitions`` and ``marginals``."""
        return self._fit.model.calendar_chain

    @property
    def times_(self) -> Floats:
        """The chain's times from 0, every expiry among them."""
        return self.chain_.times

    @property
    def curves_(self) -> Curves:
        """The curves ``forward(t)`` and ``discount(t)``, and the ``spot``."""
        return self._fit.model.curves

    @property
    def expiries_(self) -> pd.DataFrame:
        """A row for each expiry: its forward, discount and rate, their source and their uncertainty."""
        return expiries_of(self._fit.market)

    @property
    def clock_(self) -> Clock:
        """How variance accrues over the calendar: the exchange, and the weights of nights and weekends."""
        return self._fit.model.clock

    @property
    def events_(self) -> pd.DataFrame:
        """A row for each event: its time, its ``implied_move``, and that one's error and source."""
        return events_of(self._fit.market)

    @property
    def report_(self) -> pd.DataFrame:
        """A row for each input row: whether it was used, and how the model prices it."""
        return self._fit.report.copy()

    @property
    def arbitrage_(self) -> pd.DataFrame:
        """The static arbitrage in the quotes, by kind, expiry and strike."""
        return self._fit.arbitrage.copy()

    @property
    def smoothing_(self) -> float:
        """The share of variance that smooths the density: ``smoothing``, or less if that blurs the quotes."""
        return self._fit.model.smoothing

    @property
    def converged_(self) -> bool:
        """Whether the chain's last solve met ``tol``. The local vol has ``local_vol_.converged``."""
        return self._fit.converged

    @property
    def n_iter_(self) -> int:
        """Iterations over all levels."""
        return len(self._fit.history)

    @property
    def history_(self) -> pd.DataFrame:
        """Price, martingale and iterate error for each iteration and level."""
        return self._fit.history_table.copy()

    def _parse(self, options: Any, *, as_vols: bool) -> tuple[Floats, Floats, Bools]:
        today = self._fit.model.valuation_date
        frame = options_to_price(options, today, as_vols=as_vols)
        maturity, strike, is_call = parse_options(frame, self.curves_, today, self.clock_.exchange)
        return maturity, np.log(strike / self.curves_.forward(maturity)), is_call

    def predict(self, options: Any) -> Floats:
        """Price European options at any strike and maturity.

        Parameters
        ----------
        options : table
            With ``maturity`` or ``expiry``, and ``strike``. A row without an ``option_type`` is out of the
            money.

        Returns
        -------
        ndarray of shape (n_rows,)
            Discounted prices.

        Warns
        -----
        QuoteWarning
            If ``exercise`` marks a row as American, or ``valuation_date`` is not the model's.
        """
        maturity, k, is_call = self._parse(options, as_vols=False)
        model = self._fit.model
        prices = model.with_parity(model.unit_prices(maturity, k), maturity, k, is_call)
        return prices * self.curves_.forward(maturity) * self.curves_.discount(maturity)

    def predict_implied_vol(self, options: Any) -> Floats:
        """Give the Black vols of the prices that ``predict`` gives.

        Parameters
        ----------
        options : table
            With ``maturity`` or ``expiry``, and ``strike``. A row without an ``option_type`` is out of the
            money.

        Returns
        -------
        ndarray of shape (n_rows,)
            Decimal vols. Beyond the lattice, where prices vanish, they are held flat.
        """
        maturity, k, _ = self._parse(options, as_vols=True)
        return self._fit.model.implied_stds(maturity, k) / np.sqrt(np.maximum(maturity, 1e-300))

    def score(self, quotes: Any, y: None = None) -> float:
        """Measure the fit on quotes that it need not have seen; higher is better.

        Parameters
        ----------
        quotes : table
            As for ``fit``. The model's curves stand in for forwards and discounts that they lack.
        y : None
            Ignored.

        Returns
        -------
        float
            Minus the root-mean-square error of implied vol against the mids, in basis points.
        """
        model = self._fit.model
        errors, weights = vol_errors(model, quotes_to_score(quotes, model.valuation_date))
        return -BASIS_POINTS * math.sqrt(np.average(errors**2, weights=weights))

    def sample_paths(
        self,
        n_paths: int,
        times: ArrayLike | None = None,
        *,
        random_state: Any = None,
        antithetic: bool = False,
        sobol: bool = False,
    ) -> Floats:
        """Draw paths of the spot.

        Parameters
        ----------
        n_paths : int
            How many paths.
        times : array-like of shape (n_times,), optional
            Years from the valuation date; by default ``times_``. Others get a finer chain of their own.
        random_state : int, Generator or RandomState, optional
            The seed; by default each call draws afresh.
        antithetic : bool, default=False
            Make rows 2i and 2i + 1 twins.
        sobol : bool, default=False
            Draw scrambled Sobol points, best a power of two of them.

        Returns
        -------
        ndarray of shape (n_paths, n_times)
            Spot levels.
        """
        count = check_count("n_paths", n_paths)
        return Sampler(self._fit.model, times, random_state, antithetic, sobol).draw(0, count)

    def iter_paths(
        self,
        n_paths: int,
        times: ArrayLike | None = None,
        *,
        batch_size: int = 100_000,
        random_state: Any = None,
        antithetic: bool = False,
        sobol: bool = False,
    ) -> Iterator[Floats]:
        """Draw the rows of ``sample_paths`` a batch at a time.

        Parameters
        ----------
        n_paths : int
            How many paths in all.
        times : array-like of shape (n_times,), optional
            Years from the valuation date; by default ``times_``. Others get a finer chain of their own.
        batch_size : int, default=100000
            The most paths in one batch. It does not change them.
        random_state : int, Generator or RandomState, optional
            The seed; by default each call draws afresh.
        antithetic : bool, default=False
            Make rows 2i and 2i + 1 twins.
        sobol : bool, default=False
            Draw scrambled Sobol points, best a power of two of them.

        Returns
        -------
        iterator of ndarray
            Spot levels, of shape (batch_size, n_times) but for the last batch.
        """
        count = check_count("n_paths", n_paths)
        batch_size = check_count("batch_size", batch_size)
        return Sampler(self._fit.model, times, random_state, antithetic, sobol).batches(count, batch_size)

    def shifted(
        self,
        *,
        spot: float = 0.0,
        vol: float = 0.0,
        rate: float = 0.0,
        days: int = 0,
        dynamics: str | float = "sticky_strike",
    ) -> Self:
        """Give the fitted model after a move of the market. This one stays as it is.

        The smile at each quoted expiry is moved, and the local vol and the chain follow it. The date rolls
        first, then the rates and the spot move, and the vol last.

        Parameters
        ----------
        spot : float, default=0.0
            A relative move, such as -0.05. Forwards and cash dividends move in proportion.
        vol : float, default=0.0
            Added to every implied vol, so that 0.01 is a point.
        rate : float, default=0.0
            Added to every zero rate. The forwards follow.
        days : int, default=0
            Calendar days that pass. They use up variance by the clock, and the spot drops by the dividends
            that fall due.
        dynamics : {"sticky_strike", "sticky_moneyness", "local_vol"} or float, default="sticky_strike"
            What stays as the forward moves: the implied vol at each strike, that at each strike over forward,
            or the local vol at each spot. A number is the skew-stickiness ratio, 1 for the first of those and
            0 for the second.

        Returns
        -------
        MartingaleSinkhornCalibrator
            Fitted to the moved quotes, with this one's parameters. Its times count from the new date.

        Warns
        -----
        MissedQuotesWarning
            If the moved smiles allow arbitrage, or the chain misses a moved quote.
        ConvergenceWarning
            If the local vol cannot follow them for another reason, or the chain's solve did not converge.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [90, 100, 110]})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes.assign(implied_vol=[0.22, 0.2, 0.19]))
        >>> model.shifted(spot=-0.05, vol=0.02).predict_implied_vol(quotes).round(4)
        array([0.24, 0.22, 0.21])
        """
        fit = self._fit
        shift = check_shift(fit.model, spot=spot, vol=vol, rate=rate, days=days)
        with serial_blas():
            result, arbitrage = shifted_fit(fit, self._settings(), shift, check_dynamics(dynamics))
        warn_of_shortfalls(result, arbitrage)
        twin = copy.copy(self)
        twin._result = result
        twin._workspace = None
        return twin

    def to_quantlib(self, *, valuation_date: Any = None, horizon: float | None = None) -> QuantLibBridge:
        """Export the model as a QuantLib process, with engines to match.

        Parameters
        ----------
        valuation_date : QuantLib.Date, date or str, optional
            The date of time 0. By default that of the quotes, or else QuantLib's evaluation date.
        horizon : float, optional
            The years that the curves cover: by default twice the last expiry, and at least five.

        Returns
        -------
        QuantLibBridge
            The process, and a pricer for QuantLib's instruments.
        """
        return to_quantlib(self._fit, valuation_date=valuation_date, horizon=horizon)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file that ``mmotvol.load`` reads.

        Parameters
        ----------
        path : str or path-like
            By custom it ends in ``.mmot``. After an error, a file that was there is unchanged.
        """
        model_file.save(path, self._parameters, self._fit)

    def _repr_html_inner(self) -> str:
        return estimator_html(repr(self), self._fit if self.__sklearn_is_fitted__() else None)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        html = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self)} | html


def load(path: str | os.PathLike[str]) -> MartingaleSinkhornCalibrator:
    """Read an estimator that ``save`` wrote, in this release or an earlier one. No code in it is run.

    Parameters
    ----------
    path : str or path-like
        The model file.

    Returns
    -------
    MartingaleSinkhornCalibrator
        Fitted, with the parameters and findings that were saved.

    Raises
    ------
    ValueError
        If the file is damaged, is no model file, or needs a newer release.
    """
    return restore(model_file.read(path))


def restore(saved: model_file.SavedModel) -> MartingaleSinkhornCalibrator:
    """The fitted estimator of a file that has been read."""
    estimator = MartingaleSinkhornCalibrator(**saved.parameters)
    estimator._result = saved.fit
    return estimator


def _show_iteration(bar: tqdm, row: HistoryRow) -> None:
    bar.set_postfix_str(
        f"level {row.level}, {row.n_steps} steps, price error {row.price_error:.1e}", refresh=False
    )
    bar.update()
