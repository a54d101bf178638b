"""What a calibrator tells its user: its progress while it fits, and its warnings afterwards."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator

from mmotvol._base.progress import ProgressBar
from mmotvol.calibration.history import HistoryRow


@contextlib.contextmanager
def iteration_bar(verbose: bool | int) -> Iterator[Callable[[HistoryRow], None]]:
    """Gives the function that shows an iteration on a progress bar."""
    with ProgressBar(desc="calibrating", unit=" iterations", disable=not verbose) as bar:

        def show(row: HistoryRow) -> None:
            progress = f"refinement {row.level}, {row.n_steps} steps, price error {row.price_error:.1e}"
            bar.set_postfix_str(progress, refresh=False)
            bar.update()

        yield show


def warn_all(found: Iterable[Warning]) -> None:
    """At the caller of the estimator's method."""
    for warning in found:
        warnings.warn(warning, stacklevel=3)
