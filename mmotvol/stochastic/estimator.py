"""The scikit-learn front of a stochastic-local vol."""

import copy
from typing import Any, Self

from mmotvol._base import checks
from mmotvol._native.threads import serial_blas, standing_threads
from mmotvol.calibration.result import Fit
from mmotvol.calibration.shortfalls import shortfalls
from mmotvol.estimator.base import Shifting
from mmotvol.estimator.feedback import iteration_bar, warn_all
from mmotvol.estimator.local_vol import MartingaleSinkhornCalibrator
from mmotvol.estimator.on_top import OnLocalVol
from mmotvol.factors import Factor
from mmotvol.market.schedules import Times
from mmotvol.model.fitted import FittedModel
from mmotvol.reporting.plots.dynamics import plot_forward_smiles, plot_leverage
from mmotvol.stochastic.calibration.american import fit_under_factor
from mmotvol.stochastic.calibration.heston_fit import fit_heston
from mmotvol.stochastic.calibration.pipeline import StochasticCalibration
from mmotvol.stochastic.chain.chain import StochasticChain
from mmotvol.stochastic.diffusion.leverage import Leverage, mixed_factor
from mmotvol.stochastic.records import StochasticSection
from mmotvol.stochastic.result import StochasticFit

MAX_MIXING = 2.0
"""Desks mark it from 0 to about 1.2. More is likely a percentage."""
MAX_CORRELATION = 0.95
"""Nodes are spaced by the part of a step that the factor does not explain, which vanishes at ±1."""


