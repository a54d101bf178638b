"""What a joint fit of VIX adds to the page of a fit."""

import functools
from typing import Any

from mmotvol.reporting.pages import markup
from mmotvol.reporting.pages.fit import (
    MAX_ROWS,
    QUOTE_COLUMNS,
    SET_ASIDE_COLUMNS,
    SMILE_COLOUR,
    SMILE_LEGEND,
    counted_tables,
    rarest_first,
    smile_panel,
)
from mmotvol.reporting.pages.markup import Column
from mmotvol.reporting.plots.vix import draw_vix_smile, used_vix_quotes
from mmotvol.reporting.summary import tenor

_FUTURE_COLUMNS = {
    "tenor": Column("Tenor"),
    "market": Column("Market", ".3f"),
    "model": Column("Model", ".3f"),
    "basis": Column("Basis", ".3f"),
}


def vix_sections(model: Any) -> list[str]:
    """The futures with their basis, each smile, and the rows that were missed or set aside."""
    futures = model.vix_futures_
    futures["tenor"] = futures["maturity"].map(tenor)
    dated = {"expiry": Column("Expiry")} if "expiry" in futures else {}
    used = used_vix_quotes(model)
    panels = []
    for t in futures["maturity"]:
        quotes = used[used["maturity"] == t]
        draw = functools.partial(draw_vix_smile, quotes=quotes, t=t, colour=SMILE_COLOUR)
        panels.append(smile_panel(draw, t, len(quotes), "VIX smile"))
    rows = model.vix_report_
    rows = rows.assign(label=list(map(str, rows.index)))
    is_used = rows["status"] == "used"
    listed = (
        (
            "Missed VIX quotes",
            rows[is_used & ~rows["inside_spread"]],
            QUOTE_COLUMNS | {"note": Column("Note")},
        ),
        ("VIX rows set aside", rarest_first(rows[~is_used]), SET_ASIDE_COLUMNS),
    )
    return [
        "<h2>VIX futures</h2><p>The basis is the square of VIX over the variance that the index's options "
        "give the next 30 days.</p>",
        markup.table(futures, dated | _FUTURE_COLUMNS, MAX_ROWS),
        f'<h2>VIX smiles</h2><p>{SMILE_LEGEND}</p><div class="small">',
        *panels,
        "</div>",
        *counted_tables(listed),
    ]
