"""Marks in HTML: a section of a fit's report, and a page for several underlyings."""

import functools
import os
from collections.abc import Iterable, Mapping

import pandas as pd

from mmotvol.reporting.pages import markup
from mmotvol.reporting.pages.frame import write_page
from mmotvol.reporting.pages.markup import Column
from mmotvol.reporting.plots.marks import LABELS, plot_marks

MOST_PLOTS = 24
"""Each takes a while to draw, so a page for more underlyings has only their tables."""
_VOL_CHANGE = Column("Change", "+z.2%")
COLUMNS = {
    "expiry": Column("Expiry"),
    "maturity": Column("Years", ".4f"),
    "forward": Column("Forward", "#,.7g"),
    "forward_change": Column("Change", "+z,.4g"),
    **{
        key: column
        for name, label in LABELS.items()
        for key, column in ((name, Column(label, "z.2%")), (f"{name}_change", _VOL_CHANGE))
    },
}
LEGEND = (
    "<p>ATM is the vol at the forward. RR is the 25-delta call's vol less the put's, and BF is their mean "
    "less ATM. The variance swap is a vol too.</p>"
)


def marks_table(table: pd.DataFrame) -> str:
    rows = table.reset_index()
    return markup.table(rows, {name: column for name, column in COLUMNS.items() if name in rows}, len(rows))


def marks_figure(table: pd.DataFrame) -> str:
    caption = "Marks. The dashed lines are the earlier model's." if "atm_change" in table else "Marks."
    return markup.figure(functools.partial(plot_marks, table), caption)


def write_marks_report(
    path: str | os.PathLike[str], notes: Iterable[str], tables: Mapping[str, pd.DataFrame]
) -> None:
    """The ``tables`` are by their headings."""
    sections = [LEGEND]
    for heading, table in tables.items():
        sections += [f"<h2>{markup.text(heading)}</h2>", marks_table(table)]
        if len(tables) <= MOST_PLOTS:
            sections.append(f'<div class="wide">{marks_figure(table)}</div>')
    write_page(path, "Marks", notes, sections)
