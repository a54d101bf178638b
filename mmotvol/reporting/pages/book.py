"""The HTML pages of a book: its risk, its scenarios, and its P&L explained."""

import functools
import math
import os
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from mmotvol.reporting.pages import markup
from mmotvol.reporting.pages.frame import write_page
from mmotvol.reporting.pages.markup import Column
from mmotvol.reporting.plots.risk import draw_causes, plot_scenarios, plot_vegas

EXPIRY_BUCKETS = (30 / 365, 91 / 365, 182 / 365, 1.0, 2.0)
MONEYNESS_BUCKETS = (0.7, 0.85, 0.95, 1.05, 1.15, 1.3)
"""The usual tenors, and strikes in wider steps away from the money."""
DIGITS = 6
"""Of a column's largest figure, which is more than any is good for. The others have as many decimals."""
MOST_DECIMALS = 10
"""Room for the gamma of a spot near 100,000. A column that is smaller still is only rounding."""
MOST_HEAT_MAPS = 12
"""More would bury the tables, and each takes a while to draw."""

_ERROR_COLUMNS = {"line": Column("Line", "d"), "name": Column("Trade"), "error": Column("Error")}
_UNITS = {
    "plain": "Delta and gamma are per unit of the spot. Vega and rho are per unit of a parallel shift, so a "
    "point is a hundredth of them.",
    "desk": "Delta is in cash, and gamma is its change for 1% of the spot. Rho is per basis point, dividend "
    "per 1% of the payouts, and the others per point.",
}
_SPOT_AND_VOL = "The P&L if the spot and every implied vol move at once."
_CAUSES = (
    "Delta and gamma are at sticky strikes, and vol is first order in the move of the smiles. Interest and "
    "dividends are the moves of the discounts and of the payouts. The total includes any cash paid."
)


class Statement(NamedTuple):
    """``trades`` has a row for each line of a book: its own columns, and its figures or else its ``error``.

    The figures that have these ``names`` are summed in the ``total``, and in any ``groups`` after their keys.
    """

    trades: pd.DataFrame
    names: list[str]
    total: pd.Series
    groups: pd.DataFrame | None

    @property
    def n_failed(self) -> int:
        return int(self.trades["error"].notna().sum())

    @property
    def total_label(self) -> str:
        return f"total without {self.n_failed:,} bad" if self.n_failed else "total"

    @property
    def group_sums(self) -> pd.DataFrame:
        """The groups' figures, each under its keys as one text."""
        if self.groups is None:
            return pd.DataFrame(columns=self.names, dtype=float)
        keys = self.groups.drop(columns=self.names).astype(str).to_numpy()
        return self.groups[self.names].set_axis(list(map(", ".join, keys)))

    @property
    def sound(self) -> pd.DataFrame:
        return self.trades[self.trades["error"].isna()].drop(columns=["line", "error"])


def formats_of(figures: pd.DataFrame, are_alike: bool = False) -> dict[str, str]:
    """Each column's. Those that ``are_alike``, as the parts of a sum are, share one."""
    sizes = figures.astype(float).abs().max().fillna(0.0)

    def decimals(size: float) -> int:
        return min(max(DIGITS - 1 - math.floor(math.log10(size)), 0), MOST_DECIMALS) if size else 0

    return {str(name): f"z,.{decimals(sizes.max() if are_alike else size)}f" for name, size in sizes.items()}


def label_of(figure: str) -> str:
    """Such as "Delta SPY" for delta_SPY."""
    greek, _, rest = figure.partition("_")
    return f"{greek[:1].upper()}{greek[1:]} {rest}".strip()


def write_book_report(
    path: str | os.PathLike[str],
    title: str,
    notes: Iterable[str],
    facts: Mapping[str, str],
    statement: Statement,
    sections: Iterable[str],
) -> None:
    """The ``sections`` stand between the facts and the bad trades."""
    alerts = list(notes)
    sections = [markup.facts(facts), *sections]
    if n_failed := statement.n_failed:
        alerts.insert(
            0, f"{n_failed:,} of the {len(statement.trades):,} trades are bad, and are in no figure below."
        )
        bad = statement.trades.dropna(subset="error")
        sections += [f"<h2>Bad trades ({n_failed:,})</h2>", markup.table(bad, _ERROR_COLUMNS, n_failed)]
    write_page(path, title, alerts, sections)


