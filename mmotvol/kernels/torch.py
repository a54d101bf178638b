"""The torch back end: all the rows of a step at once, as tensors on any device that has float64."""

import operator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels.banded import BandedTilt, transpose
from mmotvol.kernels.hedge import GUESS_NODES, LOG_FLOOR, hedge_solver
from mmotvol.kernels.interface import LEAST_MASS, Move
from mmotvol.kernels.rows import Rows


class TorchKernels:
    """Implements ``Kernels``."""

    xp: Any = torch

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.solve_hedge = hedge_solver(operator.call, torch.where, self._any)

    def asarray(self, values: Floats | Ints) -> Tensor:
        return torch.from_numpy(np.array(values, order="C")).to(self.device)

    def to_numpy(self, values: Tensor) -> Floats:
        return values.cpu().numpy()

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def martingale_move(self, rows: Rows, softness: float = 0.0, overwrite: bool = False) -> Move:
        return TorchMove(self, rows, softness)

    def cholesky(self, matrix: Tensor, diagonal: Tensor) -> Tensor | None:
        factor, info = torch.linalg.cholesky_ex(matrix + torch.diag(diagonal))
        return None if self._any(info != 0) else factor

    def solve_lower(self, factor: Tensor, right: Tensor, transpose: bool = False) -> Tensor:
        matrix = factor.T if transpose else factor
        solved = torch.linalg.solve_triangular(matrix, right.reshape(len(right), -1), upper=transpose)
        return solved.reshape(right.shape)

    def _any(self, flags: Tensor) -> bool:
        """The only place where a kernel waits for the device."""
        return bool(flags.any())


class TorchMove:
    """Implements ``Move``. Tensors of three axes are (rows, branches, width)."""

    def __init__(self, kernels: TorchKernels, rows: Rows, softness: float) -> None:
        self.kernels = kernels
        self.softness = softness
        arrays = {name: part for name, part in rows._asdict().items() if isinstance(part, np.ndarray)}
        tensors: dict[str, Any] = {name: kernels.asarray(part) for name, part in arrays.items()}
        self.rows: Any = rows._replace(**tensors)

    @cached_property
    def stencil(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Two targets about each branch's centre and their weight in the first guess, and each row's span."""
        rows = self.rows
        last = rows.start + (rows.width - 1)
        near = rows.start + (rows.coordinate[rows.columns(torch)] < rows.centre[:, :, None]).sum(2)
        below = (torch.minimum(near, last) - GUESS_NODES).clamp(min=rows.start)
        above = (near + (GUESS_NODES - 1)).clamp(max=last)
        ends = torch.stack([above, below, last, rows.start])
        growths = (rows.target[ends] - rows.source[:, None]).exp()
        rise = growths[0] - growths[1]
        weights = rows.shares * rise / (rise**2 + (4 * self.softness + 1e-300))
        return below, above, weights, (growths[2] - growths[3]).amax(1)

    @cached_property
    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.write_out()

    def write_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each transition's target, its return, and its log p without the row's ``log_norm``."""
        rows = self.rows
        returns = rows.returns(torch)
        log_reference = rows.log_gaussian(torch).addcmul_(rows.reference_hedge[:, None, None], returns)
        return rows.columns(torch), returns, log_reference

    @cached_property
    def arrivals(self) -> tuple[Tensor, Tensor]:
        return transpose(self.rows.columns(torch), len(self.rows.target), torch)

    def down(self, values: Tensor, guess: Tensor | None = None) -> "TorchTilt":
        rows = self.rows
        below, above, slope_weights, span = self.stencil
        at_below = values[below]
        rises = (values[above] - at_below) / rows.temperature[:, None]
        by_slope = -(slope_weights * rises).sum(1)
        offset = at_below[:, 0]

        weighing = self.weighing(values, offset)
        start = by_slope if guess is None else by_slope + guess
        hedge, step, gain = self.kernels.solve_hedge(weighing, start, span, self.softness, rows.final_reach)
        minimum = weighing.log_sum() + gain - rows.log_norm
        if self.softness:
            minimum += self.softness / 2 * hedge**2
        hedge = hedge + step
        return weighing.tilt(step, offset + rows.temperature * minimum, hedge[:, None], hedge - by_slope)

    def weighing(self, values: Tensor, offset: Tensor) -> Any:
        """The rows under these values, less each row's ``offset``."""
        return _Weighing(self, values, offset)


class _Weighing:
    """Called with hedges, it returns each row's E[r] and Var r, and keeps the weights that give them."""

    def __init__(self, move: TorchMove, values: Tensor, offset: Tensor) -> None:
        self.move = move
        self.shares = move.rows.shares[:, :, None]
        columns, self.returns, log_reference = move.entries
        gains = values[columns] - offset[:, None, None]
        self.logits = log_reference.addcdiv(gains, move.rows.temperature[:, None, None])

    def __call__(self, hedge: Tensor) -> tuple[Tensor, Tensor]:
        tilted = self.logits.addcmul(hedge[:, None, None], self.returns)
        self.peaks = tilted.amax(2, keepdim=True)
        weights = tilted.sub_(self.peaks).clamp_(min=LOG_FLOOR).exp_()
        self.sums = weights.sum(2, keepdim=True)
        weights /= self.sums
        means = (weights * self.returns).sum(2, keepdim=True)
        self.gaps = self.returns - means
        self.weights = weights.mul_(self.shares)
        return (self.shares * means).sum((1, 2)), (self.weights * self.gaps**2).sum((1, 2))

    def log_sum(self) -> Tensor:
        return (self.shares * (self.peaks + self.sums.log())).sum((1, 2))

    def tilt(self, last_step: Tensor, values: Tensor, hedges: Tensor, guess: Tensor) -> "TorchTilt":
        band = self.weights.addcmul_(self.weights * self.gaps, last_step[:, None, None])
        return TorchTilt(self.move, band.flatten(1), values, hedges, guess)


class TorchTilt(BandedTilt):
    """Implements ``Tilt``. Its ``state`` is the band."""

    def __init__(self, move: TorchMove, state: Any, values: Tensor, hedges: Tensor, guess: Tensor) -> None:
        self.move = move
        self.kernels = move.kernels
        self.n_targets = len(move.rows.target)
        self.state = state
        self.values = values
        self.hedges = hedges
        self.guess = guess

    @property
    def band(self) -> Tensor:
        return self.state

    @property
    def columns(self) -> Tensor:
        return self.move.entries[0].flatten(1)

    def push(self, mass: Tensor) -> Tensor:
        """Summed target by target, since ``index_add`` on CUDA rounds differently from run to run."""
        order, offsets = self.move.arrivals
        joint = (mass[:, None] * self.band).reshape(-1)
        return torch.segment_reduce(joint[order], "sum", offsets=offsets, unsafe=True)

    def push_log(self, log_mass: Tensor) -> Tensor:
        return self.push(log_mass.exp()).clamp_(min=LEAST_MASS).log_()

    def hedge_weights(self, band: Tensor) -> Tensor:
        returns = self.move.entries[1].flatten(1)
        gaps = returns - (band * returns).sum(1, keepdim=True)
        weights = band * gaps
        variance = (weights * gaps).sum(1, keepdim=True)
        return (weights * (variance + (self.move.softness + 1e-300)).rsqrt_())[None]
