"""One HTML page that describes a fit."""

import functools
import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mmotvol.calibration.result import Calibrator, FitResult
from mmotvol.pricing.marks import marks
from mmotvol.reporting.pages import markup
from mmotvol.reporting.pages.frame import write_page
from mmotvol.reporting.pages.marks import LEGEND, marks_figure, marks_table
from mmotvol.reporting.pages.markup import Column
from mmotvol.reporting.plots import fit as plots
from mmotvol.reporting.plots.selection import sample_expiries
from mmotvol.reporting.plots.smile import draw_smile
from mmotvol.reporting.plots.term_structure import plot_term_structure
from mmotvol.reporting.summary import expiry_table, fit_in_words, tenor, used_quotes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SMILES = 72
"""Room for every expiry of SPX's option chain. Each panel adds drawing time and an image to the file."""
MAX_ROWS = 1000
"""An option chain sets many thousands of rows aside, which would bloat the page; ``report_`` has them all."""
SMILE_COLOUR = "#2a5d9c"
SMILE_LEGEND = "Implied vol (%) against strike. A triangle is an ask without a bid, and a red cross a miss."

_FIGURES = (
    (plots.plot_smiles, "Smiles: the model as lines, the quotes as bid/ask bars or circles."),
    (plots.plot_local_vol, "Local vol at the likely spots. The dashed line is the forward."),
    (plots.plot_densities, "Densities of the spot."),
    (plots.plot_residuals, "Residuals of the quotes used. Red crosses are misses."),
    (plot_term_structure, "Implied vol at the money: the model as a line, the quotes as circles."),
)
_NAME_COLUMNS = {"expiry": Column("Expiry"), "symbol": Column("Symbol")}
_EXPIRY_COLUMNS = {
    "tenor": Column("Tenor"),
    "maturity": Column("Years", ".5f"),
    "forward": Column("Forward", "#,.7g"),
    "atm_vol": Column("ATM vol", ".2%"),
    "used": Column("Used", ","),
    "missed": Column("Missed", ","),
    "mean_error_bp": Column("Mean error (bp)", ",.2f"),
    "max_error_bp": Column("Max error (bp)", ",.2f"),
}
_CURVE_COLUMNS = {
    "tenor": Column("Tenor"),
    "forward": Column("Forward", "#,.7g"),
    "forward_uncertainty": Column("±", ".2g"),
    "forward_source": Column("From"),
    "discount": Column("Discount", ".5f"),
    "rate": Column("Rate", ".2%"),
    "rate_uncertainty": Column("±", ".2%"),
    "discount_source": Column("From"),
    "dividends": Column("Dividends", ".4g"),
    "pairs": Column("Pairs", ",.0f"),
    "pairs_met": Column("Pairs met", ",.0f"),
}
_EVENT_COLUMNS = {
    "event": Column("Event"),
    "time": Column("Years", ".5f"),
    "implied_move": Column("Move", ".2%"),
    "move_error": Column("±", ".2%"),
    "source": Column("From"),
}
_OPTION_COLUMNS = {
    "label": Column("Row"),
    "maturity": Column("Years", ".5f"),
    "strike": Column("Strike", ",.7g"),
}
QUOTE_COLUMNS = _OPTION_COLUMNS | {
    "option_type": Column("Type"),
    "bid": Column("Bid", ",.6g"),
    "ask": Column("Ask", ",.6g"),
    "market_price": Column("Market", ",.6g"),
    "model_price": Column("Model", ",.6g"),
    "market_vol": Column("Market vol", ".2%"),
    "model_vol": Column("Model vol", ".2%"),
}
_ARBITRAGE_COLUMNS = _OPTION_COLUMNS | {"kind": Column("Kind"), "size": Column("Gain", ",.4g")}
SET_ASIDE_COLUMNS = {"status": Column("Reason")} | QUOTE_COLUMNS


def write_report(
    model: Calibrator,
    path: str | os.PathLike[str],
    *,
    title: str = "Calibration report",
    notes: Iterable[str] = (),
    since: Calibrator | None = None,
) -> None:
    """Write a fit's summary, plots and tables as one self-contained HTML page.

    The page has its images embedded, runs no script and fetches nothing. The title, the notes and the
    quotes' index labels are shown as text, whatever they contain.

    Parameters
    ----------
    model : MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator or JointVixCalibrator
        A fitted model.
    path : str or path-like
        The file to write. One that exists is replaced, once the new page is complete.
    title : str, default "Calibration report"
        The heading of the page.
    notes : iterable of str, default ()
        Lines to highlight at the top, such as the warnings of the fit.
    since : estimator, optional
        An earlier model of the same underlying, for the changes of the marks.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from mmotvol import MartingaleSinkhornCalibrator
    >>> from mmotvol.market.synthetic import heston_quotes
    >>> from mmotvol.reporting import write_report
    >>> model = MartingaleSinkhornCalibrator().fit(heston_quotes(expiries=[0.5]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "heston.html")
    ...     write_report(model, path, title="Heston")
    ...     "<h1>Heston</h1>" in path.read_text(encoding="utf-8")
    True
    """
    fit = model._fit
    alerts = [notes] if isinstance(notes, str) else list(notes)
    if not fit.converged:
        alerts.insert(0, "The solver did not converge. Do not rely on this model.")
    table = marks(fit, None, None if since is None else since._fit)
    sections = [
        markup.facts(fit_in_words(fit)),
        *_surface(model, marks_figure(table)),
        f"<h2>Marks</h2>{LEGEND}{marks_table(table)}",
        *_expiries(fit),
        *_events(fit),
        *_problems(fit),
        *_smiles(fit),
        *model._own_sections(),
        *_solver(model),
    ]
    write_page(path, title, alerts, sections)


