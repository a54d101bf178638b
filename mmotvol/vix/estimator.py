"""The scikit-learn front of the joint fit of an index and its VIX."""

import math
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol._native.threads import serial_blas, standing_threads
from mmotvol.calibration.shortfalls import shortfalls
from mmotvol.estimator.feedback import iteration_bar, warn_all
from mmotvol.estimator.local_vol import MartingaleSinkhornCalibrator
from mmotvol.estimator.on_top import OnLocalVol
from mmotvol.kernels import explaining_a_full_card, get_kernels
from mmotvol.market.errors import refuse_rows
from mmotvol.market.prepare import parse_options
from mmotvol.market.quotes.schema import option_terms
from mmotvol.market.schedules import Times
from mmotvol.model.fitted import FittedModel
from mmotvol.model.paths.sampling import checked_times
from mmotvol.pricing.front import HedgeRatios
from mmotvol.products.terms import Product
from mmotvol.readers.frames import check_underlying, options_to_price
from mmotvol.reporting.pages.vix import vix_sections
from mmotvol.reporting.plots.dynamics import plot_forward_smiles
from mmotvol.reporting.plots.vix import plot_vix_futures, plot_vix_smiles
from mmotvol.reporting.summary import tenor
from mmotvol.reporting.tables import with_expiry_dates
from mmotvol.vix.calibration.pipeline import JointCalibration
from mmotvol.vix.calibration.quotes import check_order, fit_smiles, vix_market
from mmotvol.vix.chain import VixChain
from mmotvol.vix.contract import UNNAMED, VixBinder, VixContract, refuse_shifts
from mmotvol.vix.model import VixSampler
from mmotvol.vix.records import VixSection
from mmotvol.vix.result import VixFit, joint_shortfalls

if TYPE_CHECKING:
    from mmotvol.pricing.bounds.results import Bounds

RESOLUTIONS = (0.25, 4.0)
"""Below these a layer has too few nodes for a row, and above them any real day passes the limit on size."""


