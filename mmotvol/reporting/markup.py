"""HTML fragments. Every value passes through ``text``, so nothing a user wrote becomes markup."""

import base64
import html
import io
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DPI = 130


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


def table(frame: pd.DataFrame, columns: Mapping[str, tuple[str, str]], limit: int) -> str:
    """The first ``limit`` rows. ``columns`` gives each one's heading and format; text has the format ""."""

    def cell(tag: str, value: Any, spec: str) -> str:
        shown = value if tag == "th" or not spec else "" if pd.isna(value) else format(value, spec)
        return f"<{tag}{'' if spec else ' class=text'}>{text(shown)}</{tag}>"

    head = "".join(cell("th", heading, spec) for heading, spec in columns.values())
    specs = [spec for _, spec in columns.values()]
    rows = (
        "".join(cell("td", value, spec) for value, spec in zip(row, specs, strict=True))
        for row in frame[list(columns)].head(limit).itertuples(index=False)
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    more = f"<p>The first {limit:,} of {len(frame):,} rows.</p>" if len(frame) > limit else ""
    return (
        f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>{more}'
    )


def image(draw: Callable[["Axes"], object], description: str, inches: tuple[float, float]) -> str:
    """A plot as an embedded PNG. The figure is unknown to pyplot, so no backend is chosen or changed."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=inches, layout="constrained")
    png = io.BytesIO()
    draw(figure.add_subplot())
    figure.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{text(description)}" width="{inches[0] * 80:.0f}" src="data:image/png;base64,{data}">'
