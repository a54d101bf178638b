"""What a notebook shows of the estimator."""

from mmotvol.calibration.result import FitResult
from mmotvol.reporting.pages import markup
from mmotvol.reporting.summary import fit_in_words


def estimator_html(heading: str, fit: FitResult | None) -> str:
    """The ``heading`` as text, above the summary of the fit if there is one."""
    body = "<p>Not fitted yet. Call <code>fit(quotes)</code>.</p>"
    if fit is not None:
        body = markup.facts(fit_in_words(fit))
    return f'<div><pre style="white-space:pre-wrap">{markup.text(heading)}</pre>{body}</div>'
