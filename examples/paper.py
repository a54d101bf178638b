"""The experiment of Benamou, Chazareix and Loeper (arXiv 2406.11537), and its figures.

Usage: python examples/paper.py [FOLDER], which writes three pictures to FOLDER, by default the current one.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.black import implied_std
from mmotvol.market.synthetic import ssvi_quotes, ssvi_vol

SPOT = 100.0


def euler_vols(model, quotes, n_paths=500_000):
    """The paper's forward diffusion: Gaussian steps on the chain's times, with the chain's variance."""
    chain = model.chain_
    rng = np.random.default_rng(0)
    x = np.zeros(n_paths)
    vols = np.full(len(quotes), np.nan)
    for k, matrix in enumerate(chain.transitions):
        variances = matrix @ chain.nodes[k + 1] ** 2 - (matrix @ chain.nodes[k + 1]) ** 2
        variance = np.interp(x, chain.nodes[k], variances)
        x += np.sqrt(variance) * rng.standard_normal(n_paths) - variance / 2
        rows = np.isclose(quotes.maturity, chain.times[k + 1])
        if rows.any():
            levels = np.exp(x) / np.exp(x).mean()
            strikes = quotes.strike[rows].to_numpy() / SPOT
            prices = [np.maximum(np.sign(strike - 1) * (levels - strike), 0).mean() for strike in strikes]
            vols[rows] = implied_std(np.log(strikes), prices) / np.sqrt(chain.times[k + 1])
    return vols


def draw_surface(quotes):
    figure = Figure(figsize=(6.5, 4.8), layout="constrained")
    axes = figure.add_subplot(projection="3d", computed_zorder=False)
    strike, maturity = np.meshgrid(np.linspace(50, 150, 51), np.linspace(0.1, 1, 37))
    axes.plot_surface(strike, maturity, 100 * ssvi_vol(np.log(strike / SPOT), maturity), cmap="viridis")
    axes.scatter(
        quotes.strike, quotes.maturity, 100 * quotes.implied_vol, s=6, c="tab:orange", depthshade=False
    )
    axes.set(xlabel="strike", ylabel="maturity", zlabel="implied vol (%)")
    axes.set_title("The generating SSVI surface and the 96 quotes")
    axes.view_init(28, 60)
    return figure


def draw_convergence(history):
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    titles = {
        "iterate_error": "Relative change of the multipliers",
        "martingale_error": "Martingale error, L² norm of b",
        "price_error": "Price error, root mean square / forward",
    }
    for axes, (column, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        for _, refinement in history.reset_index(drop=True).groupby("level"):
            axes.semilogy(refinement.index + 1, refinement[column], color="C0", linewidth=1)
            axes.axvline(refinement.index[0] + 0.5, color="0.6", linestyle="--", linewidth=0.8)
            axes.annotate(
                str(refinement.n_steps.iloc[0]),
                (refinement.index[0] + 0.5, 1.01),
                xycoords=axes.get_xaxis_transform(),
                ha="center",
                va="bottom",
                color="0.4",
            )
        axes.set_title(title, pad=18)
        axes.set_xlabel("sweep (dashes: a new level and its steps)")
    return figure


def draw_smiles(quotes, vols):
    figure = Figure(figsize=(14, 5.6), layout="constrained")
    grid = figure.subplots(2, 5, sharex="col", sharey="row", height_ratios=[2, 1])
    for (smile, misses), (maturity, group) in zip(grid.T, quotes.groupby("maturity"), strict=True):
        strikes = np.linspace(group.strike.min(), group.strike.max(), 200)
        smile.plot(strikes, 100 * ssvi_vol(np.log(strikes / SPOT), maturity), "k", lw=1, label="market")
        for (label, values), style in zip(vols.items(), ("o", "+", "x"), strict=True):
            smile.plot(group.strike, 100 * values[group.index], style, ms=5, fillstyle="none", label=label)
            misses.plot(group.strike, 1e4 * (values[group.index] - group.implied_vol), style, ms=4)
        smile.set_title(f"t = {maturity:g}")
        misses.set_xlabel("strike")
    grid[0, 0].set_ylabel("implied vol (%)")
    grid[1, 0].set_ylabel("less market (bp)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main(folder):
    quotes = ssvi_quotes()
    model = MartingaleSinkhornCalibrator(
        solver="sinkhorn", reference_vol=0.2, martingale_penalty=1e4, n_steps=80, smoothing=0.0
    ).fit(quotes)
    vols = {
        "chain": model.predict_implied_vol(quotes),
        "diffusion with local_vol_": model.report_.diffusion_vol.to_numpy(),
        "Euler steps with the chain's variance": euler_vols(model, quotes),
    }
    print(f"converged: {model.converged_}, after {model.n_iter_} sweeps")
    for label, values in vols.items():
        print(f"{label}: largest miss {1e4 * np.abs(values - quotes.implied_vol).max():.2f} bp")

    folder.mkdir(parents=True, exist_ok=True)
    draw_surface(quotes).savefig(folder / "paper_surface.png", dpi=90)
    draw_convergence(model.history_).savefig(folder / "paper_convergence.png", dpi=90)
    draw_smiles(quotes, vols).savefig(folder / "paper_smiles.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
