"""The random numbers behind paths, in blocks that do not depend on batch size or thread count."""

import functools
import math
from collections import deque
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled

BLOCK = 2048
"""Paths in a block: a power of two, as Sobol points need, and enough to repay fetching a step's band."""
LEAST_WALKED = 128
"""A block is cut short only at a multiple of this. A loop's last few turns are not vectorised, and would
round otherwise, so that a path would depend on how many are drawn."""
SOBOL_CELLS = 2**30
SOBOL_HALF_CELL = 0.5 / SOBOL_CELLS
"""SciPy's Sobol points are multiples of 2⁻³⁰. Half of that keeps them off 0, whose normal is infinite."""
SOBOL_DIMENSIONS = 2048
"""Any further ones are pseudo-random. They carry only a path's finest detail, and are slow to scramble."""
SHIFTED_DIMENSIONS = 512
"""The same limit for ``ShiftedSobol``, which keeps a block of its points."""
ACKLAM_MIDDLE = 0.47575
"""Acklam's middle function serves the uniforms within this of one half."""


class Draws(NamedTuple):
    """Uniforms for the ``steps`` (motions * steps, paths), and for the ``smoothing`` factor N (dates, paths).

    With several motions, each step's rows follow one another.
    """

    steps: Floats
    smoothing: Floats


class Walked(NamedTuple):
    """The ``spots`` less the escrow, and the ``variances`` of a model that has any: each (dates, paths)."""

    spots: Floats
    variances: Floats = np.empty((0, 0))


class Walker(Protocol):
    """Turns draws into paths. It steps through variance ``times``, and N moves on ``n_smoothed`` dates."""

    times: Floats
    n_motions: int
    n_smoothed: int

    def __call__(self, draws: Draws) -> Walked: ...


def entropy_of(random_state: Any) -> int:
    """A seed from whatever scikit-learn or numpy accept as a ``random_state``."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**62, dtype=np.int64))
    try:
        return int(np.random.default_rng(random_state).integers(2**62))
    except (TypeError, ValueError):
        wanted = "None, an integer of at least 0 or a numpy generator"
        raise ValueError(f"random_state must be {wanted}, not {random_state!r}.") from None


class PseudoRandom:
    """Each block has a stream of its own. A call gives the first ``count`` of a block's ``size`` paths."""

    def __init__(self, entropy: int, steps: int, dates: int) -> None:
        self.entropy = entropy
        self.steps = steps
        self.dates = dates

    def generator(self, block: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.entropy, spawn_key=(block,))))

    def __call__(self, block: int, size: int, count: int) -> Draws:
        rng = self.generator(block)
        whole = Draws(steps=rng.random((self.steps, size)), smoothing=rng.random((self.dates, size)))
        return Draws(*(np.ascontiguousarray(uniforms[:, :count]) for uniforms in whole))


class Sobol:
    """Scrambled Sobol points. A Brownian bridge spends their best dimensions on the path's coarse shape."""

    def __init__(self, entropy: int, times: Floats, dates: int, motions: int = 1) -> None:
        from scipy.stats import qmc

        self.times = times
        self.motions = motions
        dimensions = motions * (len(times) - 1) + dates
        self.engine = qmc.Sobol(min(dimensions, SOBOL_DIMENSIONS), rng=entropy)
        self.rest = PseudoRandom(entropy, dimensions - self.engine.d, 0)

    @functools.cached_property
    def order(self) -> list[tuple[int, int, int]]:
        return bridge_order(self.times)

    def __call__(self, block: int, size: int, count: int) -> Draws:
        points = self.points(block, size, count)
        rows = self.motions * (len(self.times) - 1)
        increments = bridges(self.times, self.order, ndtri(points[:rows]), self.motions)
        return Draws(steps=ndtr(increments), smoothing=points[rows:])

    def points(self, block: int, size: int, count: int) -> Floats:
        """(dimensions, count), the best dimension first. SciPy warns unless the size is a power of two."""
        if self.engine.num_generated > block * size:
            self.engine.reset()
        if self.engine.num_generated < block * size:
            self.engine.fast_forward(block * size - self.engine.num_generated)
        points = np.ascontiguousarray(self.engine.random(size)[:count].T) + SOBOL_HALF_CELL
        if not self.rest.steps:
            return points
        return np.concatenate([points, self.rest(block, size, count).steps])


class ShiftedSobol:
    """Independent groups of ``n_blocks`` blocks of ``size`` uniforms, which threads can share.

    The groups are one set of Sobol points under their own random flips of bits. That set is linear in the
    bits of a point's number, so each block is the first under another flip.
    """

    def __init__(self, entropy: int, dimensions: int, size: int, n_blocks: int) -> None:
        from scipy.stats import qmc

        self.entropy = entropy
        engine = qmc.Sobol(min(dimensions, SHIFTED_DIMENSIONS), rng=entropy)
        self.rest = PseudoRandom(entropy, dimensions - engine.d, 0)
        self.first_block = self._bits(engine.random(size))
        self.starts = [self.first_block[:, :1]]
        for _ in range(n_blocks - 1):
            self.starts.append(self._bits(engine.random(1)))
            engine.fast_forward(size - 1)

    def points(self, group: int, block: int, count: int) -> Floats:
        """(dimensions, count), the best dimension first."""
        best = len(self.first_block)
        rng = np.random.default_rng([self.entropy, group])
        flips = rng.integers(SOBOL_CELLS, size=(best, 1), dtype=np.int32) ^ self.starts[block]
        points = np.empty((best + self.rest.steps, count))
        np.multiply(self.first_block[:, :count] ^ flips, 1 / SOBOL_CELLS, out=points[:best])
        points[:best] += SOBOL_HALF_CELL
        self.rest.generator(group * len(self.starts) + block).random(out=points[best:])
        return points

    @staticmethod
    def _bits(points: Floats) -> Ints:
        return np.ascontiguousarray((points * SOBOL_CELLS).astype(np.int32).T)


