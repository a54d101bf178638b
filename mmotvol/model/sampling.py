"""Paths of the spot, drawn from the chain by inverting each row's distribution."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.times import grid_index
from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol._native.simd import LANES, count_below, exponential, load, padded, splat
from mmotvol._native.threads import parallel_map, thread_count
from mmotvol.model import draws
from mmotvol.model.chain import Chain
from mmotvol.model.model import Model

MAX_VALUES = 1_000_000_000
"""In one array of paths: 8 GB. A larger request is more likely to exhaust the memory than to be meant."""
ABOVE_ANY_UNIFORM = 2.0
"""Fills a row of cumulative probabilities from its last entry on, so that no draw passes the row's end."""


class _FlatChain(NamedTuple):
    """A chain's first steps in flat arrays, with the ``nodes`` of all times under one numbering.

    Node i's row of cumulative probabilities begins at ``cumulative[row_starts[i]]``, and leads to the nodes
    from ``first_targets[i]`` on. The rows of step k are padded to ``widths[k]``, in whole SIMD vectors.
    """

    nodes: Floats
    cumulative: Floats
    row_starts: Ints
    first_targets: Ints
    widths: Ints


def _flatten(chain: Chain, steps: int) -> _FlatChain:
    bands = chain.bands[:steps]
    widths = np.array([padded(band.shape[1]) for band in bands])
    node_counts = np.array([len(band) for band in bands])
    row_ends = np.cumsum(np.repeat(widths, node_counts))
    first_of_next_time = np.repeat(np.cumsum(node_counts), node_counts)
    tables = [_cumulative(band, width) for band, width in zip(bands, widths, strict=True)]
    return _FlatChain(
        nodes=np.concatenate(chain.nodes[: steps + 1]),
        cumulative=np.concatenate(tables),
        row_starts=np.r_[0, row_ends[:-1]],
        first_targets=np.concatenate(chain.starts[:steps]) + first_of_next_time,
        widths=widths,
    )


def _cumulative(band: Floats, width: int) -> Floats:
    """The rows' distribution functions, each padded to ``width`` and laid end to end."""
    table = np.full((len(band), width), ABOVE_ANY_UNIFORM)
    np.cumsum(band[:, :-1], axis=1, out=table[:, : band.shape[1] - 1])
    return table.ravel()


@compiled("vector vector ints ints ints ints vector vector matrix matrix!")
def _walk(
    nodes: Floats,
    cumulative: Floats,
    row_starts: Ints,
    first_targets: Ints,
    widths: Ints,
    date_steps: Ints,
    smoothing_std: Floats,
    log_scale: Floats,
    uniforms: Floats,
    out: Floats,
) -> None:
    """Move M by ``uniforms`` (steps, paths) and N by the normals in ``out`` (dates, paths), leaving spots.

    The first five arguments are those of a ``_FlatChain``, and the next three those of a ``Sampler``.
    """
    size = uniforms.shape[1]
    node = np.zeros(size, np.int64)
    smoothing_shock = np.zeros(size)
    step = 0
    for date in range(len(date_steps)):
        while step < date_steps[date]:
            width = widths[step]
            for path in range(size):
                here = np.uint64(node[path])
                uniform = splat(uniforms[np.uint64(step), path])
                passed = 0
                place = row_starts[here]
                end = place + width
                while place < end:
                    passed += count_below(load(cumulative, place), uniform)
                    place += LANES
                node[path] = first_targets[here] + passed
            step += 1
        for path in range(size):
            smoothing_shock[path] += smoothing_std[date] * out[date, path]
            out[date, path] = nodes[np.uint64(node[path])] + smoothing_shock[path]
        for path in range(size):
            out[date, path] = exponential(out[date, path] + log_scale[date])


