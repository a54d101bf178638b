"""The random numbers behind paths, in blocks that do not depend on batch size or thread count."""

import warnings
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from mmotvol._typing import Floats

BLOCK = 512
"""Paths in a block: a power of two, as Sobol points need."""

Draws = tuple[Floats, Floats]
"""Uniforms (steps, paths) that move the chain, and normals (dates, paths) that move N."""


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
    """Each block has a stream of its own."""

    def __init__(self, entropy: int, steps: int, dates: int) -> None:
        self.entropy, self.steps, self.dates = entropy, steps, dates

    def __call__(self, block: int, size: int) -> Draws:
        rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.entropy, spawn_key=(block,))))
        return rng.random((self.steps, size)), rng.standard_normal((self.dates, size))


class Sobol:
    """Scrambled Sobol points. A Brownian bridge spends their best dimensions on the path's coarse shape."""

    def __init__(self, entropy: int, times: Floats, dates: int) -> None:
        from scipy.stats import qmc

        self.times = times
        self.engine = qmc.Sobol(len(times) - 1 + dates, rng=entropy)

    def __call__(self, block: int, size: int) -> Draws:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Balance holds over all blocks, not each call.
            if self.engine.num_generated > block * size:
                self.engine.reset()
            if self.engine.num_generated < block * size:
                self.engine.fast_forward(block * size - self.engine.num_generated)
            points = self.engine.random(size)
        normals, steps = ndtri(np.ascontiguousarray(points.T) + 2.0**-31), len(self.times) - 1
        return ndtr(_bridge(self.times, normals[:steps])), normals[steps:]


def _bridge(times: Floats, normals: Floats) -> Floats:
    """Standardised increments of a Brownian motion that is built from its end inwards."""
    motion, spare = np.zeros((len(times), normals.shape[1])), iter(normals)
    motion[-1] = np.sqrt(times[-1]) * next(spare)
    spans = [(0, len(times) - 1)]
    for left, right in spans:
        if right - left > 1:
            middle = int(np.searchsorted(times, (times[left] + times[right]) / 2).clip(left + 1, right - 1))
            share = (times[middle] - times[left]) / (times[right] - times[left])
            std = np.sqrt(share * (times[right] - times[middle]))
            motion[middle] = (1 - share) * motion[left] + share * motion[right] + std * next(spare)
            spans += [(left, middle), (middle, right)]
    return np.diff(motion, axis=0) / np.sqrt(np.diff(times))[:, None]


def mirrored(draws: Draws) -> Draws:
    """Follow each path by its antithetic twin."""
    uniforms, normals = (np.repeat(part, 2, axis=1) for part in draws)
    uniforms[:, 1::2] = 1 - uniforms[:, 1::2]
    normals[:, 1::2] *= -1
    return uniforms, normals
