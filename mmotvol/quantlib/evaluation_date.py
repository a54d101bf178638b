"""QuantLib's evaluation date, which all threads share. The package reads and sets it only here."""

import contextlib
import threading
from collections.abc import Iterator

import QuantLib as ql

_LOCK = threading.RLock()


def evaluation_date() -> ql.Date:
    """The user's date, and never one that another thread has borrowed."""
    with _LOCK:
        return ql.Settings.instance().evaluationDate


@contextlib.contextmanager
def evaluated_on(date: ql.Date) -> Iterator[None]:
    """Borrow the evaluation date, and leave it as it was: an unset one goes on following the clock.

    ``ql.SavedSettings`` will not do, since in QuantLib 1.38 it sets an unset date to today's.
    """
    settings = ql.Settings.instance()
    with _LOCK:
        was_unset = _anchor(settings)
        previous = settings.evaluationDate
        try:
            settings.evaluationDate = date
            yield
        finally:
            if was_unset:
                settings.resetEvaluationDate()
            else:
                settings.evaluationDate = previous


def _anchor(settings: ql.Settings) -> bool:
    """Set an unset date to today's, and tell whether it was unset.

    QuantLib has no query for that. But anchoring notifies the date's observers only if it was unset.
    """
    changes = []
    follower = ql.BlackConstantVol(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed())
    observer = ql.Observer(lambda: changes.append(True))
    observer.registerWith(follower)
    settings.anchorEvaluationDate()
    return bool(changes)