class StochasticLocalVolCalibrator(OnLocalVol[StochasticFit]):
    """Calibrate a stochastic-local vol, and a martingale chain in spot and variance, to option quotes.

    The spot's vol is ``leverage_(t, spot)`` times the root of a random variance, the ``factor``. A local vol
    is fitted first, and the leverage gives the spot its marginals. The transport then finds the martingale
    chain that meets the quotes and is nearest to that diffusion. Quoted vanillas cost the same under every
    factor; barriers and options on future returns do not.

    Parameters
    ----------
    factor : Heston or Bergomi, optional
        From ``mmotvol.factors``. By default a Heston factor is fitted to the quotes; see ``factor_``.
    mixing : float, default=1.0
        Multiplies the factor's vol of vol; from 0, which is the local-vol model, to 2.
    calibrator : MartingaleSinkhornCalibrator, optional
        Fits the local vol, and holds the market data, the clock and the events. Its ``n_steps``, ``backend``
        and ``device`` serve both fits. It is not changed; see ``calibrator_``.
    max_iter : int, optional
        Iterations of the transport in spot and variance: by default 80.
    verbose : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> from mmotvol import StochasticLocalVolCalibrator
    >>> from mmotvol.factors import Heston
    >>> from mmotvol.market.synthetic import heston_quotes
    >>> from mmotvol.products import Barrier
    >>> factor = Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7)
    >>> model = StochasticLocalVolCalibrator(factor).fit(heston_quotes(expiries=[0.1, 0.25, 0.5, 1.0]))
    >>> up_and_out = Barrier(100, 1.0, barrier=125, barrier_type="up-and-out")
    >>> round(model.price(up_and_out).value, 1), round(model.calibrator_.price(up_and_out).value, 1)
    (5.4, 4.7)
    """

    _fit_kind = StochasticFit
    _section = StochasticSection()
    _own_plots = (
        (plot_leverage, "Leverage at the likely spots."),
        (plot_forward_smiles, "Forward smiles with the factor and without."),
    )

    def __init__(
        self,
        factor: Factor | None = None,
        *,
        mixing: float = 1.0,
        calibrator: MartingaleSinkhornCalibrator | None = None,
        max_iter: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self.factor = factor
        self.mixing = mixing
        self.calibrator = calibrator
        self.max_iter = max_iter
        self.verbose = verbose

    def fit(self, quotes: Any, y: None = None) -> Self:
        """Calibrate to a day's quotes. After an error the estimator is as it was.

        Parameters
        ----------
        quotes : table
            As for ``MartingaleSinkhornCalibrator.fit``.
        y : None
            Ignored, as in scikit-learn's unsupervised estimators.

        Returns
        -------
        StochasticLocalVolCalibrator
            This estimator, fitted.

        Raises
        ------
        QuoteError
            If the quotes cannot be used.
        ValueError
            If a parameter is out of range, or the lattice would pass its limit.

        Warns
        -----
        ConvergenceWarning
            If the solve did not converge, or no leverage fits the factor to the quotes.
        MissedQuotesWarning
            If the chain misses over 2% of the quotes that were used, or the factor keeps it from some.
        QuoteWarning
            If the quotes do not settle a factor that was left out, or as the ``calibrator`` warns.
        """
        self._check()
        local = self._own_local()
        with iteration_bar(self.verbose) as show:
            local._result, local._workspace, prepared = local._calibrated(quotes)
            settings = local._settings()
            with serial_blas(), standing_threads():
                base = local._fit
                factor = mixed_factor(self.factor or fit_heston(base), self.mixing)
                if prepared.conversion.american is not None:
                    base = fit_under_factor(base, local._workspace, prepared, factor, settings)
                result, own_shortfalls = StochasticCalibration(
                    base, factor, settings, self.max_iter, show
                ).run()
        warn_all([*shortfalls(result), *own_shortfalls])
        return self._hold(local, result)

    def _built_on(self, local: Fit, shifting: Shifting) -> tuple[Self, list[Warning]]:
        """``local`` keeps the shape that the factor gave it, so ``calibrator_`` is shifted separately."""
        calibrator = self.calibrator_
        plain, _ = shifting(calibrator._fit)
        shifted_calibrator, _ = calibrator._built_on(plain, shifting)
        with standing_threads():
            calibration = StochasticCalibration(
                local, self._fit.model.factor, calibrator._settings(), self.max_iter, is_shaped=True
            )
            result, own_shortfalls = calibration.run()
        return copy.copy(self)._hold(shifted_calibrator, result), own_shortfalls

    def _check(self) -> None:
        if not isinstance(self.factor, Factor | None):
            raise TypeError(
                f"factor must be None, or a Heston or Bergomi of mmotvol.factors, not {self.factor!r}."
            )
        if not 0 <= checks.finite("mixing", self.mixing) <= MAX_MIXING:
            raise ValueError(f"mixing must be a decimal from 0 to {MAX_MIXING:g}, not {self.mixing!r}.")
        if self.factor is not None and abs(self.factor.rho) > MAX_CORRELATION:
            raise ValueError(
                f"The factor's correlation rho must be from {-MAX_CORRELATION:g} to {MAX_CORRELATION:g}, not "
                f"{self.factor.rho:g}: nearer to ±1, the lattice would need nodes without end."
            )
        super()._check()

    @property
    def _compared_models(self) -> dict[str, FittedModel]:
        return super()._compared_models | {"Stochastic-local vol": self._fit.model}

    @property
    def factor_(self) -> Factor:
        """The factor that was given or fitted, before ``mixing``."""
        return self._fit.model.factor.factor

    @property
    def leverage_(self) -> Leverage:
        """A function of (t, spot) that turns the factor's vol into the spot's, and how well that reprices."""
        return self._fit.leverage

    @property
    def chain_(self) -> StochasticChain:
        """The immutable Markov chain: ``nodes``, ``variances``, ``transitions`` and ``marginals``."""
        return self._fit.model.calendar_chain

    def sample_paths(
        self,
        n_paths: int,
        times: Times | None = None,
        *,
        random_state: Any = None,
        antithetic: bool = False,
        sobol: bool = False,
        return_variance: bool = False,
    ) -> Any:
        """Draw paths of the spot, and on request of the factor.

        Parameters
        ----------
        n_paths : int
            How many paths.
        times : array-like of shape (n_times,), optional
            Years from the valuation date, or dates; by default ``times_``. The paths are the diffusion's, in
            finer steps.
        random_state : int, Generator or RandomState, optional
            The seed; by default each call draws afresh.
        antithetic : bool, default=False
            Make rows 2i and 2i + 1 twins.
        sobol : bool, default=False
            Draw scrambled Sobol points, best a power of two of them.
        return_variance : bool, default=False
            Also return the factor's variance. The spots stay the same.

        Returns
        -------
        spots : ndarray of shape (n_paths, n_times)
            Spots.
        variances : ndarray of shape (n_paths, n_times)
            The variance v, whose root times ``leverage_`` is the spot's vol. Only with ``return_variance``.
        """
        count = checks.check_count("n_paths", n_paths)
        with_variance = checks.flag("return_variance", return_variance)
        sampler = self._fit.model.sampler(times, random_state, antithetic, sobol)
        if with_variance:
            return tuple(sampler.draw_each(0, count, "spots", "variances"))
        return sampler.draw(0, count)
