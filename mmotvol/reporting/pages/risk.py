"""One HTML page with a book's Greeks, its scenarios and its vegas."""

import functools
import os
from collections.abc import Iterable, Mapping

import pandas as pd

from mmotvol.reporting.pages import markup
from mmotvol.reporting.pages.frame import write_page
from mmotvol.reporting.pages.markup import Column
from mmotvol.reporting.plots.risk import plot_scenarios, plot_vegas

EXPIRY_BUCKETS = (30 / 365, 91 / 365, 182 / 365, 1.0, 2.0)
MONEYNESS_BUCKETS = (0.7, 0.85, 0.95, 1.05, 1.15, 1.3)
"""The usual tenors, and strikes in wider steps away from the money."""

FIGURE_FORMAT = ",.15g"
"""For a figure that is ``rounded``: it keeps a large one from an exponent."""

_TRADE_COLUMNS = {
    "name": Column("Trade"),
    "product": Column("Product"),
    "quantity": Column("Quantity", ",.10g"),
}
_ERROR_COLUMNS = {"line": Column("Line", "d"), "name": Column("Trade"), "error": Column("Error")}
_UNITS = (
    "Delta and gamma are per unit of the spot. Vega and rho are per unit of a parallel shift, so a point is "
    "a hundredth of them. Theta is the P&L of the next calendar day."
)


def rounded(figure: float) -> float:
    """To six digits, which is more than any is good for."""
    return float(f"{figure:.6g}")


def label_of(figure: str) -> str:
    """Such as "Delta SPY" for delta_SPY."""
    greek, _, underlying = figure.partition("_")
    return f"{greek.title()} {underlying}".strip()


def write_risk_report(
    path: str | os.PathLike[str],
    title: str,
    notes: Iterable[str],
    facts: Mapping[str, str],
    trades: pd.DataFrame,
    names: list[str],
    scenarios: pd.DataFrame | None,
    vegas: pd.Series | None,
) -> None:
    """``trades`` has a row for each line of the book, with its figures by ``names``, or its ``error``."""
    is_bad = trades["error"].notna()
    sound = trades[~is_bad]
    figures = sound[names]
    figure_columns = {name: Column(label_of(name), FIGURE_FORMAT) for name in names}
    columns = _TRADE_COLUMNS | figure_columns
    if sound["std_error"].any():
        columns["std_error"] = Column("Std error", ",.2g")
    alerts = list(notes)
    if is_bad.any():
        alerts.insert(
            0, f"{is_bad.sum():,} of the {len(trades):,} trades are bad, and are in no figure below."
        )
    plots = []
    if scenarios is not None:
        caption = "The P&L if the spot and every implied vol move at once."
        plots.append(markup.figure(functools.partial(plot_scenarios, scenarios), caption))
    if vegas is not None:
        plots.append(
            markup.figure(functools.partial(plot_vegas, vegas), "The vega to the quotes in each bucket.")
        )
    sections = [
        markup.facts(facts),
        f"<h2>Total</h2><p>{markup.text(_UNITS)}</p>",
        markup.table(figures.sum().map(rounded).to_frame().T, figure_columns, limit=1),
        f'<h2>Scenarios and vegas</h2><div class="wide">{"".join(plots)}</div>',
        f"<h2>Trades ({len(sound):,})</h2>",
        markup.table(sound.assign(**figures.map(rounded)), columns, limit=len(sound)),
    ]
    if is_bad.any():
        sections.append(f"<h2>Bad trades ({is_bad.sum():,})</h2>")
        sections.append(markup.table(trades[is_bad], _ERROR_COLUMNS, limit=len(trades)))
    write_page(path, title, alerts, sections)
