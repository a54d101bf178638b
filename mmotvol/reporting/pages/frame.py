"""The frame of an HTML report: one file, with no script and nothing to fetch."""

import os
from collections.abc import Iterable

from mmotvol._base.files import replacing
from mmotvol._base.version import __version__
from mmotvol.reporting.pages import markup

HEAD = (
    '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">\n'
    '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
)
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


def write_page(
    path: str | os.PathLike[str], title: str, alerts: Iterable[str], sections: Iterable[str]
) -> None:
    """The title and the alerts are text, and the ``sections`` markup."""
    lines = [
        HEAD,
        f"<title>{markup.text(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{markup.text(title)}</h1>",
        *(f'<p class="alert">{markup.text(alert)}</p>' for alert in alerts),
        *sections,
        f"<p>Written by mmotvol {__version__}.</p></body></html>\n",
    ]
    with replacing(path) as file:
        file.write("\n".join(lines).encode())
