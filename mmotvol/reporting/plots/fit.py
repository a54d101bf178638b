"""Plots of a fitted estimator. Each draws on ``ax``, or on a new pyplot figure, and returns the axes."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmotvol._base.times import grid_index
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import Calibrator, FitResult
from mmotvol.market.schedules import Times
from mmotvol.market.units import level_moneyness
from mmotvol.reporting.plots.colour_map import draw_colour_map
from mmotvol.reporting.plots.selection import SHOWN_EXPIRIES, likely_range, sample_expiries, shown_maturities
from mmotvol.reporting.plots.smile import MISSED_COLOUR, draw_smile
from mmotvol.reporting.summary import tenor, used_quotes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_DENSITY_RATIO = 8
"""Densities whose peaks differ by more get a log scale, or the lowest would lie flat along the axis."""
_LOG_RESIDUAL = 5
"""A residual of more half-spreads brings a log scale, or the bid/ask band would shrink to a line."""


def plot_smiles(model: Calibrator, ax: "Axes | None" = None, *, maturities: Times | None = None) -> "Axes":
    """Plot the model's implied vols against the quotes.

    The model is a line for each maturity. A quote is a bar from bid to ask, a circle if it has no
    spread, or a triangle if it is an ask without a bid. A red cross marks one that the model misses.

    Parameters
    ----------
    model : MartingaleSinkhornCalibrator or StochasticLocalVolCalibrator
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.
    maturities : float, date or array-like, optional
        Years or dates; by default up to six of the quoted expiries. One within 1% of a quoted expiry means
        that expiry, and any other is drawn from the model alone.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If ``maturities`` are not positive numbers.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from mmotvol import MartingaleSinkhornCalibrator
    >>> from mmotvol.market.synthetic import heston_quotes
    >>> from mmotvol.reporting import plot_smiles
    >>> model = MartingaleSinkhornCalibrator().fit(heston_quotes(expiries=[0.2, 1.0]))
    >>> ax = plot_smiles(model)
    >>> [line.get_text() for line in ax.get_legend().get_texts()]
    ['73d', '1y']
    >>> plt.close(ax.figure)
    """
    fit = model._fit
    times = shown_maturities(fit, maturities)
    ax = axes_or_new(ax)
    draw_smiles(ax, functools.partial(draw_smile, fit=fit), used_quotes(fit), times, "Strike", "upper right")
    return ax


def draw_smiles(
    ax: "Axes", draw: Callable[..., None], quotes: pd.DataFrame, times: Floats, xlabel: str, corner: Any
) -> None:
    """One for each time, which ``draw`` makes from its rows of the quotes. The legend goes in the corner."""
    for t, colour in zip(times, colours(len(times)), strict=True):
        draw(ax, quotes=quotes[quotes["maturity"] == t], t=t, colour=colour)
    if not quotes["inside_spread"][quotes["maturity"].isin(times)].all():
        ax.plot([], [], "x", color=MISSED_COLOUR, label="missed")
    ax.set(xlabel=xlabel, ylabel="Implied vol (%)")
    ax.legend(fontsize="small", frameon=False, loc=corner)


def plot_local_vol(model: Calibrator, ax: "Axes | None" = None) -> "Axes":
    """Plot the local vol as a colour map over time and spot.

    It covers the spots that are likely at each time, and the dashed line is the forward. Time has a
    square-root scale, and colour a log scale.

    Parameters
    ----------
    model : MartingaleSinkhornCalibrator or StochasticLocalVolCalibrator
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    fit = model._fit
    ax = axes_or_new(ax)
    draw_colour_map(ax, fit, lambda t, spot: 100 * fit.local_vol(t, spot), "Local vol (%)")
    return ax


def plot_densities(model: Calibrator, ax: "Axes | None" = None, *, maturities: Times | None = None) -> "Axes":
    """Plot the risk-neutral density of the spot at some maturities.

    The scale is logarithmic if the peaks differ widely.

    Parameters
    ----------
    model : MartingaleSinkhornCalibrator or StochasticLocalVolCalibrator
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.
    maturities : float, date or array-like, optional
        Years or dates; by default up to six of the quoted expiries. One within 1% of a quoted expiry means
        that expiry, and any other is drawn from the model alone.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If ``maturities`` are not positive numbers.
    """
    fit = model._fit
    times = shown_maturities(fit, maturities)
    ax = axes_or_new(ax)
    peaks = []
    for t, colour in zip(times, colours(len(times)), strict=True):
        spots, density = _density(fit, t)
        ax.plot(spots, density, color=colour, linewidth=1.2, label=tenor(t))
        peaks.append(density.max())
    ax.set(xlabel="Spot", ylabel="Density")
    if max(peaks) > _LOG_DENSITY_RATIO * min(peaks):
        ax.set(yscale="log", ylim=(min(peaks) / 100, max(peaks) * 1.5))
    ax.legend(fontsize="small", frameon=False, loc="upper right")
    return ax


