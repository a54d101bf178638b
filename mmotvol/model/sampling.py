"""Paths of the spot, drawn from the chain by inverting each row's distribution."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.times import grid_index
from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol._native.simd import LANES, count_below, exponential, load, padded, splat
from mmotvol._native.threads import parallel_map, thread_count
from mmotvol.model import draws
from mmotvol.model.model import Model

MAX_VALUES = 1_000_000_000
"""In one array of paths: 8 GB."""


@compiled("vector ints ints ints vector ints vector vector matrix matrix!")
def _walk(
    cumulative: Floats,
    row_of: Ints,
    next_node: Ints,
    widths: Ints,
    nodes: Floats,
    date_steps: Ints,
    smoothing_std: Floats,
    log_scale: Floats,
    uniforms: Floats,
    out: Floats,
) -> None:
    """Replace the normals in ``out`` by spots.

    Nodes of all times share one numbering; ``row_of`` points into the flat cumulative bands.
    """
    size = uniforms.shape[1]
    node = np.zeros(size, np.int64)
    noise = np.zeros(size)
    step = 0
    for date in range(len(date_steps)):
        while step < date_steps[date]:
            width = widths[step]
            for path in range(size):
                here = np.uint64(node[path])
                chance = splat(uniforms[np.uint64(step), path])
                passed = 0
                place = row_of[here]
                end = place + width
                while place < end:
                    passed += count_below(load(cumulative, place), chance)
                    place += LANES
                node[path] = next_node[here] + passed
            step += 1
        for path in range(size):
            noise[path] += smoothing_std[date] * out[date, path]
            out[date, path] = nodes[np.uint64(node[path])] + noise[path]
        for path in range(size):
            out[date, path] = exponential(out[date, path] + log_scale[date])


def _cumulative(band: Floats, width: int) -> Floats:
    """Each row's distribution function, in whole packs. From its last entry on, no uniform is above it."""
    table = np.full((len(band), width), 2.0)
    np.cumsum(band[:, :-1], axis=1, out=table[:, : band.shape[1] - 1])
    return table.ravel()


class Sampler:
    """Path number i is the same whichever batch or thread it is drawn in."""

    def __init__(
        self,
        model: Model,
        times: ArrayLike | None,
        random_state: Any = None,
        antithetic: bool = False,
        sobol: bool = False,
    ) -> None:
        asked = model.chain.times if times is None else _checked_times(times)
        dates, columns = np.unique(asked, return_inverse=True)
        self.columns = slice(None) if np.array_equal(dates, asked) else columns
        self.n_times = len(asked)
        self.antithetic = antithetic
        entropy = draws.entropy_of(random_state)
        chain = model.chain_through(dates)
        date_steps = grid_index(chain.times, dates)
        steps = max(int(date_steps[-1]), 1)

        bands = chain.bands[:steps]
        widths = np.array([padded(band.shape[1]) for band in bands])
        rows = np.array([len(band) for band in bands])
        row_of = np.r_[0, np.cumsum(np.repeat(widths, rows))[:-1]]
        next_node = np.concatenate(chain.starts[:steps]) + np.repeat(np.cumsum(rows), rows)
        cumulative = np.concatenate(list(map(_cumulative, bands, widths)))
        variance = chain.smoothing_variance[date_steps]
        smoothing_std = np.sqrt(np.diff(variance, prepend=0.0))
        log_scale = np.log(model.curves.forward(dates)) - variance / 2
        nodes = np.concatenate(chain.nodes[: steps + 1])
        self.tables = cumulative, row_of, next_node, widths, nodes, date_steps, smoothing_std, log_scale
        self.spot = model.curves.forward(0.0) if dates[0] == 0 else None
        self.source: draws.Sobol | draws.PseudoRandom = (
            draws.Sobol(entropy, chain.times[: steps + 1], len(dates))
            if sobol
            else draws.PseudoRandom(entropy, steps, len(dates))
        )

    def _block(self, block: int) -> Floats:
        if self.antithetic:
            uniforms, spots = draws.mirrored(self.source(block, draws.BLOCK // 2))
        else:
            uniforms, spots = self.source(block, draws.BLOCK)
        draws.to_normals(spots)
        _walk(*self.tables, uniforms, spots)
        if self.spot is not None:
            spots[0] = self.spot
        return spots[self.columns]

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