def risk_sections(
    statement: Statement, units: str, scenarios: pd.DataFrame | None, vegas: pd.Series | None
) -> list[str]:
    plots = []
    if scenarios is not None:
        plots.append(markup.figure(functools.partial(plot_scenarios, scenarios), _SPOT_AND_VOL))
    if vegas is not None:
        plots.append(
            markup.figure(functools.partial(plot_vegas, vegas), "The vega to the quotes in each bucket.")
        )
    legend = f"{_UNITS[units]} Theta is the P&L of the next calendar day."
    return _sections(statement, legend, "Scenarios and vegas", plots, are_alike=units == "desk")


def explain_sections(statement: Statement) -> list[str]:
    plot = markup.figure(functools.partial(draw_causes, statement.total), "From the causes to the total.")
    return _sections(statement, _CAUSES, "Causes", [plot], are_alike=True)


def scenario_sections(statement: Statement, table: pd.DataFrame) -> list[str]:
    """The ``table`` is the total's. Of the trades and the groups, only the extremes are shown."""
    maps = _heat_maps(table)
    shown = list(maps.items())[:MOST_HEAT_MAPS]
    plots = [markup.figure(functools.partial(plot_scenarios, part), caption) for caption, part in shown]
    worst = str(statement.total.astype(float).idxmin())

    def extremes(rows: pd.DataFrame) -> pd.DataFrame:
        profits = rows[statement.names]
        figures = {
            "in_the book's worst": profits[worst],
            "own_worst": profits.min(axis=1),
            "own_best": profits.max(axis=1),
        }
        return rows.drop(columns=statement.names).assign(**figures)

    total = extremes(statement.total.to_frame().T).iloc[0]
    groups = None if statement.groups is None else extremes(statement.groups)
    brief = Statement(extremes(statement.trades), list(total.index), total, groups)
    heading = (
        "Scenarios"
        if len(shown) == len(maps)
        else f"Scenarios: the first {len(shown)} of {len(maps):,} tables"
    )
    return _sections(brief, f"The book's worst scenario is {worst}.", heading, plots, are_alike=True)


def _heat_maps(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """By their captions: a table of spots and vols for each combination of the other moves."""
    outer = list(table.index.names[:-1])
    if not outer:
        return {_SPOT_AND_VOL: table}
    maps = {}
    for key, part in table.groupby(outer, sort=False):
        moves = ", ".join(f"{name}={move}" for name, move in zip(outer, key, strict=True))
        maps[f"At {moves}."] = part.droplevel(outer)
    return maps


def _sections(
    statement: Statement, legend: str, heading: str, plots: list[str], are_alike: bool = False
) -> list[str]:
    sound = statement.sound
    total = statement.total.to_frame().T
    formats = formats_of(pd.concat([total, sound[statement.names]]), are_alike)
    formats |= {"quantity": ",.10g", "multiplier": ",.10g", "std_error": ",.2g"}
    if "std_error" in sound and not sound["std_error"].any():
        sound = sound.drop(columns="std_error")
    first = ["name", "product", "quantity", *statement.names]  # A narrow page cuts off the labels, not these.
    sound = sound[[*first, *sound.columns.drop(first)]]

    def table(rows: pd.DataFrame) -> str:
        return markup.table(
            rows, {name: Column(label_of(name), formats.get(name, "")) for name in rows.columns}, len(rows)
        )

    sections = [f"<h2>Total</h2><p>{markup.text(legend)}</p>", table(total)]
    if statement.groups is not None:
        sections += ["<h2>Groups</h2>", table(statement.groups)]
    if plots:
        sections.append(f'<h2>{heading}</h2><div class="wide">{"".join(plots)}</div>')
    return [*sections, f"<h2>Trades ({len(sound):,})</h2>", table(sound)]
