"""Paths of a fitted model, in blocks that do not depend on the batch or the thread."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol._native.threads import parallel_map, thread_count, while_wanted
from mmotvol.market.curves import Curves
from mmotvol.market.schedules import MAX_DATES
from mmotvol.model.paths import draws
from mmotvol.model.time_grid import check_horizon

MAX_VALUES = 1_000_000_000
"""In one array of paths: 8 GB. A larger request is more likely to exhaust the memory than to be meant."""
PATHS_AT_ONCE = 8
"""Paths that are transposed together: one cache line of each time, which is then read only once."""


class Sampler:
    """Paths at given times. Path number i is the same whichever batch or thread it is drawn in.

    The *dates* are the distinct times in rising order, and ``walker_on`` makes the walker through them.
    """

    def __init__(
        self,
        curves: Curves,
        walker_on: Callable[[Floats], draws.Walker],
        times: ArrayLike,
        random_state: Any,
        antithetic: bool,
        sobol: bool,
    ) -> None:
        asked = checked_times(times)
        dates, date_of_time = np.unique(asked, return_inverse=True)
        self.date_of_time = slice(None) if np.array_equal(dates, asked) else date_of_time
        self.n_times = len(asked)
        self.antithetic = antithetic
        self.sobol = sobol

        self.walker = walker_on(dates)
        self.spot = curves.forward(0.0) if dates[0] == 0 else None
        self.escrows = curves.escrow(dates)[:, None]
        self.seed(random_state)

    def seed(self, random_state: Any) -> None:
        """Draw other paths from now on, with the same walker."""
        entropy = draws.entropy_of(random_state)
        walker = self.walker
        self.source: draws.Sobol | draws.PseudoRandom
        if self.sobol:
            self.source = draws.Sobol(entropy, walker.times, walker.n_smoothed, walker.n_motions)
        else:
            self.source = draws.PseudoRandom(
                entropy, walker.n_motions * (len(walker.times) - 1), walker.n_smoothed
            )

    def _block(self, block: int, count: int) -> draws.Walked:
        """At least the first ``count`` paths of a block, (dates, paths)."""
        count += -count % draws.LEAST_WALKED
        if self.antithetic:
            walked = self.walker(draws.mirrored(self.source(block, draws.BLOCK // 2, count // 2)))
        else:
            walked = self.walker(self.source(block, draws.BLOCK, count))
        if self.escrows.any():
            np.add(walked.spots, self.escrows, out=walked.spots)
        if self.spot is not None:
            walked.spots[0] = self.spot  # Exactly, not as the exponential of its log.
        return walked

    def draw(self, begin: int, end: int) -> Floats:
        """The spots of paths ``begin`` to ``end``: (end - begin, n_times)."""
        (spots,) = self.draw_each(begin, end, "spots")
        return spots

    def draw_each(self, begin: int, end: int, *names: str) -> list[Floats]:
        """The same for these fields of ``Walked``."""
        if (end - begin) * self.n_times * len(names) > MAX_VALUES:
            raise ValueError(
                f"{end - begin:,} paths of {self.n_times:,} times pass the limit of {MAX_VALUES:,} values "
                "in one array. Draw them in batches with iter_paths."
            )
        outs: list[Floats] = [np.empty((end - begin, self.n_times)) for _ in names]

        def fill(blocks: Ints) -> None:
            for block in while_wanted(blocks.tolist()):
                first = block * draws.BLOCK
                low = max(first, begin)
                high = min(first + draws.BLOCK, end)
                walked = self._block(block, high - first)
                for name, out in zip(names, outs, strict=True):
                    by_time = getattr(walked, name)[self.date_of_time]
                    _copy_paths(np.ascontiguousarray(by_time), low - first, out[low - begin : high - begin])

        blocks = np.arange(begin // draws.BLOCK, (end - 1) // draws.BLOCK + 1)
        # A Sobol engine has a position, so it cannot be shared between threads.
        workers = 1 if self.sobol else min(thread_count(), len(blocks))
        parallel_map(fill, np.array_split(blocks, workers))
        return outs

    def batches(self, n_paths: int, batch_size: int) -> Iterator[Floats]:
        """The first ``n_paths`` paths, at most ``batch_size`` at a time."""
        for begin in range(0, n_paths, batch_size):
            yield self.draw(begin, min(begin + batch_size, n_paths))


@compiled("matrix int matrix!")
def _copy_paths(by_time: Floats, first: int, out: Floats) -> None:
    """Fill ``out`` (paths, times) from ``by_time`` (times, paths), from its path ``first`` on."""
    for begin in range(0, len(out), PATHS_AT_ONCE):
        end = min(begin + PATHS_AT_ONCE, len(out))
        for time in range(len(by_time)):
            for path in range(begin, end):
                out[np.uint64(path), time] = by_time[time, np.uint64(first + path)]


def checked_times(times: ArrayLike) -> Floats:
    values = np.atleast_1d(np.asarray(times, float))
    if values.ndim != 1 or not len(values):
        raise ValueError("times must be a list of one or more dates, or of years from the valuation date.")
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError("times must be finite and at least 0.")
    check_horizon(values.max())
    if np.count_nonzero(dates := np.unique(values)) > MAX_DATES:
        raise ValueError(f"Paths on {len(dates):,} dates pass the limit of {MAX_DATES:,}. Use fewer.")
    return values
