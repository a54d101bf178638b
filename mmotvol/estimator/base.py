"""What every calibrator can do once it is fitted."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from mmotvol._base.checks import check_count
from mmotvol._base.pickling import from_state, to_state
from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Bools, Floats
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.result import Fit, FitResult
from mmotvol.calibration.scoring import vol_errors
from mmotvol.calibration.shortfalls import shortfalls
from mmotvol.estimator.feedback import warn_all
from mmotvol.market.black import BASIS_POINTS
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.market.prepare import parse_options
from mmotvol.market.quotes.schema import is_american
from mmotvol.market.schedules import Times, When
from mmotvol.market.timing.build import events_of
from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.front import PricingMixin
from mmotvol.pricing.ladders import american_prices, exercise_premiums
from mmotvol.pricing.risk.shifts.refit import shifted_fit
from mmotvol.pricing.risk.shifts.shift import check_dynamics, check_shift
from mmotvol.products import Book
from mmotvol.readers.frames import check_underlying, options_to_price, quotes_to_score
from mmotvol.reporting.pages import markup
from mmotvol.reporting.summary import fit_in_words
from mmotvol.reporting.tables import named_expiries, named_rows
from mmotvol.storage import model_file

Result = TypeVar("Result", bound=FitResult)
Shifting = Callable[[FitResult], tuple[Fit, str | None]]
"""From a fit to that of its local vol after a shift, and in words any arbitrage that the shift creates."""


class BaseCalibrator(PricingMixin, BaseEstimator, Generic[Result]):
    """Its ``fit`` leaves one immutable ``_result``, whose class is ``_fit_kind``.

    Each kind of model adds the members that raise. ``_fitted_local`` is the fitted form of ``_local``.
    """

    _fit_kind: type[Result]
    _result: Result
    _fitted_local: Any
    _own_plots: tuple[tuple[Callable[..., Any], str], ...] = ()

    def _check(self) -> None:
        """Raise if a parameter is wrong."""
        raise NotImplementedError

    @property
    def _local(self) -> Any:
        """The calibrator of the local vol, from which a fit starts."""
        raise NotImplementedError

    @property
    def _saved(self) -> model_file.SavedModel:
        """What a model file holds."""
        raise NotImplementedError

    @property
    def _recipe(self) -> dict[str, Any]:
        """The parameters that decide a fit, as JSON."""
        raise NotImplementedError

    def _built_on(self, local: Fit, shifting: Shifting) -> tuple[Self, list[Warning]]:
        """A copy fitted on ``local``, which ``shifting`` made of its fit, and its kind's own warnings."""
        raise NotImplementedError

    def _vegas_by_quote(self, book: Book, **options: Any) -> pd.Series | None:
        """For a report: ``quote_sensitivities``, or None from a kind whose fit has no adjoint."""
        return None

    @property
    def _rows(self) -> pd.DataFrame:
        """The reports of all the option chains that were fitted, as one table."""
        return self.report_

    @property
    def _other_names(self) -> list[str]:
        """Whatever a product may be on, besides the ``underlying_``."""
        return []

    def _own_sections(self) -> list[str]:
        return []

    @property
    def _compared_models(self) -> dict[str, FittedModel]:
        return {"Local vol": self._fitted_local._fit.model}

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_result" in state:
            state["_result"] = to_state(state["_result"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_result" in state:
            state = state | {"_result": from_state(self._fit_kind, state["_result"])}
        super().__setstate__(state)

    def __copy__(self) -> Self:
        """Share the fit, which is never changed, without taking it apart as a pickle does."""
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in self.__dict__

    @property
    def _fit(self) -> Result:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit(quotes) first.")
        return self._result

    @property
    def underlying_(self) -> str | None:
        """Its ticker, if the quotes named one. Trades and models on another are then refused."""
        return self._fit.market.underlying

    @property
    def valuation_date_(self) -> pd.Timestamp | None:
        """The moment that is time 0, if it is known. Whatever takes a time then takes a date."""
        return self._fit.model.valuation_date

    @property
    def times_(self) -> Floats:
        """The chain's times from 0, every expiry among them."""
        return self._fit.model.calendar_chain.times

    @property
    def curves_(self) -> Curves:
        """The curves ``forward(t)`` and ``discount(t)``, and the ``spot``."""
        return self._fit.dated_curves

    @property
    def expiries_(self) -> pd.DataFrame:
        """A row for each expiry: its date, symbol, forward and rate, with their source and uncertainty."""
        return named_expiries(self._fit.market, self.clock_)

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
        """A row for each input row: its symbol and expiry, whether it was used, and the model's price."""
        return named_rows(self._fit.report, self._fit.market, self.clock_)

    @property
    def arbitrage_(self) -> pd.DataFrame:
        """The static arbitrage in the quotes, by kind, expiry and strike."""
        return self._fit.arbitrage.copy()

    @property
    def smoothing_(self) -> float:
        """The share of the variance that smooths the density; less where that would blur the quotes."""
        return self._fit.model.smoothing

    @property
    def converged_(self) -> bool:
        """Whether the chain's last solve converged. The local vol has ``local_vol_.converged``."""
        return self._fit.converged

    @property
    def n_iter_(self) -> int:
        """Iterations over all refinements."""
        return len(self._fit.history)

    @property
    def history_(self) -> pd.DataFrame:
        """Price, martingale and iterate error for each iteration. The column ``level`` is its refinement."""
        return self._fit.history_table.copy()

    def _parse(self, frame: pd.DataFrame) -> tuple[Floats, Floats, Bools]:
        check_underlying(frame, self.underlying_)
        return parse_options(frame, self.curves_, self.valuation_date_, self.clock_.exchange)

    def predict(self, options: Any) -> Floats:
        """Price European and American options at any strike and maturity.

        Parameters
        ----------
        options : table
            With ``maturity`` or ``expiry``, and ``strike``. A row without an ``option_type`` is out of the
            money. One that ``exercise`` marks as American gets the value of an ``American``.

        Returns
        -------
        ndarray of shape (n_rows,)
            Discounted prices.

        Warns
        -----
        QuoteWarning
            If ``valuation_date`` is not the model's.
        """
        model = self._fit.model
        frame = options_to_price(options, model.valuation_date, as_vols=False)
        maturity, strike, is_call = self._parse(frame)
        prices = model.prices(maturity, strike, is_call)
        i = np.flatnonzero(is_american(frame) & (maturity > SAME_TIME))
        prices[i] = american_prices(model, maturity[i], strike[i], is_call[i])
        return prices

    def predict_implied_vol(self, options: Any) -> Floats:
        """Give the Black vols of the European prices that ``predict`` gives.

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
        frame = options_to_price(options, self._fit.model.valuation_date, as_vols=True)
        maturity, strike, _ = self._parse(frame)
        k = np.log(strike / self.curves_.forward(maturity))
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
        frame = quotes_to_score(quotes, model.valuation_date)
        check_underlying(frame, self.underlying_)
        errors, weights = vol_errors(model, frame, functools.partial(exercise_premiums, model))
        return -BASIS_POINTS * math.sqrt(np.average(errors**2, weights=weights))

    def sample_paths(
        self,
        n_paths: int,
        times: Times | None = None,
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
            Years from the valuation date, or dates; by default ``times_``. Others are drawn in finer steps.
        random_state : int, Generator or RandomState, optional
            The seed; by default each call draws afresh.
        antithetic : bool, default=False
            Make rows 2i and 2i + 1 twins.
        sobol : bool, default=False
            Draw scrambled Sobol points, best a power of two of them.

        Returns
        -------
        ndarray of shape (n_paths, n_times)
            Spots.
        """
        count = check_count("n_paths", n_paths)
        return self._fit.model.sampler(times, random_state, antithetic, sobol).draw(0, count)

    def iter_paths(
        self,
        n_paths: int,
        times: Times | None = None,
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
            Years from the valuation date, or dates; by default ``times_``. Others are drawn in finer steps.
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
            Spots, of shape (batch_size, n_times) but for the last batch.
        """
        count = check_count("n_paths", n_paths)
        batch_size = check_count("batch_size", batch_size)
        return self._fit.model.sampler(times, random_state, antithetic, sobol).batches(count, batch_size)

    def shifted(
        self,
        *,
        spot: float = 0.0,
        vol: float = 0.0,
        rate: float = 0.0,
        days: int | When = 0,
        skew: float = 0.0,
        front_vol: float = 0.0,
        dividend: float = 0.0,
        dynamics: str | float = "sticky_strike",
    ) -> Self:
        """Give the fitted model after a move of the market. This one stays as it is.

        The smile at each quoted expiry is moved, and the local vol and the chain follow it. The date rolls
        first, then the rates, the payouts and the spot move, and the vols last. A stochastic-local vol keeps
        its factor and its mixing, and its leverage is found again. Its ``calibrator_`` is shifted too.

        Parameters
        ----------
        spot : float, default=0.0
            A relative move, such as -0.05. The forwards follow, and the dividends' cash stays.
        vol : float, default=0.0
            Added to every implied vol, so that 0.01 is a point.
        rate : float, default=0.0
            Added to every zero rate. The forwards follow, unless they are futures.
        days : int or date, default=0
            Calendar days that pass, or the day to roll to. They use up variance by the clock, and the spot
            drops by the dividends that fall due.
        skew : float, default=0.0
            Steepens each smile about its forward. At 0.01, the 25-delta put gains about half a point, and the
            call loses as much.
        front_vol : float, default=0.0
            Added to the implied vols up to 30 days. Beyond that it fades as one over the root of time.
        dividend : float, default=0.0
            A relative move of every dividend and of the yield, so that -1 cancels them. The forwards follow.
        dynamics : {"sticky_strike", "sticky_moneyness", "local_vol"} or float, default="sticky_strike"
            What stays as the forward moves: the implied vol at each strike, that at each strike over forward,
            or the local vol at each spot. A number is the skew-stickiness ratio, 1 for the first of those and
            0 for the second.

        Returns
        -------
        estimator
            Of this class, fitted to the moved quotes, with this one's parameters. Its times count from the
            new date.

        Warns
        -----
        MissedQuotesWarning
            If the moved smiles allow arbitrage, or the chain misses over 2% of the moved quotes.
        ConvergenceWarning
            If the local vol cannot follow them for another reason, or the chain's solve did not converge, or
            no leverage fits the factor to them.

        Examples
        --------
        >>> import pandas as pd
        >>> from mmotvol import MartingaleSinkhornCalibrator
        >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [90, 100, 110]})
        >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes.assign(implied_vol=[0.22, 0.2, 0.19]))
        >>> model.shifted(spot=-0.05, vol=0.02).predict_implied_vol(quotes).round(4)
        array([0.24, 0.22, 0.21])
        """
        shift = check_shift(
            self._fit.model,
            spot=spot,
            vol=vol,
            rate=rate,
            days=days,
            skew=skew,
            front_vol=front_vol,
            dividend=dividend,
        )
        shifting = functools.partial(
            shifted_fit,
            settings=self._fitted_local._settings(),
            shift=shift,
            dynamics=check_dynamics(dynamics),
        )
        with serial_blas():
            local, arbitrage = shifting(self._fit)
            twin, own_shortfalls = self._built_on(local, shifting)
        warn_all([*shortfalls(twin._fit, arbitrage), *own_shortfalls])
        return twin

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file that ``mmotvol.load`` reads.

        Parameters
        ----------
        path : str or path-like
            By custom it ends in ``.mmot``. After an error, a file that was there is unchanged.
        """
        model_file.save(path, self._saved)

    def _repr_html_inner(self) -> str:
        """What a notebook shows: the estimator as text, above the summary of its fit if it has one."""
        body = "<p>Not fitted yet. Call <code>fit(quotes)</code>.</p>"
        if self.__sklearn_is_fitted__():
            body = markup.facts(fit_in_words(self._fit))
        return f'<div><pre style="white-space:pre-wrap">{markup.text(repr(self))}</pre>{body}</div>'

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        html = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self)} | html


AnyCalibrator = BaseCalibrator[Any]