def bridge_order(times: Floats, firsts: ArrayLike = ()) -> list[tuple[int, int, int]]:
    """The places (left, middle, right) of each span that a Brownian bridge halves, the widest first.

    A span is cut at one of the rising places ``firsts``, as long as it holds any.
    """
    firsts = np.asarray(firsts, int)
    order = []
    spans = deque([(0, len(times) - 1)])
    while spans:
        left, right = spans.popleft()
        if right - left > 1:
            middle = int(np.searchsorted(times, (times[left] + times[right]) / 2).clip(left + 1, right - 1))
            inside = firsts[firsts.searchsorted(left + 1) : firsts.searchsorted(right)]
            if len(inside):
                middle = int(inside[np.abs(inside - middle).argmin()])
            order.append((left, middle, right))
            spans += [(left, middle), (middle, right)]
    return order


def bridges(times: Floats, order: list[tuple[int, int, int]], normals: Floats, motions: int) -> Floats:
    """Standardised increments of Brownian motions that are built from their ends inwards.

    The motions' rows take turns, so that each gets some of the best. The times may begin with several of 0,
    which give no increment: a trade that has aged then keeps each later time's normal.
    """
    by_time = np.ascontiguousarray(normals).reshape(len(normals) // motions, -1)
    motion = np.empty((len(times), by_time.shape[1]))
    start = np.count_nonzero(times <= 0) - 1
    _bridge(times, np.array(order, np.int64).ravel(), start, by_time, motion)
    return motion[start:-1].reshape(-1, normals.shape[1])


@compiled("vector ints int matrix matrix!")
def _bridge(times: Floats, order: Ints, start: int, normals: Floats, motion: Floats) -> None:
    """Build the ``motion`` (times, paths), and then turn its rows from ``start`` on into increments."""
    n_paths = motion.shape[1]
    last = len(times) - 1
    for path in range(n_paths):
        motion[0, path] = 0.0
        motion[last, path] = math.sqrt(times[last]) * normals[0, path]
    for k in range(len(order) // 3):
        left = order[3 * k]
        middle = order[3 * k + 1]
        right = order[3 * k + 2]
        share = (times[middle] - times[left]) / (times[right] - times[left]) if middle > start else 0.0
        std = math.sqrt(share * (times[right] - times[middle]))
        for path in range(n_paths):
            between = (1 - share) * motion[left, path] + share * motion[right, path]
            motion[middle, path] = between + std * normals[k + 1, path]
    for k in range(start, last):
        scale = 1 / math.sqrt(times[k + 1] - times[k])
        for path in range(n_paths):
            motion[k, path] = scale * (motion[k + 1, path] - motion[k, path])


def mirrored(draws: Draws) -> Draws:
    """Follow each path by its antithetic twin."""
    return Draws(steps=with_twins(draws.steps), smoothing=with_twins(draws.smoothing))


def with_twins(uniforms: Floats) -> Floats:
    rows, paths = uniforms.shape
    both = np.empty((rows, 2 * paths))
    both[:, ::2] = uniforms
    np.subtract(1.0, uniforms, out=both[:, 1::2])
    return both


@compiled("matrix!")
def to_normals(values: Floats) -> None:
    """Turn uniforms into normals in place, to a relative 1.2e-9, by Acklam's rational functions.

    The middle one vectorises, which makes this several times faster than drawing normals.
    """
    tails = np.empty(values.shape[1])
    places = np.empty(values.shape[1], np.int64)
    for row in range(len(values)):
        # Set the tails aside, or their logarithm is taken in every lane. To spare a branch, every
        # value is written, and the next one overwrites it unless it is in a tail.
        count = 0
        for i in range(len(tails)):
            tails[np.uint64(count)] = values[row, i] - 0.5
            places[np.uint64(count)] = i
            count += abs(values[row, i] - 0.5) > ACKLAM_MIDDLE
        for i in range(len(tails)):
            q = values[row, i] - 0.5
            r = q * q
            numerator = ((-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687) * r
            numerator = ((numerator + 138.357751867269) * r - 30.66479806614716) * r + 2.506628277459239
            denominator = ((-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866) * r
            denominator = ((denominator + 66.80131188771972) * r - 13.28068155288572) * r + 1
            values[row, i] = q * numerator / denominator
        for i in range(count):
            r = math.sqrt(-2 * math.log(max(0.5 - abs(tails[i]), 1e-17)))
            numerator = ((0.007784894002430293 * r + 0.3223964580411365) * r + 2.400758277161838) * r
            numerator = ((numerator + 2.549732539343734) * r - 4.374664141464968) * r - 2.938163982698783
            denominator = ((0.007784695709041462 * r + 0.3224671290700398) * r + 2.445134137142996) * r
            denominator = (denominator + 3.754408661907416) * r + 1
            values[row, places[i]] = math.copysign(numerator / denominator, tails[i])
