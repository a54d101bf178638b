"""The move for any rows with any number of conditions, in the arrays of any back end."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels import Array, Kernels, Move
from mmotvol.kernels.banded import BandedTilt, transpose
from mmotvol.kernels.conditions import (
    LEAST_LOG_WEIGHT,
    Arrivals,
    BalancedRows,
    Conditions,
    FusingKernels,
    SolvedRows,
)
from mmotvol.kernels.cpu import CpuKernels
from mmotvol.kernels.cpu.balanced_move import CpuBalancedMove
from mmotvol.kernels.interface import NEVER
from mmotvol.kernels.trust_region import LEAST_CURVATURE, RIDGE
from mmotvol.transport.penalties import QuadraticPenalty, Requirement
from mmotvol.transport.trust_region import Statistics, minimise, value_range


class MomentMove:
    """Implements ``Move``, with a ``requirement`` (n, K) on b = E[B | row] / temperature. K may be 0.

    Row i reaches the targets ``columns[i]`` with the probabilities exp(``log_reference[i]``), and ``moments``
    (n, K, entries) is B there. The bands stay on the device. Fused kernels solve the rows there too, if the
    penalty has a closed form. Otherwise each row's Newton step is taken on the host.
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
        self.arrivals: Arrivals
        self.conditions: Conditions | None = None
        if isinstance(kernels, FusingKernels):
            self.arrivals = kernels.arrivals(self.columns, n_targets)
            self.conditions = self._closed_form()
        else:
            self.arrivals = _PaddedArrivals(kernels, columns, n_targets)

    def down(self, values: Array, guess: Any = None) -> "MomentTilt":
        if self.conditions is None:
            return MomentTilt(self, _SolvedOnHost(self, values, guess))
        return MomentTilt(self, cast(FusingKernels, self.kernels).solve_rows(self.conditions, values, guess))

    def _closed_form(self) -> Conditions | None:
        requirement = self.requirement
        form = requirement.penalty.closed_form()
        if form is None:
            return None
        by_condition = np.array(np.broadcast_arrays(self.span, requirement.lower, requirement.upper, *form))
        terms = self.kernels.asarray(by_condition)
        return Conditions(self.columns, self.log_reference, self.moments, float(self.temperature), *terms)


class MomentTilt(BandedTilt):
    """Implements ``Tilt``. Its ``guess`` is the paper's φ_m."""

    def __init__(self, move: MomentMove, solved: SolvedRows) -> None:
        self.move = move
        self.kernels = move.kernels
        self.n_targets = move.n_targets
        self.solved = solved
        self.values = solved.values
        self.hedges = solved.hedges
        self.guess = solved.potentials

    @property
    def band(self) -> Array:
        return self.solved.band

    @property
    def columns(self) -> Array:
        return self.move.columns

    def push(self, mass: Array) -> Array:
        return self.move.arrivals.push(self.band, mass)

    def push_log(self, log_mass: Array) -> Array:
        """Summed in logs, since a marginal may ask for mass where the chain has next to none."""
        return self.move.arrivals.push_log(self.solved.log_band, log_mass)

    def hedge_weights(self, band: Array) -> Array:
        move = self.move
        linalg = self.kernels.xp.linalg
        centred = move.moments - move.moments @ band[:, :, None]
        weights = centred * band[:, None, :]
        covariance = weights @ centred.swapaxes(1, 2)
        diagonal = self.solved.compliance[:, :, None] + RIDGE * covariance + LEAST_CURVATURE
        factor = linalg.cholesky(covariance + diagonal * self.kernels.asarray(np.eye(self.hedges.shape[1])))
        return linalg.solve(factor, weights).swapaxes(0, 1)

    def _applied(self, values: Array) -> Array:
        """Row by row, since the targets may be many, and a row may name one twice."""
        return (self._bands().swapaxes(0, 1) @ values[self.columns]).swapaxes(0, 1)


def balanced_move(kernels: Kernels, rows: BalancedRows) -> Move:
    """The move of these rows on any back end, at temperature 1. It serves prices and a ``DirectHessian``."""
    if isinstance(kernels, CpuKernels):
        return cast(Move, CpuBalancedMove(rows))
    return _BalancedMove(kernels, rows)


