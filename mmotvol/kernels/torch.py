"""The torch back end: the same bands as tensors, on any device that has float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmotvol._base.typing import Floats
from mmotvol.kernels.branched.torch import TorchBand
from mmotvol.kernels.hedging import (
    BISECTION_PERIOD,
    BLIND_GROWTH,
    BLIND_MOVES,
    FAR_REACH,
    FINAL_REACH,
    GUESS_NODES,
    LEAST_MOVES,
    LOG_FLOOR,
    MAX_ITERATIONS,
    ROUNDED_BRACKET,
)
from mmotvol.kernels.interface import LEAST_MASS, BranchedStep, Step, Transition
from mmotvol.kernels.moments import MomentBand

RowSums = Callable[[Tensor], Tensor]
"""From a shift of the hedge (n) to the sums (n, 5) of each row's weights times 1, r⁺, r⁻, (r⁺)² and (r⁻)²."""


class Band(NamedTuple):
    """A step on the device, as vectors only. Levels are exp(node)."""

    width: int
    start: Tensor
    source_level: Tensor
    target_level: Tensor
    coordinate: Tensor
    log_weight: Tensor
    centre: Tensor
    kernel_std: Tensor
    reference_hedge: Tensor
    log_norm: Tensor

    def columns(self) -> Tensor:
        return self.start[:, None] + torch.arange(self.width, device=self.start.device)

    def returns(self, columns: Tensor) -> Tensor:
        return self.target_level[columns] / self.source_level[:, None] - 1

    def logits(self, values: Tensor, offset: Tensor, slope: Tensor) -> Tensor:
        columns = self.columns()
        distance = (self.coordinate[columns] - self.centre[:, None]) / self.kernel_std[:, None]
        return values[columns] - offset[:, None] - distance**2 / 2 + slope[:, None] * self.returns(columns)


