"""Plots of a fitted estimator. Each draws on ``ax``, or on a new pyplot figure, and returns the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mmotvol._base.times import grid_index
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import Calibrator, Fit
from mmotvol.market.black import implied_std
from mmotvol.model.chain import mixture
from mmotvol.reporting.summary import tenor, used_quotes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN_EXPIRIES = 6
MISSED = "#d62728"
_TAIL = 0.002
_NEAR = 0.01
"""A maturity asked for names the quoted expiry within this share of it."""


def plot_smiles(
    model: Calibrator, ax: "Axes | None" = None, *, maturities: ArrayLike | None = None
) -> "Axes":
    """The model's implied vols as lines, and the quotes as bid/ask bars or dots. Misses are crossed.

    ``maturities`` are in years, by default up to six of the quoted expiries.
    """
    fit = model._fit
    times = _maturities(fit, maturities)
    quotes = used_quotes(fit)
    ax = _axes(ax)
    for t, colour in zip(times, _colours(len(times)), strict=True):
        draw_smile(ax, fit, quotes[quotes["maturity"] == t], t, colour)
    if not quotes["inside_spread"][quotes["maturity"].isin(times)].all():
        ax.plot([], [], "x", color=MISSED, label="missed")
    ax.set(xlabel="Strike", ylabel="Implied vol (%)")
    ax.legend(fontsize="small", frameon=False, loc="upper right")
    return ax


def draw_smile(ax: "Axes", fit: Fit, quotes: pd.DataFrame, t: float, colour: Any) -> None:
    """One expiry, from its rows of ``used_quotes``, of which there may be none."""
    forward = fit.model.curves.forward(t)
    # Asks without a bid go on far past the last traded strike, at vols that would dwarf the smile.
    telling = quotes["moneyness"][quotes["two_sided"] | ~quotes["inside_spread"]]
    if len(telling) > 1:
        margin = 0.05 * (telling.max() - telling.min())
        quotes = quotes[quotes["moneyness"].between(telling.min() - margin, telling.max() + margin)]
    ends = np.log(quotes["moneyness"].agg(["min", "max"]).to_numpy(float))
    low, high = ends if len(quotes) > 1 else np.log(_likely_range(fit, t))
    k = np.union1d(np.linspace(low, high, 200), np.log(quotes["moneyness"]))
    stds = implied_std(k, fit.model.unit_prices(np.full(len(k), t), k))
    vols = np.where(stds > 0, 100 * stds / np.sqrt(t), np.nan)
    ax.plot(forward * np.exp(k), vols, color=colour, linewidth=1.1, label=tenor(t))

    bars = quotes[quotes["has_spread"] & quotes["two_sided"]]
    bounds = quotes[~quotes["two_sided"]]
    dots = quotes[~quotes["has_spread"]]
    bounds = bounds[100 * bounds["ask_vol"] <= 1.5 * np.fmax.reduce(vols)]
    missed = quotes[~quotes["inside_spread"]]
    ax.vlines(bars["strike"], 100 * bars["bid_vol"], 100 * bars["ask_vol"], colour, linewidth=1.4, alpha=0.5)
    ax.plot(bounds["strike"], 100 * bounds["ask_vol"], "v", color=colour, markersize=2.5, alpha=0.4)
    ax.plot(dots["strike"], 100 * dots["market_vol"], "o", color=colour, markersize=3.5, fillstyle="none")
    ax.plot(missed["strike"], 100 * missed["market_vol"], "x", color=MISSED, markersize=5)
    bottom, top = ax.get_ylim()
    if top - bottom < 1:  # Or a flat smile would show its rounding errors at full height.
        ax.update_datalim([(forward, (bottom + top) / 2 + offset) for offset in (-0.5, 0.5)])
        ax.autoscale_view()


def plot_local_vol(model: Calibrator, ax: "Axes | None" = None) -> "Axes":
    """The local vol as a map over time and spot, across the spots that are likely at each time."""
    from matplotlib.colors import LogNorm

    fit = model._fit
    grid = fit.model.chain.times
    forward = fit.model.curves.forward
    edges = np.interp(np.linspace(0, len(grid) - 1, 2 * len(grid) - 1), np.arange(len(grid)), grid)
    low, high = np.log([_likely_range(fit, t) for t in grid]).T
    low, high = (np.interp(edges, grid, side) for side in (low, high))
    low = np.minimum.accumulate(low)
    high = np.maximum.accumulate(high)
    spots = forward(edges)[:, None] * np.exp(np.linspace(low, high, 241, axis=1))
    middles = (spots[:-1, :-1] + spots[:-1, 1:] + spots[1:, :-1] + spots[1:, 1:]) / 4
    vols = 100 * fit.local_vol((edges[:-1] + edges[1:])[:, None] / 2, middles)
    bottom, top = np.quantile(vols, [0.005, 0.995])
    norm = LogNorm(bottom / 1.02, top * 1.02)

    ax = _axes(ax)
    times = np.broadcast_to(edges[:, None], spots.shape)
    mesh = ax.pcolormesh(times, spots, vols, norm=norm, cmap="viridis", rasterized=True)
    ax.plot(edges, forward(edges), color="white", linewidth=0.8, linestyle="--")
    ax.set_xscale("function", functions=(lambda t: np.sqrt(np.abs(t)) * np.sign(t), lambda r: r * np.abs(r)))
    ticks = sorted({float(f"{t:.1g}") for t in grid[-1] * np.linspace(0, 1, 8) ** 2})
    ax.set_xticks(ticks, [f"{t:g}" for t in ticks])
    ax.set(xlabel="Time (years, square-root scale)", ylabel="Spot", xlim=(0, grid[-1]))
    bar = ax.figure.colorbar(mesh, ax=ax, label="Local vol (%)", extend="both")
    levels = sorted({float(f"{vol:.2g}") for vol in np.geomspace(bottom * 1.03, top / 1.03, 7)})
    bar.set_ticks(levels, labels=[f"{vol:g}" for vol in levels])
    bar.minorticks_off()
    return ax


def plot_densities(
    model: Calibrator, ax: "Axes | None" = None, *, maturities: ArrayLike | None = None
) -> "Axes":
    """The density of the spot at ``maturities``, by default up to six of the quoted expiries."""
    fit = model._fit
    times = _maturities(fit, maturities)
    ax = _axes(ax)
    peaks = []
    for t, colour in zip(times, _colours(len(times)), strict=True):
        spots, density = _density(fit, t)
        ax.plot(spots, density, color=colour, linewidth=1.2, label=tenor(t))
        peaks.append(density.max())
    ax.set(xlabel="Spot", ylabel="Density")
    if max(peaks) > 8 * min(peaks):
        ax.set(yscale="log", ylim=(min(peaks) / 100, max(peaks) * 1.5))
    ax.legend(fontsize="small", frameon=False, loc="upper right")
    return ax


def _density(fit: Fit, t: float) -> tuple[Floats, Floats]:
    """The second difference of call prices. Without smoothing it resolves nothing between the nodes."""
    low, high = np.log(_likely_range(fit, t))
    k = np.linspace(low, high, 500)
    chain = fit.model.chain_until(t)
    if mixture(chain, t)[2] == 0:
        nodes = chain.nodes[grid_index(chain.times, t)]
        k = nodes[max(np.searchsorted(nodes, low) - 2, 0) : np.searchsorted(nodes, high) + 2]
    maturity = np.full(len(k), t)
    strike = np.exp(k)
    forward = fit.model.curves.forward(t)
    calls = fit.model.with_parity(fit.model.unit_prices(maturity, k), maturity, k, np.ones(len(k), bool))
    curvature = 2 * np.diff(np.diff(calls) / np.diff(strike)) / (strike[2:] - strike[:-2])
    return forward * strike[1:-1], curvature / forward


def plot_residuals(model: Calibrator, ax: "Axes | None" = None) -> "Axes":
    """Model minus market for each quote used, coloured by maturity. Misses are crossed.

    The unit is the half-spread if every quote has a spread, and else a basis point of vol.
    """
    from matplotlib.colors import LogNorm

    quotes = used_quotes(model._fit)
    ax = _axes(ax)
    if quotes["has_spread"].all():
        errors = 2 * (quotes["model_price"] - quotes["market_price"]) / (quotes["ask"] - quotes["bid"])
        ax.axhspan(-1, 1, color="0.93", zorder=0)
        ax.set_ylabel("Model minus mid (half-spreads; grey is bid/ask)")
        if errors.abs().max() > 5:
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
    ax.plot(quotes["moneyness"][missed], errors[missed], "x", color=MISSED, markersize=5)
    ax.set_xlabel("Strike / forward")
    bar = ax.figure.colorbar(dots, ax=ax, label="Maturity")
    shown = spread_out(expiries, SHOWN_EXPIRIES)
    bar.set_ticks(shown.tolist(), labels=[tenor(t) for t in shown])
    bar.minorticks_off()
    return ax


def plot_convergence(model: Calibrator, ax: "Axes | None" = None) -> "Axes":
    """The errors of ``history_`` against the iteration, with a dotted line where a level begins."""
    from matplotlib.ticker import MaxNLocator

    history = model._fit.history_table
    ax = _axes(ax)
    errors = history[["price_error", "martingale_error", "iterate_error"]]
    errors = errors.where((errors > 0) & (errors < np.inf)).dropna(axis="columns", how="all")
    ax.set(xlabel="Iteration", ylabel="Error")
    if errors.empty:
        ax.text(0.5, 0.5, "The solver recorded no error to plot.", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax
    iterations = np.arange(1.0, len(history) + 1)
    starts = np.flatnonzero(np.diff(history["level"])) + 1
    for name in errors:
        x, y = (np.insert(values, starts, np.nan) for values in (iterations, errors[name].to_numpy()))
        ax.semilogy(
            x, y, marker="o" if len(history) < 60 else "", markersize=3, label=str(name).split("_")[0]
        )
    for start in starts:
        ax.axvline(start + 0.5, color="0.6", linewidth=0.8, linestyle=":")
    ax.set_xlim(0.5, len(history) + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(fontsize="small", frameon=False)
    return ax


def spread_out(expiries: Floats, count: int) -> Floats:
    """At most ``count`` of the rising ``expiries``, about even in log time, the first and last among them."""
    if len(expiries) <= count:
        return expiries
    aims = np.linspace(np.log(expiries[0]), np.log(expiries[-1]), count)
    return np.unique(expiries[np.abs(np.log(expiries) - aims[:, None]).argmin(axis=1)])


def _maturities(fit: Fit, asked: ArrayLike | None) -> Floats:
    expiries = np.unique(fit.market.targets.maturity)
    if asked is None:
        return spread_out(expiries, SHOWN_EXPIRIES)
    times = np.atleast_1d(np.asarray(asked))
    is_list = times.dtype.kind in "fiu" and times.ndim == 1 and len(times) > 0
    if not is_list or not np.all((times > 0) & (times < np.inf)):
        raise ValueError(f"maturities must be one or more positive numbers of years, not {asked!r}.")
    nearest = expiries[np.abs(expiries - times[:, None]).argmin(axis=1)]
    return np.unique(np.where(np.abs(nearest - times) <= _NEAR * nearest, nearest, times))


def _likely_range(fit: Fit, t: float) -> Floats:
    """The levels of spot / forward that leave ``_TAIL`` of the probability on each side.

    A steep skew can put more than that near 0, so the lower one is at least the upper one's inverse square.
    """
    atoms, weights, variance = mixture(fit.model.chain_until(t), t)
    order = np.argsort(atoms)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    low, high = np.interp([_TAIL, 1 - _TAIL], middles, atoms[order]) + np.sqrt(variance) * np.array([-1, 1])
    return np.exp([max(low, -2 * abs(high)), high])


def _colours(count: int) -> Any:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.85, count) if count > 1 else [0.3])


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    return ax
