"""The model of several underlyings that users hold."""

import copy
import dataclasses
import functools
import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.shortfalls import MissedQuotesWarning
from mmotvol.estimator import MartingaleSinkhornCalibrator
from mmotvol.market.clock import are_dates
from mmotvol.market.curves import only_discounting
from mmotvol.market.schedules import Times
from mmotvol.model.paths.draws import entropy_of
from mmotvol.model.paths.sampling import MAX_VALUES, checked_times
from mmotvol.multiasset import arguments, risk
from mmotvol.multiasset.contract import JointBinder
from mmotvol.multiasset.correlation import check_correlation
from mmotvol.multiasset.index_fit import N_FIT_PATHS, IndexFit
from mmotvol.multiasset.index_table import run_with_table, shortfall
from mmotvol.multiasset.local_correlation import LocalCorrelation
from mmotvol.multiasset.market import JointMarket
from mmotvol.multiasset.paths import sample
from mmotvol.pricing.effort import N_PATHS, check_effort
from mmotvol.pricing.front import HedgeRatios, ValueMixin
from mmotvol.pricing.risk.greeks import check_request
from mmotvol.pricing.risk.scenarios import SPOT_MOVES, VOL_MOVES, Days, Grid, Moves
from mmotvol.pricing.risk.shifts.shift import check_dynamics
from mmotvol.pricing.risk.trades import index_of, trades_of
from mmotvol.products import Book
from mmotvol.products.terms import Product
from mmotvol.storage import model_file


