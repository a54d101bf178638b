"""A step in two factors as tensors (rows, branches, window), which never leave the device during a solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmotvol._base.typing import Floats
from mmotvol.kernels.branched import FINAL_REACH, FIRST_REACH, LEAST_VARIANCE, REACH_GROWTH, ROUNDED_MEAN
from mmotvol.kernels.hedging import BISECTION_PERIOD, LOG_FLOOR, MAX_ITERATIONS
from mmotvol.kernels.interface import WINDOW, BranchedStep


class _Weighed(NamedTuple):
    """At some hedges: each branch's normalised weights, log sum and centred returns; E[r] and its slope."""

    weights: Tensor
    log_sums: Tensor
    gaps: Tensor
    mean: Tensor
    variance: Tensor


class TorchBand:
    """Implements ``BranchedBand`` as the compiled one does. ``any_true`` is all that waits for the device."""

    def __init__(
        self,
        step: BranchedStep,
        *,
        send: Callable[[Any], Tensor],
        fetch: Callable[[Tensor], Floats],
        any_true: Callable[[Tensor], bool],
    ) -> None:
        self.fetch = fetch
        self.any_true = any_true
        self.source_level = send(np.exp(step.source))
        self.target_level = send(np.exp(step.target))
        self.coordinate = send(step.coordinate)
        self.start = send(step.start)
        self.window = send(np.arange(WINDOW))
        self.shares = send(step.shares)
        self.centre = send(step.centre)
        self.kernel_std = send(step.kernel_std)
        self.temperature = send(step.temperature)
        self.corrections = torch.zeros_like(self.temperature)
        self.band = self.shares[:, :, None]

    def tilt(self, values: Tensor) -> Tensor:
        columns = self.start[:, :, None] + self.window
        returns = self.target_level[columns] / self.source_level[:, None, None] - 1
        distances = (self.coordinate[columns] - self.centre[:, :, None]) / self.kernel_std[:, :, None]
        middle = WINDOW // 2
        levels_of_values = values[self.start + middle]
        gains = (values[columns] - levels_of_values[:, :, None]) / self.temperature[:, None, None]
        rises = returns[:, :, middle + 1] - returns[:, :, middle - 2]
        guess = -(self.shares * (gains[:, :, middle + 1] - gains[:, :, middle - 2]) / rises).sum(1)
        span = (returns[:, :, -1] - returns[:, :, 0]).amax(1)

        hedge, rows = self._solve_hedge(gains - distances**2 / 2, returns, guess + self.corrections, span)
        step = -rows.mean / rows.variance
        last_step = torch.where(step.abs() * span < FINAL_REACH, step, 0.0)
        self.corrections = hedge + last_step - guess
        self.band = self.shares[:, :, None] * rows.weights * (1 + last_step[:, None, None] * rows.gaps)
        log_sum = (self.shares * rows.log_sums).sum(1) + rows.mean * last_step / 2
        return (self.shares * levels_of_values).sum(1) + self.temperature * log_sum

    def push(self, mass: Tensor) -> Tensor:
        columns = self.start[:, :, None] + self.window
        joint = mass[:, None, None] * self.band
        return torch.zeros_like(self.target_level).index_add_(0, columns.reshape(-1), joint.reshape(-1))

    def probabilities(self) -> Floats:
        return self.fetch(self.band.reshape(len(self.band), -1))

    def _solve_hedge(
        self, logits: Tensor, returns: Tensor, hedge: Tensor, span: Tensor
    ) -> tuple[Tensor, _Weighed]:
        """All rows at once: the hedges at which they were last weighed, and the result of that."""
        low = hedge - torch.inf
        high = hedge + torch.inf
        cap = FIRST_REACH / span
        rows = self._weigh(logits, returns, hedge)
        for iteration in range(MAX_ITERATIONS):
            step = -rows.mean / rows.variance
            moving = (step.abs() * span >= FINAL_REACH) & (rows.mean**2 >= ROUNDED_MEAN**2 * rows.variance)
            if not self.any_true(moving):
                break
            low = torch.where(step > 0, hedge, low)
            high = torch.where(step > 0, high, hedge)
            bracketed = (high - low).isfinite()
            trial = hedge + torch.where(bracketed, step, step.clamp(-cap, cap))
            cap = torch.where(step.abs() > cap, REACH_GROWTH * cap, cap)
            outside = (trial <= low) | (trial >= high)
            due = iteration % BISECTION_PERIOD == BISECTION_PERIOD - 1
            trial = torch.where(bracketed & (outside | due), (low + high) / 2, trial)
            hedge = torch.where(moving, trial, hedge)
            rows = self._weigh(logits, returns, hedge)
        return hedge, rows

    def _weigh(self, logits: Tensor, returns: Tensor, hedge: Tensor) -> _Weighed:
        tilted = logits + hedge[:, None, None] * returns
        peaks = tilted.amax(2, keepdim=True)
        weights = (tilted - peaks).clamp(min=LOG_FLOOR).exp()
        sums = weights.sum(2, keepdim=True)
        weights = weights / sums
        means = (weights * returns).sum(2)
        gaps = returns - means[:, :, None]
        variance = (self.shares * (weights * gaps**2).sum(2)).sum(1) + LEAST_VARIANCE
        return _Weighed(weights, (peaks + sums.log())[:, :, 0], gaps, (self.shares * means).sum(1), variance)