class Sampler:
    """Paths at given times. Path number i is the same whichever batch or thread it is drawn in.

    The *dates* are the distinct times in rising order. For each, ``date_steps`` counts the chain's steps up
    to it, ``smoothing_std`` is that of log N's move since the date before, and ``log_scale`` is the log of
    the forward plus the mean of log N.
    """

    def __init__(
        self,
        model: Model,
        times: ArrayLike | None,
        random_state: Any = None,
        antithetic: bool = False,
        sobol: bool = False,
    ) -> None:
        asked = model.calendar_chain.times if times is None else _checked_times(times)
        dates, date_of_time = np.unique(asked, return_inverse=True)
        self.date_of_time = slice(None) if np.array_equal(dates, asked) else date_of_time
        self.n_times = len(asked)
        self.antithetic = antithetic
        entropy = draws.entropy_of(random_state)

        chain = model.chain_through(dates)
        self.date_steps = grid_index(chain.times, model.clock.variance_time(dates))
        steps = max(int(self.date_steps[-1]), 1)
        self.chain = _flatten(chain, steps)
        variance = chain.smoothing_variance[self.date_steps]
        self.smoothing_std = np.sqrt(np.diff(variance, prepend=0.0))
        self.log_scale = np.log(model.curves.forward(dates)) - variance / 2
        self.spot = model.curves.forward(0.0) if dates[0] == 0 else None

        self.source: draws.Sobol | draws.PseudoRandom
        if sobol:
            self.source = draws.Sobol(entropy, chain.times[: steps + 1], len(dates))
        else:
            self.source = draws.PseudoRandom(entropy, steps, len(dates))

    def _block(self, block: int) -> Floats:
        """The spots of one block of paths, (n_times, ``BLOCK``)."""
        if self.antithetic:
            uniforms = draws.mirrored(self.source(block, draws.BLOCK // 2))
        else:
            uniforms = self.source(block, draws.BLOCK)
        spots = uniforms.smoothing  # One array holds N's uniforms, then its normals, then the spots.
        draws.to_normals(spots)
        _walk(
            self.chain.nodes,
            self.chain.cumulative,
            self.chain.row_starts,
            self.chain.first_targets,
            self.chain.widths,
            self.date_steps,
            self.smoothing_std,
            self.log_scale,
            uniforms.chain,
            spots,
        )
        if self.spot is not None:
            spots[0] = self.spot  # Exactly, not as the exponential of its log.
        return spots[self.date_of_time]

    def draw(self, begin: int, end: int) -> Floats:
        """Paths ``begin`` to ``end``: (end - begin, n_times)."""
        if (end - begin) * self.n_times > MAX_VALUES:
            raise ValueError(
                f"{end - begin:,} paths of {self.n_times:,} times pass the limit of {MAX_VALUES:,} values "
                "in one array. Draw them in batches with iter_paths."
            )
        out = np.empty((end - begin, self.n_times))

        def fill(blocks: Ints) -> None:
            for block in blocks.tolist():
                first = block * draws.BLOCK
                low = max(first, begin)
                high = min(first + draws.BLOCK, end)
                out[low - begin : high - begin] = self._block(block)[:, low - first : high - first].T

        blocks = np.arange(begin // draws.BLOCK, (end - 1) // draws.BLOCK + 1)
        # A Sobol engine has a position, so it cannot be shared between threads.
        workers = 1 if isinstance(self.source, draws.Sobol) else min(thread_count(), len(blocks))
        parallel_map(fill, np.array_split(blocks, workers))
        return out

    def batches(self, n_paths: int, batch_size: int) -> Iterator[Floats]:
        """The first ``n_paths`` paths, at most ``batch_size`` at a time."""
        for begin in range(0, n_paths, batch_size):
            yield self.draw(begin, min(begin + batch_size, n_paths))


def _checked_times(times: ArrayLike) -> Floats:
    values = np.atleast_1d(np.asarray(times))
    if values.dtype.kind not in "fiu" or values.ndim != 1 or not len(values):
        raise ValueError("times must be a list of one or more numbers: years from the valuation date.")
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError("times must be finite and at least 0.")
    return values.astype(float)
