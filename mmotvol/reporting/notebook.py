"""What a notebook shows of the estimator."""

from mmotvol.calibration.estimator import MartingaleSinkhornCalibrator
from mmotvol.reporting import markup
from mmotvol.reporting.summary import fit_figures, in_words


def estimator_html(model: MartingaleSinkhornCalibrator) -> str:
    """The parameters that differ from the defaults, and the summary of the fit if there is one."""
    body = "<p>Not fitted yet. Call <code>fit(quotes)</code>.</p>"
    if model.__sklearn_is_fitted__():
        body = markup.facts(in_words(fit_figures(model._fit)))
    return f'<div><pre style="white-space:pre-wrap">{markup.text(repr(model))}</pre>{body}</div>'