class MultiAssetModel(ValueMixin):
    """Several underlyings, each under its own fitted local vol, with correlated shocks.

    Each keeps its dividends, its clock and its events, and so its vanillas. A product that names one
    ``underlying`` in the paying currency is valued by that one's own model, and any other on joint paths.

    Parameters
    ----------
    models : dict
        A fitted ``MartingaleSinkhornCalibrator`` for each name, all of one day.
    correlation : float, array-like of shape (n, n) or DataFrame
        One for every pair, a matrix in the order of ``models``, or a table by name, which may hold other
        names too. One that misses being positive only by rounding to two decimals is mended.
    rate : float, list of (time or date, zero rate), fitted model or Curves, optional
        Discounts the payments, and leaves the forwards alone. By default it is the first model's that is not
        in ``quanto``.
    quanto : dict, optional
        For each underlying in another currency: (fx_vol, correlation), of the exchange rate in the paying
        currency per unit of that one. Its spot is paid as a plain number.

    Examples
    --------
    >>> import pandas as pd
    >>> from mmotvol import MartingaleSinkhornCalibrator, MultiAssetModel
    >>> from mmotvol.products import Autocallable
    >>> quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 100, 120], "implied_vol": 0.2})
    >>> model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
    >>> joint = MultiAssetModel({"A": model, "B": model}, correlation=0.7)
    >>> note = Autocallable(1.0, coupon=0.03, knock_in_barrier=0.8, initial_level={"A": 100, "B": 100})
    >>> round(joint.price(note).value, 2)
    0.97
    """

    def __init__(
        self,
        models: Mapping[Any, MartingaleSinkhornCalibrator],
        correlation: Any,
        *,
        rate: Any = None,
        quanto: Mapping[Any, tuple[float, float]] | None = None,
    ) -> None:
        self._models = arguments.check_models(models)
        self._quanto = arguments.check_quanto(quanto, self.names)
        self._index_fit: pd.DataFrame | None = None
        members = arguments.members_of(self._models, self._quanto)
        matrix = check_correlation(correlation, self.names)
        self._market = JointMarket(members, matrix, arguments.paying_curves(rate, self._models, self._quanto))

    def __repr__(self) -> str:
        kind = "constant" if self._market.local is None else "fitted to an index"
        return f"<MultiAssetModel of {', '.join(map(str, self.names))}; correlation {kind}>"

    def _binder(self, past_fixings: Any, funding_spread: Any) -> JointBinder:
        return JointBinder(self._market, past_fixings, funding_spread)

    def _hedge_ratios(self) -> HedgeRatios:
        return functools.partial(risk.hedge_ratios, self._fits)

    @property
    def _fits(self) -> risk.Fits:
        return {name: model._fit for name, model in self._models.items()}

    @property
    def names(self) -> list[Hashable]:
        """The underlyings, in the order of the paths."""
        return list(self._models)

    @property
    def models(self) -> dict[Hashable, MartingaleSinkhornCalibrator]:
        """Each underlying's own model, by its name."""
        return {name: copy.copy(model) for name, model in self._models.items()}

    @property
    def correlation(self) -> pd.DataFrame:
        """The matrix that was given, by name. A fit to an index starts from it."""
        return pd.DataFrame(self._market.correlation.copy(), self.names, self.names)

    @property
    def index_fit_(self) -> pd.DataFrame:
        """The table that ``calibrate_to_index`` describes, for a model that it made."""
        if self._index_fit is None:
            raise AttributeError("Only the model that calibrate_to_index returns has an index_fit_.")
        return self._index_fit.copy()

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
        """Give the value of each trade, its Greeks to each underlying, and those to all.

        Parameters
        ----------
        book : Book or product
            From ``mmotvol.products``.
        greeks : {"standard", "all"}, default="standard"
            As for one model. "all" adds ``vanna_SPY``, ``volga_SPY``, ``skew_SPY`` and ``dividend_SPY``.
        units : {"plain", "desk"}, default="plain"
            As for one model. A desk has ``correlation`` per point.
        method : {"chain", "induction", "monte_carlo"}, optional
            For the values of trades on one underlying, as in ``price``.
        dynamics : {"sticky_strike", "sticky_moneyness", "local_vol"} or float, default="sticky_strike"
            How each smile follows its forward, as in its own model's ``shifted``.
        past_fixings : DataFrame, optional
            Closes by date, with a column for each underlying.
        funding_spread : float, default=0.0
            Added to the rates that discount the payments, as in ``price``.
        n_paths : int, default=131072
            As in ``price``.
        random_state : int, Generator, RandomState or None, default=0
            The seed, which all the valuations share.
        resolution : float, default=1.0
            Multiplies the steps, as in ``price``.
        verbose : bool, default=False
            Show progress bars during a long wait.

        Returns
        -------
        DataFrame
            A row for each trade, times its quantity: ``value``; for each name, such as SPY, ``delta_SPY``,
            ``gamma_SPY`` and ``vega_SPY``; ``theta``, ``rho``, ``correlation`` and ``std_error``. The units
            are those of one model's ``risk``. ``rho`` is to the paying currency's rates, and ``correlation``
            is per unit added to every pair.
        """
        effort = check_effort(n_paths, random_state, resolution, method, verbose=verbose)
        trades = trades_of(book, self._binder(past_fixings, funding_spread), effort)
        with serial_blas():
            table = risk.risk(self._fits, trades, check_request(greeks, dynamics, units), effort)
        return table.set_axis(index_of(book))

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
        underlyings: Hashable | Sequence[Hashable] = None,
        dynamics: str | float = "sticky_strike",
        past_fixings: Any = None,
        funding_spread: float = 0.0,
        n_paths: int = N_PATHS,
        random_state: Any = 0,
        resolution: float = 1.0,
        verbose: bool = False,
    ) -> pd.DataFrame:
        """Give a book's P&L if the markets move at once.

        Parameters
        ----------
        book : Book or product
            From ``mmotvol.products``.
        spot : float or list of float, default=(-0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1)
            Relative moves.
        vol : float or list of float, default=(-0.02, 0.0, 0.02, 0.05)
            Moves that are added to every implied vol.
        skew, front_vol, dividend, rate : float or list of float, default=0.0
            As in ``shifted``. A number applies in every scenario, and a list adds a level to the rows.
        days : int, date or list of them, default=0
            Likewise. A fixing on the way is at the moved spot, and the P&L includes any cash paid.
        by_trade : bool, default=False
            Give each trade its own rows, under its name and its labels.
        underlyings : str or list of str, optional
            The names of those that move; by default all. The days pass for all, and the rate is the paying
            currency's.
        dynamics : {"sticky_strike", "sticky_moneyness", "local_vol"} or float, default="sticky_strike"
            How each smile follows its forward, as in ``risk``.
        past_fixings : DataFrame, optional
            Closes by date, as in ``risk``.
        funding_spread : float, default=0.0
            Added to the rates that discount the payments, as in ``price``.
        n_paths : int, default=131072
            As in ``price``.
        random_state : int, Generator, RandomState or None, default=0
            The seed, which all the valuations share.
        resolution : float, default=1.0
            Multiplies the steps, as in ``price``.
        verbose : bool, default=False
            Show progress bars during a long wait.

        Returns
        -------
        DataFrame
            A row for each move of the spots, and a column for each of the vols.

        Warns
        -----
        MissedQuotesWarning
            If a scenario's smiles allow arbitrage.
        ConvergenceWarning
            If a local vol cannot follow them for another reason.
        """
        effort = check_effort(n_paths, random_state, resolution, verbose=verbose)
        moving = arguments.check_names(underlyings, self.names)
        trades = trades_of(book, self._binder(past_fixings, funding_spread), effort)
        grid = Grid(
            days=days, rate=rate, dividend=dividend, front_vol=front_vol, skew=skew, spot=spot, vol=vol
        )
        with serial_blas():
            profits = risk.scenarios(
                self._market, self._fits, trades, grid, moving, check_dynamics(dynamics), effort
            )
        return grid.table(profits, index_of(book) if by_trade else None)

    def sample_paths(
        self,
        n_paths: int,
        times: Times,
        *,
        random_state: Any = None,
        antithetic: bool = False,
        sobol: bool = False,
    ) -> Floats:
        """Draw joint paths of the spots, under the paying currency's measure.

        Parameters
        ----------
        n_paths : int
            How many paths.
        times : array-like of shape (n_times,)
            Years from the valuation date, or dates, which stand for each underlying's own close.
        random_state : int, Generator or RandomState, optional
            The seed; by default each call draws afresh.
        antithetic : bool, default=False
            Make rows 2i and 2i + 1 twins.
        sobol : bool, default=False
            Draw scrambled Sobol points, best a power of two of them.

        Returns
        -------
        ndarray of shape (n_paths, n_times, n_underlyings)
            Spots, in the order of ``names``.
        """
        count = checks.check_count("n_paths", n_paths)
        years = checked_times(self._market.first.clock.years(times))
        if count * len(years) * len(self.names) > MAX_VALUES:
            raise ValueError(
                f"{count:,} paths of {len(years):,} times and {len(self.names)} underlyings pass the "
                f"limit of {MAX_VALUES:,} values in one array. Draw fewer at a time, each with its own seed."
            )
        market = self._market.needed_for(self.names, has_dates=are_dates(times))
        with serial_blas():
            return sample(market, years, count, entropy_of(random_state), antithetic, sobol)

    def calibrate_to_index(
        self,
        index: MartingaleSinkhornCalibrator,
        weights: Any,
        *,
        n_paths: int = N_FIT_PATHS,
        random_state: Any = 0,
    ) -> "MultiAssetModel":
        """Give the model whose basket has an index's smile. This one stays as it is.

        Its correlation varies with time and with the basket. It moves from the given one towards 1 or towards
        0, for all pairs alike. The basket and the index are compared over their own forwards.

        Parameters
        ----------
        index : MartingaleSinkhornCalibrator
            Fitted to the index's options of the same day.
        weights : float, sequence, dict or Series
            The shares of each underlying in the basket, up to a common factor. A price-weighted index has 1.
        n_paths : int, default=32768
            Of the fit.
        random_state : int, Generator, RandomState or None, default=0
            The seed.

        Returns
        -------
        MultiAssetModel
            Its ``index_fit_`` has a row for each of the index's quotes near the money: the ``maturity``,
            ``strike`` and ``moneyness``, and the ``bid_vol``, ``ask_vol``, ``index_vol`` and ``basket_vol``.
            ``correlation`` is the mean pair's at that strike since the expiry before, and ``clipped`` the
            share of that time in which it was at a limit. A ``note`` says where none reaches the index.

        Warns
        -----
        MissedQuotesWarning
            If no correlation reaches a part of the index's smile.
        """
        effort = check_effort(n_paths, random_state, resolution=1.0)
        arguments.check_local_vol("index", index)
        arguments.check_same_day([*self._models.items(), ("the index", index)])
        shares = arguments.check_weights(weights, self.names)
        expiries = np.unique(index._fit.market.targets.maturity)
        fit = IndexFit(self._market, index._fit.model, expiries, shares, effort.n_paths)
        with serial_blas():
            table = run_with_table(fit, index._fit, effort.entropy)
        if message := shortfall(table):
            warnings.warn(message, MissedQuotesWarning, stacklevel=2)
        twin = copy.copy(self)
        twin._market = dataclasses.replace(self._market, local=fit.local_correlation)
        twin._index_fit = table
        return twin

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with each underlying's own, to one file that ``mmotvol.load`` reads.

        Parameters
        ----------
        path : str or path-like
            By custom it ends in ``.mmot``. After an error, a file that was there is unchanged.
        """
        first, *others = (model._saved for model in self._models.values())
        model_file.save(path, first._replace(joint=model_file.SavedJoint(self._terms, others)))

    @property
    def _terms(self) -> dict[str, Any]:
        """All that a file or a pickle holds besides the members' models, in plain containers."""
        market = self._market
        return {
            "names": self.names,
            "correlation": market.correlation,
            "quanto": self._quanto,
            "paying": {"times": market.paying.times, "discounts": market.paying.discounts},
            "local": None if market.local is None else dataclasses.asdict(market.local),
            "index_fit": None if self._index_fit is None else self._index_fit.to_dict("list"),
        }

    def __getstate__(self) -> dict[str, Any]:
        return {**self._terms, "models": list(self._models.values())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        models = dict(zip(state["names"], state["models"], strict=True))
        paying = only_discounting(**state["paying"])
        vars(self).update(
            vars(MultiAssetModel(models, state["correlation"], rate=paying, quanto=state["quanto"]))
        )
        if state["local"] is not None:
            self._market = dataclasses.replace(self._market, local=LocalCorrelation(**state["local"]))
            self._index_fit = pd.DataFrame(state["index_fit"])
