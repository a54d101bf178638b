"""The band operations for arbitrary moments B(x, y), written once for numpy and torch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels.interface import Array, Step

NEVER = -1e30
"""The log of no mass. It is finite so that differences of logs stay numbers."""
LEAST_LOG_WEIGHT = -300.0
"""Against a row's largest: too small to show in a sum, yet products of two stay clear of slow denormals."""


def columns(step: Step) -> Ints:
    """The target of each entry of the band, (n, width)."""
    return step.start[:, None] + np.arange(step.width)


def log_reference(step: Step) -> Floats:
    """The log of the reference kernel on the band, (n, width)."""
    index = columns(step)
    distance = (step.coordinate[index] - step.centre[:, None]) / step.kernel_std[:, None]
    log_kernel = step.log_weight[index] - distance**2 / 2 - step.log_norm[:, None]
    if step.reference_hedge.any():
        log_kernel += step.reference_hedge[:, None] * np.expm1(step.target[index] - step.source[:, None])
    return log_kernel


class MomentBand:
    """Implements ``MomentKernel`` in the array library ``xp``; ``send`` and ``fetch`` cross to its device."""

    def __init__(
        self,
        step: Step,
        moments: Floats,
        xp: Any,
        send: Callable[[Any], Array],
        fetch: Callable[[Array], Floats],
    ) -> None:
        self.xp = xp
        self.send = send
        self.fetch = fetch
        index = columns(step)
        self.columns = send(index)
        self.log_kernel = send(log_reference(step))
        self.moments = send(moments)
        entries, present = _entries_by_target(index, len(step.target))
        self.entries = send(entries)
        self.padding = send(np.where(present, 0.0, NEVER))

    def statistics(self, log_values: Array, tilts: Floats) -> tuple[Floats, Floats, Floats]:
        log_sum, band = self._normalise(self._logits(log_values, tilts))
        mean = self.moments @ band[:, :, None]
        centred = self.moments - mean
        cov = (centred * band[:, None, :]) @ centred.swapaxes(1, 2)
        return self.fetch(log_sum), self.fetch(mean[:, :, 0]), self.fetch(cov)

    def push_log(self, log_values: Array, tilts: Floats, log_mass: Array) -> Array:
        joint = self._logits(log_values, tilts) + log_mass[:, None]
        log_sum, _ = self._normalise(joint.reshape(-1)[self.entries] + self.padding)
        return log_sum

    def probabilities(self, log_values: Array, tilts: Floats) -> Floats:
        _, band = self._normalise(self._logits(log_values, tilts))
        return self.fetch(band)

    def _logits(self, log_values: Array, tilts: Floats) -> Array:
        logits = self.log_kernel + log_values[self.columns]
        if not tilts.size:
            return logits
        return logits + (self.send(tilts)[:, None, :] @ self.moments)[:, 0]

    def _normalise(self, logits: Array) -> tuple[Array, Array]:
        """Each row's log-sum-exp, and its probabilities."""
        peak = self.xp.amax(logits, 1)
        weights = self.xp.exp((logits - peak[:, None]).clip(LEAST_LOG_WEIGHT, None))
        total = weights.sum(1)
        return peak + self.xp.log(total), weights / total[:, None]


def _entries_by_target(index: Ints, targets: int) -> tuple[Ints, Any]:
    """The transposed band: for each target, the flat positions that lead to it, and which are real."""
    flat = index.reshape(-1)
    counts = np.bincount(flat, minlength=targets)
    slots = np.arange(counts.max())
    places = (np.cumsum(counts) - counts)[:, None] + slots
    by_target = np.argsort(flat, kind="stable")
    entries = by_target[np.minimum(places, len(flat) - 1)]
    present = slots < counts[:, None]
    return entries, present
