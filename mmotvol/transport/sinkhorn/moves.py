"""What is asked of one step: the paper's SolveDriftVol, UpdatePsiDown and UpdatePsiUp."""

from typing import Protocol

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels, Step
from mmotvol.kernels.interface import Array
from mmotvol.transport.martingale import Tilt
from mmotvol.transport.sinkhorn.requirements import Requirement, Statistics, minimise


class Move(Protocol):
    """One step's kernel and the cost on its conditional moments."""

    def down(self, values: Array, guess: Floats | None) -> Tilt:
        """Solve φ_m in every row against the next time's ``values``, from a ``guess`` of it if that helps."""

    def up(self, tilt: Tilt, log_mass: Array) -> Array:
        """The log of the next time's law."""

    def probabilities(self, tilt: Tilt) -> Floats:
        """The transitions as a band (n, width)."""


class MomentMove:
    """A ``requirement`` (n, K) on b = E[B | x] / h, for any ``moments`` B (n, K, width). K may be 0."""

    def __init__(self, step: Step, kernels: Kernels, moments: Floats, requirement: Requirement) -> None:
        self.kernels = kernels
        self.duration = step.duration
        self.requirement = requirement
        self.kernel = kernels.load_moments(step, moments / step.duration)
        self.span = np.maximum(np.ptp(moments, axis=2), 1e-12) / step.duration

    def down(self, values: Array, guess: Floats | None) -> Tilt:
        log_values = values / self.duration

        def statistics(potentials: Floats) -> Statistics:
            return self.kernel.statistics(log_values, potentials)

        potentials = np.zeros(self.span.shape) if guess is None else self.requirement.admit(guess)
        if potentials.size:
            potentials, (log_sum, _, _) = minimise(statistics, self.requirement, potentials, self.span)
        else:
            log_sum = statistics(potentials)[0]
        values = self.duration * (log_sum + self.requirement.conjugate(potentials).sum(1))
        return Tilt(self.kernels.asarray(values), potentials, (log_values, self.kernels.asarray(log_sum)))

    def up(self, tilt: Tilt, log_mass: Array) -> Array:
        log_values, log_sum = tilt.state
        return self.kernel.push_log(log_values, tilt.potentials, log_mass - log_sum)

    def probabilities(self, tilt: Tilt) -> Floats:
        return self.kernel.probabilities(tilt.state[0], tilt.potentials)