class TorchKernels:
    """Implements ``Kernels``; a transition's state is its band and the stored probabilities."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def asarray(self, values: Floats) -> Tensor:
        return self._send(np.asarray(values, dtype=float))

    def to_numpy(self, values: Tensor) -> Floats:
        return values.cpu().numpy()

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def load(self, step: Step) -> Any:
        return Band(
            width=step.width,
            start=self._send(step.start.astype(np.int64)),
            source_level=self.asarray(np.exp(step.source)),
            target_level=self.asarray(np.exp(step.target)),
            coordinate=self.asarray(step.coordinate),
            log_weight=self.asarray(step.log_weight),
            centre=self.asarray(step.centre),
            kernel_std=self.asarray(step.kernel_std),
            reference_hedge=self.asarray(step.reference_hedge),
            log_norm=self.asarray(step.log_norm),
        )

    def load_moments(self, step: Step, moments: Floats) -> MomentBand:
        return MomentBand(step, moments, xp=torch, send=self._send, fetch=self.to_numpy)

    def load_branched(self, step: BranchedStep) -> TorchBand:
        return TorchBand(step, send=self._send, fetch=self.to_numpy, any_true=self._any)

    def tilt(self, band: Any, log_values: Tensor, softness: float) -> Transition:
        values = log_values + band.log_weight
        offset, guess = self._first_guess(band, values, softness)
        logits = band.logits(values, offset, guess + band.reference_hedge)
        returns = band.returns(band.columns())
        gain = returns.clamp(min=0)
        loss = (-returns).clamp(min=0)
        powers = torch.stack([torch.ones_like(gain), gain, loss, gain**2, loss**2], dim=2)

        def weigh(shift: Tensor) -> tuple[Tensor, Tensor]:
            tilted = logits + shift[:, None] * returns
            peak = tilted.amax(1)
            return peak, (tilted - peak[:, None]).clamp(min=LOG_FLOOR).exp()

        def row_sums(shift: Tensor) -> Tensor:
            _, weights = weigh(shift)
            return (weights[:, None, :] @ powers)[:, 0]

        shift = self._solve_hedge(band, row_sums, guess, softness)
        peak, weights = weigh(shift)
        total = weights.sum(1)
        log_sum = offset + peak + total.log() - band.log_norm
        return Transition(log_sum, guess + shift, (band, weights / total[:, None]))

    def push(self, transition: Transition, mass: Tensor) -> Tensor:
        band, probabilities = self._stored(transition)
        joint = (mass[:, None] * probabilities).reshape(-1)
        return self.zeros(len(band.target_level)).index_add_(0, band.columns().reshape(-1), joint)

    def push_log(self, transition: Transition, log_mass: Tensor) -> Tensor:
        return self.push(transition, log_mass.exp()).clamp(min=LEAST_MASS).log()

    def pull(self, transition: Transition, values: Tensor) -> Tensor:
        band, probabilities = self._stored(transition)
        return (probabilities * values[band.columns()]).sum(1)

    def regress(self, transition: Transition, values: Tensor, softness: float) -> tuple[Tensor, Tensor]:
        moves, hedges = self._dense(transition, softness)
        return moves @ values, hedges @ values

    def push_covariance(self, transition: Transition, cov: Tensor, mass: Tensor, softness: float) -> Tensor:
        moves, hedges = self._dense(transition, softness)
        out = moves.T @ ((cov - torch.diag(mass)) @ moves) + torch.diag(mass @ moves)
        return out - hedges.T @ (mass[:, None] * hedges)

    def probabilities(self, transition: Transition) -> Floats:
        _, probabilities = self._stored(transition)
        return self.to_numpy(probabilities)

    def cholesky(self, matrix: Tensor, diagonal: Tensor) -> Tensor | None:
        factor, info = torch.linalg.cholesky_ex(matrix + torch.diag(diagonal))
        return None if self._any(info != 0) else factor

    def solve_lower(self, factor: Tensor, right: Tensor, transpose: bool = False) -> Tensor:
        matrix = factor.T if transpose else factor
        solved = torch.linalg.solve_triangular(matrix, right.reshape(len(right), -1), upper=transpose)
        return solved.reshape(right.shape)

    def _send(self, values: Any) -> Tensor:
        return torch.from_numpy(np.array(values, order="C")).to(self.device)

    def _any(self, flags: Tensor) -> bool:
        """The only place where a kernel waits for the device."""
        return bool(flags.any())

    def _stored(self, transition: Transition) -> tuple[Band, Tensor]:
        return transition.state

    def _dense(self, transition: Transition, softness: float) -> tuple[Tensor, Tensor]:
        """P, and P_ij (r_ij - E_i r) / √(Var_i r + softness), as whole matrices (n, n')."""
        band, probabilities = self._stored(transition)
        columns = band.columns()
        shape = (len(band.source_level), len(band.target_level))
        returns = band.returns(columns)
        centred = returns - (probabilities * returns).sum(1, keepdim=True)
        variance = (probabilities * centred**2).sum(1, keepdim=True) + 1e-300
        weights = probabilities * centred / (variance + softness).sqrt()
        moves = self.zeros(*shape).scatter_(1, columns, probabilities)
        return moves, self.zeros(*shape).scatter_(1, columns, weights)

    def _first_guess(self, band: Band, values: Tensor, softness: float) -> tuple[Tensor, Tensor]:
        """The level and minus the slope of the values at each source node, which the logits then lack."""
        next_up = torch.searchsorted(band.target_level, band.source_level)
        last = band.start + band.width - 1
        below = (next_up - GUESS_NODES).clamp(band.start, last)
        above = (next_up + (GUESS_NODES - 1)).clamp(band.start, last)
        rise = (band.target_level[above] - band.target_level[below]) / band.source_level
        # The slope is shrunk by Var r / (Var r + softness), with (rise / 2)² for Var r.
        guess = (values[below] - values[above]) * rise / (rise**2 + 4 * softness + 1e-300)
        return values[below], guess

    def _solve_hedge(self, band: Band, row_sums: RowSums, guess: Tensor, softness: float) -> Tensor:
        """The shift of each row's hedge from ``guess``, found for all rows at once as ``hedging`` says."""
        last = band.start + band.width - 1
        span = (band.target_level[last] - band.target_level[band.start]) / band.source_level
        shift = torch.zeros_like(guess)
        previous_step = shift
        low = shift - torch.inf
        high = shift + torch.inf
        for iteration in range(MAX_ITERATIONS):
            sums = row_sums(shift)
            up, down, up_squared, down_squared = (sums[:, 1:] / sums[:, :1]).unbind(1)
            mean = up - down
            variance = (up_squared + down_squared - mean**2).clamp(min=1e-300)
            slack = softness * (guess + shift)
            step = -(mean + slack) / (variance + softness)
            reach = step.abs() * span
            moving = (reach >= FINAL_REACH) & (high - low >= ROUNDED_BRACKET * shift.abs())
            if not self._any(moving):
                return shift + torch.where(reach < FINAL_REACH, step, 0.0)
            low = torch.where(step > 0, shift, low)
            high = torch.where(step > 0, high, shift)

            far_step = _far_step(up, down, up_squared, down_squared, slack, softness)
            step = torch.where(reach > FAR_REACH, far_step, step)
            blind = torch.minimum(up, down) < BLIND_MOVES
            grown_step = BLIND_GROWTH * previous_step
            trial = shift + torch.where(blind & (step.abs() < grown_step.abs()), grown_step, step)

            bracketed = (high - low).isfinite()
            outside = (trial <= low) | (trial >= high)
            due = iteration % BISECTION_PERIOD == BISECTION_PERIOD - 1
            trial = torch.where(bracketed & (outside | blind | due), (low + high) / 2, trial)
            trial = torch.where(moving, trial, shift)
            previous_step = trial - shift
            shift = trial
        return shift


def _far_step(
    up: Tensor, down: Tensor, up_squared: Tensor, down_squared: Tensor, slack: Tensor, softness: float
) -> Tensor:
    """Newton on log(up-moves / down-moves), as in ``rows.bracketed``."""
    mean = up - down
    up = (up + slack.clamp(min=0)).clamp(min=LEAST_MOVES)
    down = (down - slack.clamp(max=0)).clamp(min=LEAST_MOVES)
    with_slack = torch.where(slack > 0, up, down)
    by_weights = up_squared / up + down_squared / down + mean * slack / with_slack
    return -(up / down).log() / (by_weights.clamp(min=0) + softness / with_slack)