def _surface(model: Calibrator, of_marks: str) -> list[str]:
    shown = [*_FIGURES, *model._own_plots]
    figures = [markup.figure(functools.partial(plot, model), caption) for plot, caption in shown]
    return [f'<h2>Surface</h2><div class="wide">{"".join(figures)}{of_marks}</div>']


def _expiries(fit: FitResult) -> list[str]:
    expiries = expiry_table(fit)
    expiries["tenor"] = expiries["maturity"].map(tenor)
    names = {name: column for name, column in _NAME_COLUMNS.items() if name in expiries}
    return [
        "<h2>Expiries</h2><p>Errors are in implied vol against the mid, over the quotes with a bid.</p>",
        markup.table(expiries, names | _EXPIRY_COLUMNS, MAX_ROWS),
        "<h2>Forwards and rates</h2><p>Each ± is one standard error. A pair is a call and a put at one "
        "strike, and is met if it can keep put-call parity inside its spreads.</p>",
        markup.table(expiries, names | _CURVE_COLUMNS, MAX_ROWS),
    ]


def _events(fit: FitResult) -> list[str]:
    if fit.market.events is None:
        return []
    return [
        "<h2>Events</h2><p>A move is the standard deviation of the log return.</p>",
        markup.table(fit.market.events, _EVENT_COLUMNS, MAX_ROWS),
    ]


def _problems(fit: FitResult) -> list[str]:
    """The quotes that were missed, that allow arbitrage, or that were set aside; the rarest reason first."""
    labels = np.array([str(label) for label in fit.report.index], object)
    if fit.market.symbols is not None:
        labels = labels + " " + fit.market.symbols.to_numpy()
    rows = fit.report.reset_index(drop=True).assign(label=labels)
    used = fit.market.target >= 0

    missed = rows[used & ~rows["inside_spread"]]
    vol_errors = (missed["model_vol"] - missed["market_vol"]).abs().to_numpy()
    missed = missed.iloc[np.argsort(-vol_errors)]

    arbitrage = fit.arbitrage.assign(label=labels[fit.arbitrage["row"]])
    arbitrage = arbitrage.sort_values("size", ascending=False)

    sections = (
        ("Missed quotes", missed, QUOTE_COLUMNS),
        ("Arbitrage in the quotes", arbitrage, _ARBITRAGE_COLUMNS),
        ("Rows set aside", rarest_first(rows[~used]), SET_ASIDE_COLUMNS),
    )
    return counted_tables(sections)


def rarest_first(set_aside: pd.DataFrame) -> pd.DataFrame:
    counts = set_aside.groupby("status")["status"].transform("size")
    return set_aside.assign(count=counts).sort_values(["count", "status"])


def counted_tables(sections: Iterable[tuple[str, pd.DataFrame, dict[str, Column]]]) -> list[str]:
    """Those that have any rows, each under its heading."""
    return [
        f"<h2>{heading} ({len(frame):,})</h2>{markup.table(frame, columns, MAX_ROWS)}"
        for heading, frame, columns in sections
        if len(frame)
    ]


def _smiles(fit: FitResult) -> list[str]:
    quotes = used_quotes(fit)
    expiries = np.unique(quotes["maturity"])
    shown = sample_expiries(expiries, MAX_SMILES)
    legend = SMILE_LEGEND
    if len(shown) < len(expiries):
        legend += f" {len(shown)} of the {len(expiries):,} expiries are shown."
    images = []
    for t in shown:
        own = quotes[quotes["maturity"] == t]
        draw = functools.partial(draw_smile, fit=fit, quotes=own, t=t, colour=SMILE_COLOUR)
        images.append(smile_panel(draw, t, len(own)))
    return [f'<h2>Smiles</h2><p>{legend}</p><div class="small">', *images, "</div>"]


def smile_panel(draw: Callable[["Axes"], None], t: float, n_used: int, name: str = "Smile") -> str:
    def panel(ax: "Axes") -> None:
        draw(ax)
        ax.set_title(f"{tenor(t)}, {n_used:,} used", fontsize="medium")
        ax.locator_params(nbins=5)
        # Fixed margins line the panels up, and spare each one a second drawing.
        ax.figure.set_layout_engine(None)  # type: ignore[union-attr]
        ax.set_position((0.15, 0.11, 0.81, 0.78))

    return markup.image(panel, f"{name} at {tenor(t)}", inches=(3.6, 2.6))


def _solver(model: Calibrator) -> list[str]:
    draw = functools.partial(plots.plot_convergence, model)
    convergence = markup.image(draw, "Convergence", inches=(6.4, 3.6))
    parameters = {name: repr(value) for name, value in model.get_params().items() if value is not None}
    return [
        f'<h2>Solver</h2><div class="wide"><figure>{convergence}</figure>',
        f"<div>{markup.facts(parameters)}</div></div>",
    ]