class _BalancedMove(MomentMove):
    """As on the CPU, a hedge starts at its guess less the reference's mean of values times its condition."""

    def __init__(self, kernels: Kernels, rows: BalancedRows) -> None:
        zeros = np.zeros(rows.conditions.shape[:2])
        requirement = Requirement(zeros, zeros, QuadraticPenalty(zeros + rows.softness))
        super().__init__(
            kernels, rows.columns, rows.n_targets, rows.log_reference, 1.0, rows.conditions, requirement
        )

    def down(self, values: Array, guess: Any = None) -> MomentTilt:
        later = values[self.columns]
        gains = self.kernels.xp.exp(self.log_reference) * (later - later[:, :1])
        slopes = (self.moments * gains[:, None]).sum(2)
        start = -slopes if guess is None else guess - slopes
        tilt = super().down(values, self.kernels.to_numpy(start) if self.conditions is None else start)
        tilt.guess = tilt.hedges + slopes
        return tilt


class _SolvedOnHost:
    """Implements ``SolvedRows``. The ``potentials`` are on the host, and the band is made on first use."""

    def __init__(self, move: MomentMove, later_values: Array, guess: Floats | None) -> None:
        self.move = move
        self.later_values = later_values
        self.potentials, log_sum = self._solve(guess)
        minimum = log_sum + move.requirement.conjugate(self.potentials).sum(1)
        self.log_sum = move.kernels.asarray(log_sum)
        self.values = move.kernels.asarray(move.temperature * minimum)
        self.hedges = move.kernels.asarray(self.potentials / move.temperature)

    @cached_property
    def band(self) -> Array:
        log_band = self.log_band
        return self.move.kernels.xp.exp(log_band.clip(LEAST_LOG_WEIGHT, None)) * (log_band > LEAST_LOG_WEIGHT)

    @property
    def log_band(self) -> Array:
        return self._logits() + self._gains(self.potentials) - self.log_sum[:, None]

    @property
    def compliance(self) -> Array:
        compliance = self.move.requirement.penalty.compliance(self.potentials)
        return self.move.kernels.asarray(np.broadcast_to(compliance, self.potentials.shape))

    def _solve(self, guess: Floats | None) -> tuple[Floats, Floats]:
        """The potentials, and each row's log-sum-exp under them."""
        move = self.move
        fetch = move.kernels.to_numpy
        untilted = self._logits()

        def statistics(potentials: Floats) -> Statistics:
            log_sum, band = _normalised(untilted + self._gains(potentials), move.kernels.xp)
            mean = move.moments @ band[:, :, None]
            centred = move.moments - mean
            covariance = (centred * band[:, None, :]) @ centred.swapaxes(1, 2)
            return Statistics(fetch(log_sum), fetch(mean[:, :, 0]), fetch(covariance))

        potentials = np.zeros(move.span.shape) if guess is None else move.requirement.admit(guess)
        if potentials.size:
            potentials, solved = minimise(statistics, move.requirement, start=potentials, span=move.span)
        else:
            solved = statistics(potentials)
        return potentials, solved.value

    def _logits(self) -> Array:
        move = self.move
        return move.log_reference + (self.later_values / move.temperature)[move.columns]

    def _gains(self, potentials: Floats) -> Array:
        """φ·B / temperature on the band."""
        move = self.move
        return (move.kernels.asarray(potentials)[:, None, :] @ move.moments)[:, 0] if potentials.size else 0.0


class _PaddedArrivals:
    """Implements ``Arrivals``, with each target's list padded to the length of the longest."""

    def __init__(self, kernels: Kernels, columns: Ints, n_targets: int) -> None:
        self.xp = kernels.xp
        order, ends = transpose(columns, n_targets, np)
        slots = ends[:-1, None] + np.arange(np.diff(ends).max())
        self.places = kernels.asarray(order[np.minimum(slots, len(order) - 1)])
        self.padding = kernels.asarray(np.where(slots < ends[1:, None], 0.0, NEVER))

    def push(self, band: Array, mass: Array) -> Array:
        joint = (mass[:, None] * band).reshape(-1)
        return (joint[self.places] * (self.padding == 0)).sum(1)

    def push_log(self, log_band: Array, log_mass: Array) -> Array:
        joint = (log_mass[:, None] + log_band).reshape(-1)
        log_law, _ = _normalised(joint[self.places] + self.padding, self.xp)
        return log_law


def _normalised(logits: Array, xp: Any) -> tuple[Array, Array]:
    """Each row's log-sum-exp, and its probabilities."""
    peak = xp.amax(logits, 1)
    weights = xp.exp((logits - peak[:, None]).clip(LEAST_LOG_WEIGHT, None))
    total = weights.sum(1)
    return peak + xp.log(total), weights / total[:, None]