class JointVixCalibrator(OnLocalVol[VixFit]):
    """Calibrate one martingale chain to the options on an index and to the futures and options on its VIX.

    At each state of the chain, VIX is the root of the variance that the chain expects over the next 30 days,
    times a basis near 1. The transport finds the chain of least entropy that meets both markets. Products
    read VIX by naming it as their ``underlying``, or in ``trade.fixing(date, "VIX")``.

    Parameters
    ----------
    calibrator : MartingaleSinkhornCalibrator, optional
        Fits the index's local vol, and holds the market data, the clock and the events. Its ``backend`` and
        ``device`` serve both fits. It is not changed; see ``calibrator_``.
    resolution : float, default=1.0
        Multiplies the chain's steps, its layers of vol and the nodes of each; from 0.25 to 4.
    max_iter : int, optional
        Iterations of the joint transport: by default 150.
    verbose : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> from mmotvol import JointVixCalibrator
    >>> from mmotvol.market.synthetic import heston_quotes, heston_vix_quotes
    >>> from mmotvol.products import European
    >>> model = JointVixCalibrator().fit(heston_quotes(expiries=[0.1, 0.2]), vix=heston_vix_quotes([0.1]))
    >>> model.vix_futures_.round(1).to_dict("records")
    [{'maturity': 0.1, 'model': 18.8, 'market': 18.8, 'basis': 1.0}]
    >>> round(model.price(European(25, 0.1, underlying="VIX")).value, 1)
    1.1
    """

    _fit_kind = VixFit
    _section = VixSection()
    _own_plots = (
        (plot_vix_smiles, "VIX smiles: the model as lines, the quotes as bid/ask bars or circles."),
        (plot_vix_futures, "VIX futures, and what they would be without the basis."),
        (plot_forward_smiles, "Forward smiles of the index, with VIX and without."),
    )

    def __init__(
        self,
        *,
        calibrator: MartingaleSinkhornCalibrator | None = None,
        resolution: float = 1.0,
        max_iter: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self.calibrator = calibrator
        self.resolution = resolution
        self.max_iter = max_iter
        self.verbose = verbose

    def fit(self, quotes: Any, y: None = None, *, vix: Any = None) -> Self:
        """Calibrate to both option chains of one day. After an error the estimator is as it was.

        Parameters
        ----------
        quotes : table
            The index's options, as for ``MartingaleSinkhornCalibrator.fit``.
        y : None
            Unused, as in scikit-learn's unsupervised estimators.
        vix : table
            The VIX options, likewise. Put-call parity gives their futures, unless a ``forward`` column does.
            An expiry is fitted if the index's options reach 30 days past it.

        Returns
        -------
        JointVixCalibrator
            This estimator, fitted.

        Raises
        ------
        QuoteError
            If the quotes cannot be used, are swapped or of two days, or the index's cover no VIX expiry.
        ValueError
            If a parameter is out of range, or the lattice would pass its limit.

        Warns
        -----
        ConvergenceWarning
            If the solve did not converge.
        MissedQuotesWarning
            If the chain misses over 2% of either market's quotes. It names them.
        QuoteWarning
            If a basis is over 30% from 1, or as the ``calibrator`` warns.
        """
        if vix is None:
            raise TypeError("The VIX options are missing. Pass them by name: fit(spx, vix=vix).")
        self._check()
        local = self._own_local()
        check_order(quotes, vix, local.valuation_date)
        with iteration_bar(self.verbose) as show:
            local._result, local._workspace, _ = local._calibrated(quotes)
            index = local._fit
            settings = local._settings()
            kernels = get_kernels(settings.backend, settings.device)
            with serial_blas(), standing_threads(), explaining_a_full_card():
                market = vix_market(vix, index)
                smiles = fit_smiles(market, settings)
                result = JointCalibration(
                    index, market, smiles, kernels, self.resolution, self.max_iter, show
                ).run()
        warn_all([*shortfalls(result), *joint_shortfalls(result)])
        return self._hold(local, result)

    def _check(self) -> None:
        least, most = RESOLUTIONS
        if not least <= checks.finite("resolution", self.resolution) <= most:
            raise ValueError(f"resolution must be from {least:g} to {most:g}, not {self.resolution!r}.")
        super()._check()

    def _built_on(self, local: Any, shifting: Any) -> NoReturn:
        refuse_shifts()

    def _binder(self, past_fixings: Any, funding_spread: Any) -> VixBinder:
        return VixBinder(self._fit.model, past_fixings, funding_spread, self.underlying_)

    def _hedge_ratios(self) -> HedgeRatios:
        on_one_date = super()._hedge_ratios()

        def ratios(contract: Any, *options: Any) -> tuple[float, float]:
            return (
                (math.nan, math.nan) if isinstance(contract, VixContract) else on_one_date(contract, *options)
            )

        return ratios

    @property
    def _rows(self) -> pd.DataFrame:
        reports = {self.underlying_ or UNNAMED: self.report_, self._fit.model.vix_name: self.vix_report_}
        return pd.concat(reports, names=["underlying"]).reset_index("underlying")

    @property
    def _other_names(self) -> list[str]:
        return [self._fit.model.vix_name]

    def _own_sections(self) -> list[str]:
        return vix_sections(self)

    @property
    def _compared_models(self) -> dict[str, FittedModel]:
        return super()._compared_models | {"With VIX": self._fit.model}

    @property
    def chain_(self) -> VixChain:
        """The immutable Markov chain: ``nodes``, ``transitions`` and ``marginals``."""
        return self._fit.model.calendar_chain

    @property
    def vix_futures_(self) -> pd.DataFrame:
        """For each fitted VIX expiry: its future in the ``model`` and the ``market``, and its ``basis``."""
        return with_expiry_dates(self._fit.vix_futures, self.clock_)

    @property
    def vix_report_(self) -> pd.DataFrame:
        """A row for each row of the VIX options: whether it was used, and the model's price and vol."""
        return with_expiry_dates(self._fit.vix_report.set_axis(self._fit.vix_index), self.clock_)

    def predict_vix(self, options: Any) -> Floats:
        """Price European options on VIX, at any strike of the expiries that were fitted.

        Parameters
        ----------
        options : table
            With ``maturity`` or ``expiry``, and ``strike`` in VIX points. A date means that day's expiry.
            A row without an ``option_type`` is out of the money.

        Returns
        -------
        ndarray of shape (n_rows,)
            Discounted prices.
        """
        model = self._fit.model
        frame = options_to_price(options, model.valuation_date, as_vols=False)
        check_underlying(frame, model.vix_name)
        terms = model.valuation_date, model.clock.exchange
        maturity, strike, _ = parse_options(frame, model.curves, *terms)
        maturity = model.settled(maturity)
        fitted = ", ".join(map(tenor, model.vix_expiries))
        refuse_rows(
            "maturity" if "maturity" in frame else "expiry",
            frame.index,
            ~np.isin(maturity, model.vix_expiries),
            f"is not among the fitted VIX expiries, {fitted},",
            "On another date, price a European whose underlying is VIX.",
        )
        _, _, side = option_terms(frame, *terms)
        futures = np.interp(maturity, model.vix_expiries, self._fit.vix_futures["model"])
        return model.vix_prices(maturity, strike, np.where(side == 0, strike >= futures, side > 0))

    def sample_paths(
        self,
        n_paths: int,
        times: Times | None = None,
        *,
        random_state: Any = None,
        antithetic: bool = False,
        sobol: bool = False,
        return_vix: bool = False,
    ) -> Any:
        """Draw paths of the spot, and on request of VIX.

        Parameters
        ----------
        n_paths : int
            How many paths.
        times : array-like of shape (n_times,), optional
            Years from the valuation date, or dates, up to the chain's end; by default ``times_``.
        random_state : int, Generator or RandomState, optional
            The seed; by default each call draws afresh.
        antithetic : bool, default=False
            Make rows 2i and 2i + 1 twins.
        sobol : bool, default=False
            Draw scrambled Sobol points, best a power of two of them.
        return_vix : bool, default=False
            Also return VIX. The spots stay the same.

        Returns
        -------
        spots : ndarray of shape (n_paths, n_times)
            Spots.
        levels : ndarray of shape (n_paths, n_times)
            VIX in points, and NaN in the chain's last 30 days. Only with ``return_vix``.
        """
        if not checks.flag("return_vix", return_vix):
            return super().sample_paths(
                n_paths, times, random_state=random_state, antithetic=antithetic, sobol=sobol
            )
        model = self._fit.model
        years = checked_times(self.times_ if times is None else model.clock.years(times))
        sampler = VixSampler(model, years[model.has_vix(years)], years, random_state, antithetic, sobol)
        return sampler.draw_both(0, checks.check_count("n_paths", n_paths))

    def bounds(
        self, product: Product, *, past_fixings: Any = None, tolerance: float | None = None
    ) -> "Bounds":
        """Give the least and greatest price that the index's quotes alone allow, as ``calibrator_`` does.

        Parameters
        ----------
        product : object
            On the index.
        past_fixings : Series or DataFrame, optional
            Closes by date, as in ``price``.
        tolerance : float, optional
            The gap to accept, in the units of the price.

        Returns
        -------
        Bounds
            Its ``lower`` and ``upper`` each have a ``value``, a ``hedge`` and a ``gap``.
        """
        if isinstance(product, Product) and self._binder(None, 0.0).reads_vix(product):
            raise ValueError(
                "A product on VIX has no bounds: they are proved with the index's options alone."
            )
        return self.calibrator_.bounds(product, past_fixings=past_fixings, tolerance=tolerance)
