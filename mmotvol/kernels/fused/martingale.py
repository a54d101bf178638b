"""The move of ``Rows``: one launch for its down pass, with a program for each row."""

from functools import cached_property

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmotvol.kernels import hedge
from mmotvol.kernels.fused.arrivals import FusedArrivals
from mmotvol.kernels.fused.programs import itself, jitted, row_block, where
from mmotvol.kernels.rows import Rows
from mmotvol.kernels.torch import TorchKernels, TorchMove, TorchTilt

_LOG_FLOOR = tl.constexpr(hedge.LOG_FLOOR)
_GUESS_NODES = tl.constexpr(hedge.GUESS_NODES)


class FusedMove(TorchMove):
    """Implements ``Move``."""

    def __init__(self, kernels: TorchKernels, rows: Rows, softness: float) -> None:
        super().__init__(kernels, rows, softness)
        n_branches = rows.start.shape[1]
        self.shape = (len(rows.source), n_branches * rows.width)
        self.block, self.warps = row_block(n_branches, rows.width)

    @cached_property
    def gather(self) -> FusedArrivals:
        return FusedArrivals(self.rows.columns(torch).flatten(1), len(self.rows.target))

    def down(self, values: Tensor, guess: Tensor | None = None) -> "FusedTilt":
        rows = self.rows
        band = values.new_empty(self.shape)
        earlier, hedges, corrections = values.new_empty((3, len(band)))
        with torch.cuda.device_of(values):
            _tilt[(len(band),)](
                *rows,
                self.softness,
                rows.start.shape[1],
                values,
                torch.zeros_like(earlier) if guess is None else guess,
                band,
                earlier,
                hedges,
                corrections,
                *self.block,
                num_warps=self.warps,
            )
        return FusedTilt(self, band, earlier, hedges[:, None], corrections)


class FusedTilt(TorchTilt):
    """Implements ``Tilt``."""

    move: FusedMove

    def push(self, mass: Tensor) -> Tensor:
        return self.move.gather.push(self.band, mass)

    def push_log(self, log_mass: Tensor) -> Tensor:
        return self.move.gather.push(self.band, log_mass, in_logs=True)


@triton.jit
def _weights(row: tl.tensor, hedge: tl.tensor) -> tl.tensor:
    """Each branch's probabilities, its log sum, and its mean return."""
    logits, returns, _ = row
    tilted = logits + hedge * returns
    peaks = tl.max(tilted, 1, keep_dims=True)
    weights = tl.exp(tl.maximum(tilted - peaks, _LOG_FLOOR))
    sums = tl.sum(weights, 1, keep_dims=True)
    weights /= sums
    return weights, peaks + tl.log(sums), tl.sum(weights * returns, 1, keep_dims=True)


@triton.jit
def _weigh(row: tl.tensor, hedge: tl.tensor) -> tl.tensor:
    _, returns, shares = row
    weights, _, means = _weights(row, hedge)
    return tl.sum(shares * means), tl.sum(shares * weights * (returns - means) * (returns - means))


_solve_hedge = jitted(hedge.hedge_solver(_weigh, where, itself))


@triton.jit(
    do_not_specialize=["width", "n_branches"],
    do_not_specialize_on_alignment=["guess", "values", "hedges", "corrections"],
)
def _tilt(
    source: tl.tensor,
    target: tl.tensor,
    coordinate: tl.tensor,
    log_weight: tl.tensor,
    start: tl.tensor,
    width: tl.tensor,
    shares: tl.tensor,
    centre: tl.tensor,
    kernel_std: tl.tensor,
    reference_hedge: tl.tensor,
    log_norm: tl.tensor,
    temperature: tl.tensor,
    final_reach: tl.float64,
    softness: tl.float64,
    n_branches: tl.tensor,
    values: tl.tensor,
    guess: tl.tensor,
    band: tl.tensor,
    earlier: tl.tensor,
    hedges: tl.tensor,
    corrections: tl.tensor,
    BRANCHES: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """The fields of ``Rows`` come first. Blocks are (branches, width), padded to powers of two.

    A spare branch repeats the last one, with no share.
    """
    i = tl.program_id(0).to(tl.int64)
    branch = tl.arange(0, BRANCHES)[:, None]
    place = tl.arange(0, WIDTH)[None, :]
    window = i * n_branches + tl.minimum(branch, n_branches - 1)
    share = tl.where(branch < n_branches, tl.load(shares + window), 0.0)
    first = tl.load(start + window)
    column = first + tl.minimum(place, width - 1)
    x = tl.load(source + i)
    tau = tl.load(temperature + i)
    returns = tl.exp(tl.load(target + column) - x) - 1
    z = (tl.load(coordinate + column) - tl.load(centre + window)) / tl.load(kernel_std + window)

    near = tl.minimum(tl.sum((z < 0).to(tl.int32), 1, keep_dims=True), width - 1)
    below = first + tl.maximum(near - _GUESS_NODES, 0)
    above = first + tl.minimum(near + _GUESS_NODES, width) - 1
    rise = tl.exp(tl.load(target + above) - x) - tl.exp(tl.load(target + below) - x)
    change = (tl.load(values + above) - tl.load(values + below)) / tau
    by_slope = -tl.sum(share * change * rise / (rise * rise + 4 * softness + 1e-300))
    offset = tl.max(tl.load(values + below))

    logits = (tl.load(values + column) - offset) / tau + tl.load(log_weight + column) - z * z / 2
    logits = tl.where(place < width, logits + tl.load(reference_hedge + i) * returns, float("-inf"))
    span = tl.max(tl.max(returns, 1) - tl.min(returns, 1))
    row = (logits, returns, share)
    solved, last_step, gain = _solve_hedge(row, by_slope + tl.load(guess + i), span, softness, final_reach)

    weights, log_sums, means = _weights(row, solved)
    probabilities = share * weights * (1 + last_step * (returns - means))
    tl.store(band + window * width + place, probabilities, mask=(branch < n_branches) & (place < width))
    minimum = tl.sum(share * log_sums) + gain + softness * solved * solved / 2 - tl.load(log_norm + i)
    tl.store(earlier + i, offset + tau * minimum)
    tl.store(hedges + i, solved + last_step)
    tl.store(corrections + i, solved + last_step - by_slope)
