"""The move for any rows with any number of conditions, in the arrays of any back end."""

from functools import cached_property

import numpy as np

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.kernels import Array, Kernels
from mmotvol.kernels.banded import BandedTilt
from mmotvol.transport.marginals import NEVER
from mmotvol.transport.penalties import Requirement
from mmotvol.transport.trust_region import Statistics, minimise, value_range

LEAST_LOG_WEIGHT = -300.0
"""Against a row's largest: too small to show in a sum, yet products of two stay clear of slow denormals."""


class MomentMove:
    """Implements ``Move``, with a ``requirement`` (n, K) on b = E[B | row] / temperature. K may be 0.

    Row i reaches the targets ``columns[i]`` with the probabilities exp(``log_reference[i]``), and ``moments``
    (n, K, entries) is B there. The bands stay on the device, and each row's Newton step is taken on the host.
    """

    def __init__(
        self,
        kernels: Kernels,
        columns: Ints,
        n_targets: int,
        log_reference: Floats,
        temperature: float,
        moments: Floats,
        requirement: Requirement,
    ) -> None:
        self.kernels = kernels
        self.n_targets = n_targets
        self.temperature = temperature
        self.requirement = requirement
        self.span = value_range(moments) / temperature
        self.columns = kernels.asarray(columns)
        self.log_reference = kernels.asarray(log_reference)
        self.moments = kernels.asarray(moments / temperature)
        arrivals, is_real = _arrivals(columns, n_targets)
        self.arrivals = kernels.asarray(arrivals)
        self.padding = kernels.asarray(np.where(is_real, 0.0, NEVER))

    def down(self, values: Array, guess: Floats | None = None) -> "MomentTilt":
        fetch = self.kernels.to_numpy
        untilted = self.logits(values)

        def statistics(potentials: Floats) -> Statistics:
            log_sum, band = self.normalised(untilted + self.gains(potentials))
            mean = self.moments @ band[:, :, None]
            centred = self.moments - mean
            covariance = (centred * band[:, None, :]) @ centred.swapaxes(1, 2)
            return Statistics(fetch(log_sum), fetch(mean[:, :, 0]), fetch(covariance))

        potentials = np.zeros(self.span.shape) if guess is None else self.requirement.admit(guess)
        if potentials.size:
            potentials, solved = minimise(statistics, self.requirement, start=potentials, span=self.span)
        else:
            solved = statistics(potentials)
        return MomentTilt(self, values, potentials, log_sum=solved.value)

    def logits(self, values: Array) -> Array:
        return self.log_reference + (values / self.temperature)[self.columns]

    def gains(self, potentials: Floats) -> Array:
        """φ·B / temperature on the band."""
        return (self.kernels.asarray(potentials)[:, None, :] @ self.moments)[:, 0] if potentials.size else 0.0

    def normalised(self, logits: Array) -> tuple[Array, Array]:
        """Each row's log-sum-exp, and its probabilities."""
        xp = self.kernels.xp
        peak = xp.amax(logits, 1)
        weights = xp.exp((logits - peak[:, None]).clip(LEAST_LOG_WEIGHT, None))
        total = weights.sum(1)
        return peak + xp.log(total), weights / total[:, None]


class MomentTilt(BandedTilt):
    """Implements ``Tilt``. Its ``guess`` is the paper's φ_m, and its band is made on first use."""

    def __init__(self, move: MomentMove, later_values: Array, potentials: Floats, log_sum: Floats) -> None:
        self.move = move
        self.kernels = move.kernels
        self.n_targets = move.n_targets
        self.later_values = later_values
        self.log_sum = move.kernels.asarray(log_sum)
        minimum = log_sum + move.requirement.conjugate(potentials).sum(1)
        self.values = move.kernels.asarray(move.temperature * minimum)
        self.hedges = move.kernels.asarray(potentials / move.temperature)
        self.guess = potentials

    @cached_property
    def band(self) -> Array:
        log_band = self._log_band()
        return self.kernels.xp.exp(log_band.clip(LEAST_LOG_WEIGHT, None)) * (log_band > LEAST_LOG_WEIGHT)

    @property
    def columns(self) -> Array:
        return self.move.columns

    def push(self, mass: Array) -> Array:
        joint = (mass[:, None] * self.band).reshape(-1)
        return (joint[self.move.arrivals] * (self.move.padding == 0)).sum(1)

    def push_log(self, log_mass: Array) -> Array:
        """Summed in logs, since a marginal may ask for mass where the chain has next to none."""
        joint = (log_mass[:, None] + self._log_band()).reshape(-1)
        log_law, _ = self.move.normalised(joint[self.move.arrivals] + self.move.padding)
        return log_law

    def hedge_weights(self, band: Array) -> Array:
        move = self.move
        linalg = self.kernels.xp.linalg
        centred = move.moments - move.moments @ band[:, :, None]
        weights = centred * band[:, None, :]
        compliance = np.broadcast_to(move.requirement.penalty.compliance(self.guess), self.guess.shape)
        softness = self.kernels.asarray(compliance[:, :, None] * np.eye(self.guess.shape[1]))
        factor = linalg.cholesky(weights @ centred.swapaxes(1, 2) + softness)
        return linalg.solve(factor, weights).swapaxes(0, 1)

    def _log_band(self) -> Array:
        return self.move.logits(self.later_values) + self.move.gains(self.guess) - self.log_sum[:, None]


def _arrivals(columns: Ints, n_targets: int) -> tuple[Ints, Bools]:
    """The transposed band: for each target, the flat positions that lead to it, and which are not padding."""
    flat = columns.reshape(-1)
    counts = np.bincount(flat, minlength=n_targets)
    slots = np.arange(counts.max())
    places = (np.cumsum(counts) - counts)[:, None] + slots
    by_target = np.argsort(flat, kind="stable")
    return by_target[np.minimum(places, len(flat) - 1)], slots < counts[:, None]
