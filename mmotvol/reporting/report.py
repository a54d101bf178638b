"""One HTML page that describes a fit, with no script and nothing to fetch."""

import functools
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mmotvol._base.files import replacing
from mmotvol._base.version import __version__
from mmotvol.calibration.result import Calibrator, Fit
from mmotvol.reporting import markup, plots
from mmotvol.reporting.summary import expiry_table, fit_figures, in_words, tenor, used_quotes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SMILES = 72
MAX_ROWS = 1000

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: white;
       max-width: 1180px; margin: 0 auto; padding: 8px 20px 40px; }
h1 { font-size: 1.6em; } h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #d5dae1; }
h1, .facts td, .alert { overflow-wrap: anywhere; }
p, figcaption { color: #515c6b; } figure { margin: 0; } figcaption { font-size: 0.9em; }
img { width: 100%; height: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 18px 3px 0; text-align: right; } th { white-space: nowrap; } .text { text-align: left; }
.scroll { overflow: auto; max-height: 32em; }
.scroll td { border-top: 1px solid #e8ebef; white-space: nowrap; }
thead th { position: sticky; top: 0; background: white; }
.alert { color: #6b2a00; background: #fff3e3; border-left: 4px solid #e08a1e; padding: 6px 12px; }
.wide, .small { display: grid; }
.wide { gap: 20px; grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr)); }
.small { gap: 6px; grid-template-columns: repeat(auto-fill, minmax(270px, 1fr)); }
@media print { .scroll { max-height: none; } figure, img { break-inside: avoid; } }
"""
_FIGURES = (
    (plots.plot_smiles, "Smiles: the model as lines, the quotes as bid/ask bars or circles."),
    (plots.plot_local_vol, "Local vol at the likely spots. The dashed line is the forward."),
    (plots.plot_densities, "Densities of the spot."),
    (plots.plot_residuals, "Residuals of the quotes used. Red crosses are misses."),
)
_EXPIRY_COLUMNS = {
    "tenor": ("Expiry", ""),
    "maturity": ("Years", ".5f"),
    "forward": ("Forward", "#,.7g"),
    "discount": ("Discount", ".5f"),
    "atm_vol": ("ATM vol", ".2%"),
    "used": ("Used", ","),
    "missed": ("Missed", ","),
    "mean_error_bp": ("Mean error (bp)", ",.2f"),
    "max_error_bp": ("Max error (bp)", ",.2f"),
}
_CONTRACT = {"label": ("Row", ""), "maturity": ("Years", ".5f"), "strike": ("Strike", ",.7g")}
_QUOTE = _CONTRACT | {
    "option_type": ("Type", ""),
    "bid": ("Bid", ",.6g"),
    "ask": ("Ask", ",.6g"),
    "market_price": ("Market", ",.6g"),
    "model_price": ("Model", ",.6g"),
    "market_vol": ("Market vol", ".2%"),
    "model_vol": ("Model vol", ".2%"),
}


def write_report(
    model: Calibrator,
    path: str | os.PathLike[str],
    *,
    title: str = "Calibration report",
    notes: Iterable[str] = (),
) -> None:
    """Write a self-contained HTML report of a fitted model. ``notes``, such as warnings, head the page."""
    fit = model._fit
    alerts = [notes] if isinstance(notes, str) else list(notes)
    if not fit.converged:
        alerts.insert(0, "The solver did not converge. Do not rely on this model.")
    figures = (
        f"<figure>{markup.image(functools.partial(plot, model), caption, (6.4, 4.2))}"
        f"<figcaption>{caption}</figcaption></figure>"
        for plot, caption in _FIGURES
    )
    convergence = markup.image(functools.partial(plots.plot_convergence, model), "Convergence", (6.4, 3.6))
    parameters = {name: repr(value) for name, value in model.get_params().items() if value is not None}
    expiries = expiry_table(fit)
    expiries["tenor"] = expiries["maturity"].map(tenor)
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{markup.text(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{markup.text(title)}</h1>",
        *(f'<p class="alert">{markup.text(alert)}</p>' for alert in alerts),
        markup.facts(in_words(fit_figures(fit))),
        f'<h2>Surface</h2><div class="wide">{"".join(figures)}</div>',
        "<h2>Expiries</h2><p>Errors are in implied vol against the mid, over the quotes with a bid.</p>",
        markup.table(expiries, _EXPIRY_COLUMNS, MAX_ROWS),
        *_problems(fit),
        *_smiles(fit),
        f'<h2>Solver</h2><div class="wide"><figure>{convergence}</figure>',
        f"<div>{markup.facts(parameters)}</div></div>",
        f"<p>Written by mmotvol {__version__}.</p></body></html>\n",
    ]
    with replacing(path) as file:
        file.write("\n".join(parts).encode())


def _problems(fit: Fit) -> list[str]:
    """The quotes that were missed, that allow arbitrage, or that were set aside; the rarest reason first."""
    labels = np.array([str(label) for label in fit.report.index], object)
    rows = fit.report.reset_index(drop=True).assign(label=labels)
    used = fit.market.target >= 0
    missed = rows[used & ~rows["inside_spread"]]
    missed = missed.iloc[np.argsort(-(missed["model_vol"] - missed["market_vol"]).abs().to_numpy())]
    arbitrage = fit.arbitrage.assign(label=labels[fit.arbitrage["row"]]).sort_values("size", ascending=False)
    aside = rows[~used]
    aside = aside.assign(count=aside.groupby("status")["status"].transform("size"))
    sections = (
        ("Missed quotes", missed, _QUOTE),
        ("Arbitrage in the quotes", arbitrage, _CONTRACT | {"kind": ("Kind", ""), "size": ("Gain", ",.4g")}),
        ("Rows set aside", aside.sort_values(["count", "status"]), {"status": ("Reason", "")} | _QUOTE),
    )
    return [
        f"<h2>{heading} ({len(frame):,})</h2>{markup.table(frame, columns, MAX_ROWS)}"
        for heading, frame, columns in sections
        if len(frame)
    ]


def _smiles(fit: Fit) -> list[str]:
    quotes = used_quotes(fit)
    expiries = np.unique(quotes["maturity"])
    shown = plots.spread_out(expiries, MAX_SMILES)
    legend = "Implied vol (%) against strike. A triangle is an ask without a bid, and a red cross a miss."
    if len(shown) < len(expiries):
        legend += f" {len(shown)} of the {len(expiries):,} expiries are shown."
    images = (
        markup.image(
            functools.partial(_smile, fit, quotes[quotes["maturity"] == t], t),
            f"Smile at {tenor(t)}",
            (3.6, 2.6),
        )
        for t in shown
    )
    return [f'<h2>Smiles</h2><p>{legend}</p><div class="small">', *images, "</div>"]


def _smile(fit: Fit, quotes: pd.DataFrame, t: float, ax: "Axes") -> None:
    plots.draw_smile(ax, fit, quotes, t, "#2a5d9c")
    ax.set_title(f"{tenor(t)}, {len(quotes):,} used", fontsize="medium")
    ax.locator_params(nbins=5)
    # Fixed margins line the panels up, and spare each one a second drawing.
    ax.figure.set_layout_engine(None)  # type: ignore[union-attr]
    ax.set_position((0.15, 0.11, 0.81, 0.78))
