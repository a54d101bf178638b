"""Plots of a model's dynamics, which today's smiles do not show."""

from typing import TYPE_CHECKING

import numpy as np

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import Calibrator
from mmotvol.market.black import implied_std
from mmotvol.market.schedules import When, when
from mmotvol.model.fitted import FittedModel
from mmotvol.reporting.plots.colour_map import draw_colour_map
from mmotvol.reporting.plots.fit import axes_or_new
from mmotvol.reporting.summary import tenor as tenor_in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_PATHS = 2**17
"""The noise of a forward vol is then about 0.1 of a point at the money, which a line's width hides."""
_STRIKE_STDS = np.linspace(-2.5, 1.75, 35)
"""In today's standard deviations at the money. Further up, too few paths would end in the money."""


def plot_leverage(model: Calibrator, ax: "Axes | None" = None) -> "Axes":
    """Plot the leverage as a colour map over time and spot.

    It is drawn as ``plot_local_vol`` draws the local vol. Where it is near 1, the factor alone explains the
    quotes.

    Parameters
    ----------
    model : StochasticLocalVolCalibrator
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If the model is a local vol.
    """
    fit = model._fit
    if (leverage := fit.functions.get("Leverage")) is None:
        raise TypeError(
            "Only a StochasticLocalVolCalibrator has a leverage. Use plot_local_vol for this model."
        )
    ax = axes_or_new(ax)
    draw_colour_map(ax, fit, leverage, "Leverage")
    return ax


def plot_forward_smiles(
    model: Calibrator, ax: "Axes | None" = None, *, start: When | None = None, tenor: float | None = None
) -> "Axes":
    """Plot the implied vols of options that start later, beside those of the same options today.

    A stochastic-local vol is drawn together with its local vol. The vols come from seeded paths.

    Parameters
    ----------
    model : MartingaleSinkhornCalibrator or StochasticLocalVolCalibrator
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.
    start : float or date, optional
        When the strikes are set. By default three quarters of the last expiry, or of a year if that
        is sooner.
    tenor : float, optional
        The years from then to the options' expiry. By default a third of ``start``.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If ``start`` or ``tenor`` is not a positive number.
    """
    own = model._fit.model
    start = 0.75 * min(own.expiries[-1], 1.0) if start is None else own.clock.years(when("start", start))
    tenor = start / 3 if tenor is None else checks.positive("tenor", tenor)
    k = _STRIKE_STDS * own.implied_stds(np.array([tenor]), np.zeros(1))
    smiles = {label: _forward_stds(each, start, tenor, k) for label, each in model._compared_models.items()}

    ax = axes_or_new(ax)
    to_percent = 100 / np.sqrt(tenor)
    today = own.implied_stds(np.full(len(k), tenor), k)
    ax.plot(np.exp(k), to_percent * today, color="0.5", linestyle="--", label="Starting today")
    for label, stds in smiles.items():
        ax.plot(np.exp(k), to_percent * stds, label=label)
    ax.set(xlabel="Strike / forward at the start", ylabel="Implied vol (%)")
    title = f"{tenor_in_words(tenor)}, starting in {tenor_in_words(start)}"
    ax.legend(title=title, title_fontsize="small", fontsize="small", frameon=False)
    return ax


def _forward_stds(model: FittedModel, start: float, tenor: float, log_moneyness: Floats) -> Floats:
    """The paths' returns are scaled to their known mean, so that puts and calls join up."""
    spots = model.sampler([start, start + tenor], random_state=0, antithetic=True).draw(0, _N_PATHS)
    returns = spots[:, 1] / spots[:, 0]
    returns /= returns.mean()
    sides = np.where(log_moneyness >= 0, 1.0, -1.0)
    prices = np.maximum(sides * (returns[:, None] - np.exp(log_moneyness)), 0.0).mean(0)
    return np.where(prices > 0, implied_std(log_moneyness, prices), np.nan)