def _density(fit: FitResult, t: float) -> tuple[Floats, Floats]:
    """The second difference of call prices. Without smoothing it resolves nothing between the nodes."""
    curves = fit.model.curves
    low, high = level_moneyness(curves, t, np.log(likely_range(fit, t)))
    k = np.linspace(low, high, 500)
    if fit.model.law(t).variance == 0:
        chain = fit.model.chain_until(t)
        nodes = chain.nodes[grid_index(chain.times, fit.model.clock.variance_time(t))]
        start = max(np.searchsorted(nodes, low) - 2, 0)
        stop = np.searchsorted(nodes, high) + 2
        k = nodes[start:stop]
    strikes = curves.spot_at(t, np.exp(k))
    calls = fit.model.prices(np.full(len(k), t), strikes, is_call=np.ones(len(k), bool)) / curves.discount(t)
    slopes = np.diff(calls) / np.diff(strikes)
    return strikes[1:-1], 2 * np.diff(slopes) / (strikes[2:] - strikes[:-2])


def plot_residuals(model: Calibrator, ax: "Axes | None" = None) -> "Axes":
    """Plot model minus market for each quote used, against strike over forward.

    The unit is the half-spread if every quote has a spread, and else a basis point of vol. The colour
    is the maturity, and a red cross marks a miss.

    Parameters
    ----------
    model : MartingaleSinkhornCalibrator or StochasticLocalVolCalibrator
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    from matplotlib.colors import LogNorm

    quotes = used_quotes(model._fit)
    ax = axes_or_new(ax)
    if quotes["has_spread"].all():
        errors = 2 * (quotes["model_price"] - quotes["market_price"]) / (quotes["ask"] - quotes["bid"])
        ax.axhspan(-1, 1, color="0.93", zorder=0)
        ax.set_ylabel("Model minus mid (half-spreads; grey is bid/ask)")
        if errors.abs().max() > _LOG_RESIDUAL:
            ax.set_yscale("symlog", linthresh=1, linscale=2)
            ax.yaxis.set_major_formatter("{x:g}")
    else:
        errors = quotes["error"]
        ax.set_ylabel("Model minus market vol (bp)")
    ax.axhline(0, color="0.6", linewidth=0.6)
    expiries = np.unique(quotes["maturity"])
    missed = ~quotes["inside_spread"]
    dots = ax.scatter(
        quotes["moneyness"],
        errors,
        s=float(np.clip(6000 / len(quotes), 2, 16)),
        c=quotes["maturity"],
        norm=LogNorm(expiries[0] / 1.01, expiries[-1] * 1.01),
        cmap="viridis",
        linewidths=0,
        rasterized=len(quotes) > 2000,
    )
    ax.plot(quotes["moneyness"][missed], errors[missed], "x", color=MISSED_COLOUR, markersize=5)
    ax.set_xlabel("Strike / forward")
    colour_bar = ax.figure.colorbar(dots, ax=ax, label="Maturity")
    shown = sample_expiries(expiries, SHOWN_EXPIRIES)
    colour_bar.set_ticks(shown.tolist(), labels=[tenor(t) for t in shown])
    colour_bar.minorticks_off()
    return ax


def plot_convergence(model: Calibrator, ax: "Axes | None" = None) -> "Axes":
    """Plot the solver's errors, from ``history_``, against the iteration.

    A dotted line marks where a refinement begins. An error that is exactly 0 is not drawn.

    Parameters
    ----------
    model : MartingaleSinkhornCalibrator or StochasticLocalVolCalibrator
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    from matplotlib.ticker import MaxNLocator

    history = model._fit.history_table
    ax = axes_or_new(ax)
    errors = history[["price_error", "martingale_error", "iterate_error"]]
    errors = errors.where((errors > 0) & (errors < np.inf)).dropna(axis="columns", how="all")
    ax.set(xlabel="Iteration", ylabel="Error")
    if errors.empty:
        ax.text(0.5, 0.5, "The solver recorded no error to plot.", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax
    iterations = np.arange(1.0, len(history) + 1)
    starts = np.flatnonzero(np.diff(history["level"])) + 1
    x = np.insert(iterations, starts, np.nan)  # NaN breaks the line between refinements.
    marker = "o" if len(history) < 60 else ""
    for name in errors:
        y = np.insert(errors[name].to_numpy(), starts, np.nan)
        ax.semilogy(x, y, marker=marker, markersize=3, label=str(name).removesuffix("_error"))
    for start in starts:
        ax.axvline(start + 0.5, color="0.6", linewidth=0.8, linestyle=":")
    ax.set_xlim(0.5, len(history) + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(fontsize="small", frameon=False)
    return ax


def colours(count: int) -> Any:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.85, count) if count > 1 else [0.3])


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    return ax
