"""Paths of a chain in the spot alone, drawn by inverting each row's distribution."""

from typing import NamedTuple

import numpy as np

from mmotvol._base.arrays import split_by_shapes
from mmotvol._base.times import grid_index
from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol._native.simd import LANES, count_below, exponential, load, padded, splat
from mmotvol.model.chain import Chain, MarkovChain
from mmotvol.model.paths.draws import Draws, Walked, to_normals

ABOVE_ANY_UNIFORM = 2.0
"""Fills a row of cumulative probabilities from its last entry on, so that no draw passes the row's end."""


class OnChainTimes:
    """The base of a ``Walker`` through ``dates`` that are among a chain's times.

    For each, ``date_steps`` counts the chain's steps up to it, ``smoothing_std`` is that of log N's move
    since the date before, and ``log_scale`` is the log of the risky forward plus the mean of log N.
    """

    n_motions = 1

    def __init__(self, chain: MarkovChain, dates: Floats, forwards: Floats) -> None:
        self.date_steps = grid_index(chain.times, dates)
        self.times = chain.times[: max(self.date_steps[-1], 1) + 1]
        self.n_smoothed = len(dates)
        variance = chain.smoothing_variance[self.date_steps]
        self.smoothing_std = np.sqrt(np.diff(variance, prepend=0.0))
        self.log_scale = np.log(forwards) - variance / 2


class ChainWalker(OnChainTimes):
    def __init__(self, chain: Chain, dates: Floats, forwards: Floats) -> None:
        super().__init__(chain, dates, forwards)
        self.chain = _flatten(chain, len(self.times) - 1)

    def __call__(self, draws: Draws) -> Walked:
        spots = draws.smoothing  # One array holds N's uniforms, then its normals, then the spots.
        to_normals(spots)
        _walk(*self.chain, self.date_steps, self.smoothing_std, self.log_scale, draws.steps, spots)
        return Walked(spots)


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
    cumulative = np.empty(row_ends[-1])
    tables = split_by_shapes(cumulative, list(zip(node_counts, widths, strict=True)))
    for band, table in zip(bands, tables, strict=True):
        accumulate_rows(band, table)
    return _FlatChain(
        nodes=np.concatenate(chain.nodes[: steps + 1]),
        cumulative=cumulative,
        row_starts=np.r_[0, row_ends[:-1]],
        first_targets=np.concatenate(chain.starts[:steps]) + first_of_next_time,
        widths=widths,
    )


@compiled("matrix matrix!")
def accumulate_rows(band: Floats, table: Floats) -> None:
    """Write the rows' distribution functions into a table that is at least as wide."""
    last = band.shape[1] - 1
    for i in range(len(band)):
        so_far = 0.0
        for j in range(last):
            so_far += band[i, j]
            table[i, j] = so_far
        for j in range(last, table.shape[1]):
            table[i, j] = ABOVE_ANY_UNIFORM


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

    The first five arguments are those of a ``_FlatChain``, and the next three those of a ``ChainWalker``.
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
                uniform = uniforms[np.uint64(step), path]
                row = row_starts[here]
                passed = 0  # First in whole vectors, by their last entries, and then within one.
                last = row + LANES - 1
                while last < row + width - 1:
                    passed += LANES * (cumulative[np.uint64(last)] < uniform)
                    last += LANES
                passed += count_below(load(cumulative, row + passed), splat(uniform))
                node[path] = first_targets[here] + passed
            step += 1
        for path in range(size):
            smoothing_shock[path] += smoothing_std[date] * out[date, path]
            out[date, path] = nodes[np.uint64(node[path])] + smoothing_shock[path]
        for path in range(size):
            out[date, path] = exponential(out[date, path] + log_scale[date])
