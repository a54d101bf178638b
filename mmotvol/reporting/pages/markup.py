"""HTML fragments. Every value passes through ``text``, so nothing a user wrote becomes markup."""

import base64
import html
import io
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DPI = 130
_SHOWN_PIXELS_PER_INCH = 80
"""An image has more pixels than it is shown with, to be sharp on a dense screen; more swell the file."""


class Column(NamedTuple):
    """A table's column. One without a ``number_format`` holds text."""

    heading: str
    number_format: str = ""


def text(value: Any) -> str:
    """Escaped, and encodable even if it is a file name that is not valid UTF-8."""
    return html.escape(str(value).encode(errors="replace").decode())


def facts(lines: Mapping[str, str]) -> str:
    """A table of labelled lines. Its style is inline, since a notebook has no style sheet of ours."""
    left = 'style="text-align:left;vertical-align:top"'
    rows = (
        f"<tr><th {left}>{text(key)}</th><td {left}>{text(line)}</td></tr>" for key, line in lines.items()
    )
    return f'<table class="facts">{"".join(rows)}</table>'


def table(frame: pd.DataFrame, columns: Mapping[str, Column], limit: int) -> str:
    """The first ``limit`` rows of the ``columns``, which are keyed by their names in the frame."""
    rows = frame[list(columns)].head(limit).itertuples(index=False)
    cells = pd.DataFrame(
        [list(map(_cell, row, columns.values())) for row in rows],
        columns=[_aligned(column.heading, column) for column in columns.values()],
    )
    more = f"<p>The first {limit:,} of {len(frame):,} rows.</p>" if len(frame) > limit else ""
    return f'<div class="scroll">{cells.to_html(index=False, border=0, escape=False)}</div>{more}'


def _cell(value: Any, column: Column) -> str:
    if not column.number_format:
        return _aligned(value, column)
    return "" if pd.isna(value) else text(format(value, column.number_format))


def _aligned(value: Any, column: Column) -> str:
    return text(value) if column.number_format else f"<div class=text>{text(value)}</div>"


def image(draw: Callable[["Axes"], object], description: str, inches: tuple[float, float]) -> str:
    """A plot as an embedded PNG. The figure is unknown to pyplot, so no backend is chosen or changed."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=inches, layout="constrained")
    png = io.BytesIO()
    draw(canvas.add_subplot())
    canvas.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    width = canvas.get_figwidth() * _SHOWN_PIXELS_PER_INCH
    return f'<img alt="{text(description)}" width="{width:.0f}" src="data:image/png;base64,{data}">'


def figure(draw: Callable[["Axes"], object], caption: str) -> str:
    """A plot of the usual size, above its caption."""
    return (
        f"<figure>{image(draw, caption, inches=(6.4, 4.2))}<figcaption>{text(caption)}</figcaption></figure>"
    )
