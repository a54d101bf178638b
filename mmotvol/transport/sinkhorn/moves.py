"""What is asked of one step: the paper's SolveDriftVol, UpdatePsiDown and UpdatePsiUp."""

from typing import NamedTuple, Protocol

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels, Step
from mmotvol.kernels.interface import Array
from mmotvol.transport.martingale import Tilt
from mmotvol.transport.sinkhorn.requirements import Requirement
from mmotvol.transport.sinkhorn.trust_region import Statistics, minimise, value_range


class Move(Protocol):
    """One step's kernel and the cost on its conditional moments."""

    def down(self, values: Array, guess: Floats | None) -> Tilt:
        """Solve φ_m in every row against the next time's ``values``, from a ``guess`` of it if that helps."""

    def up(self, tilt: Tilt, log_mass: Array) -> Array:
        """The log of the next time's law."""

    def probabilities(self, tilt: Tilt) -> Floats:
        """The transitions as a band (n, width)."""


class _MomentState(NamedTuple):
    """What the up pass needs of the down pass: the next time's V / h, and the log of each row's sum."""

    log_values: Array
    log_sum: Array


class MomentMove:
    """A ``requirement`` (n, K) on b = E[B | x] / h, for any ``moments`` B (n, K, width). K may be 0."""

    def __init__(self, step: Step, kernels: Kernels, moments: Floats, requirement: Requirement) -> None:
        self.kernels = kernels
        self.duration = step.duration
        self.requirement = requirement
        self.kernel = kernels.load_moments(step, moments / step.duration)
        self.span = value_range(moments) / step.duration

    def down(self, values: Array, guess: Floats | None) -> Tilt:
        log_values = values / self.duration

        def statistics(potentials: Floats) -> Statistics:
            log_sum, mean, covariance = self.kernel.statistics(log_values, potentials)
            return Statistics(value=log_sum, gradient=mean, hessian=covariance)

        potentials = np.zeros(self.span.shape) if guess is None else self.requirement.admit(guess)
        if potentials.size:
            potentials, solved = minimise(statistics, self.requirement, start=potentials, span=self.span)
        else:
            solved = statistics(potentials)
        log_sum = solved.value
        values = self.duration * (log_sum + self.requirement.conjugate(potentials).sum(1))
        state = _MomentState(log_values, self.kernels.asarray(log_sum))
        return Tilt(self.kernels.asarray(values), potentials, state)

    def up(self, tilt: Tilt, log_mass: Array) -> Array:
        return self.kernel.push_log(tilt.state.log_values, tilt.potentials, log_mass - tilt.state.log_sum)

    def probabilities(self, tilt: Tilt) -> Floats:
        return self.kernel.probabilities(tilt.state.log_values, tilt.potentials)
