"""The KeOps back end: every sum recomputes the kernel from its formula, so no band is kept.

Three formulas serve every lattice, because sizes and widths are data and not part of the formula.
"""

import functools
import threading
from typing import Any

import numpy as np
import torch
from pykeops.torch import Genred
from torch import Tensor

from mmotvol.kernels.hedge import HUGE, LOG_FLOOR
from mmotvol.kernels.interface import Move, Step
from mmotvol.kernels.rows import Rows
from mmotvol.kernels.torch import TorchKernels, TorchMove, TorchTilt

BLOCK = 64
"""Nodes that share one range of the other time's nodes; the formula masks what lies outside a row's band.

Larger blocks mask more of their work, and smaller ones leave a GPU's threads idle. The size is a judgement.
"""
LOG_CEILING = 1.0
"""KeOps's clamp needs an upper end. No logit passes its row's peak, so any positive number serves."""

# A formula sees three arrays, whose entries it calls by these names.
_ROW = ("first", "last", "level", "centre", "kernel_std", "temperature", "offset", "slope", "peak", "mass")
_COLUMN = ("index", "next_level", "coordinate", "log_weight", "value", "payoff")
_LIMITS = ("log_floor", "log_ceiling", "never")
_TERMS = {name: f"Elem(row,{k})" for k, name in enumerate(_ROW)}
_TERMS |= {name: f"Elem(column,{k})" for k, name in enumerate(_COLUMN)}
_TERMS |= {name: f"Elem(limits,{k})" for k, name in enumerate(_LIMITS)}
_RETURN = "({next_level}/{level}-IntCst(1))"
_LOGIT = (
    "(({value}-{offset})/{temperature}+{log_weight}-Square(({coordinate}-{centre})/{kernel_std})/IntCst(2)"
    f"+{{slope}}*{_RETURN})"
)
_INSIDE = "({index}-{first})*({last}-{index})"  # IfElse tests for 0 or more.
_WEIGHT = f"IfElse({_INSIDE},Exp(Clamp({_LOGIT}-{{peak}},{{log_floor}},{{log_ceiling}})),IntCst(0))"
_FORMULAS = {
    "peak": (f"IfElse({_INSIDE},{_LOGIT},{{never}})", "Max", 1),
    "rows": (f"{_WEIGHT}*Concat({{payoff}},Concat({_RETURN},Square({_RETURN})))", "Sum", 1),
    "columns": (f"{_WEIGHT}*{{mass}}", "Sum", 0),
}
"""Each one's formula, its reduction, and the axis that is reduced."""
_LOCK = threading.Lock()
"""pykeops keeps a call's pointers on an object that all calls of the formula share, so threads take turns."""


@functools.cache
def _reduction(name: str) -> Any:
    formula, operation, axis = _FORMULAS[name]
    aliases = [f"row=Vi(0,{len(_ROW)})", f"column=Vj(1,{len(_COLUMN)})", f"limits=Pm(2,{len(_LIMITS)})"]
    return Genred(formula.format(**_TERMS), aliases, reduction_op=operation, axis=axis)


class KeopsKernels(TorchKernels):
    """Implements ``Kernels``. Rows of several branches, like moments in Python, use the torch kernels."""

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.limits = self.asarray(np.array([LOG_FLOOR, LOG_CEILING, -HUGE]))

    def martingale_move(self, rows: Rows, softness: float = 0.0, overwrite: bool = False) -> Move:
        kind = KeopsMove if rows.shares.shape[1] == 1 else TorchMove
        return kind(self, rows, softness)

    def run(self, name: str, row: Tensor, column: Tensor, ranges: tuple[Tensor, ...]) -> Tensor:
        # Left to itself, KeOps sends CPU tensors to any GPU that it finds.
        backend = "GPU" if self.device.type == "cuda" else "CPU"
        with _LOCK:
            return _reduction(name)(row, column, self.limits, ranges=ranges, backend=backend)

    def probe(self) -> None:
        """Run every formula on a step with a known answer: KeOps only warns when it cannot compile."""
        nodes = np.log([0.5, 2.0])
        one = np.ones(1)
        zero = np.zeros(1)
        step = Step(
            duration=1.0,
            source=zero,
            target=nodes,
            start=np.zeros(1, int),
            width=2,
            coordinate=nodes,
            log_weight=np.zeros(2),
            centre=zero,
            kernel_std=one,
            reference_hedge=zero,
            log_norm=zero,
        )
        tilt = self.martingale_move(step.rows).down(self.zeros(2))
        law = self.to_numpy(tilt.push(self.asarray(one)))
        if not np.allclose(law, [2 / 3, 1 / 3], rtol=1e-9):
            raise RuntimeError(f"a test step gave the law {law} instead of 2/3 and 1/3")


class KeopsMove(TorchMove):
    """Implements ``Move``. It holds the leading entries of the formulas' ``row`` and ``column``."""

    kernels: KeopsKernels

    def __init__(self, kernels: KeopsKernels, rows: Rows, softness: float) -> None:
        super().__init__(kernels, rows, softness)
        last = rows.start + rows.width - 1
        row = np.c_[rows.start, last, np.exp(rows.source), rows.centre, rows.kernel_std, rows.temperature]
        column = np.c_[np.arange(len(rows.target)), np.exp(rows.target), rows.coordinate, rows.log_weight]
        self.row = kernels.asarray(row)
        self.column = kernels.asarray(column)
        self.ranges = tuple(kernels.asarray(part.astype(np.int64)) for part in _ranges(rows))

    @property
    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Written out for the moment, for Newton's Hessian and for the finished chain, and not kept."""
        return self.write_out()

    def weighing(self, values: Tensor, offset: Tensor) -> "_Formula":
        return _Formula(self, values, offset)


class _Formula:
    """The transitions as the vectors that define them. It is called as the torch back end's weighing is."""

    def __init__(self, move: KeopsMove, values: Tensor, offset: Tensor) -> None:
        self.move = move
        self.values = values
        self.offset = offset
        self.peak = torch.zeros_like(offset)

    def __call__(self, hedge: Tensor) -> tuple[Tensor, Tensor]:
        self.hedge = hedge
        self.peak = self.reduce("peak")[:, 0]
        self.total, first, second = self.reduce("rows").unbind(1)
        mean = first / self.total
        return mean, (second / self.total - mean**2).clamp_(min=0.0)

    def log_sum(self) -> Tensor:
        return self.peak + self.total.log()

    def tilt(self, last_step: Tensor, values: Tensor, hedges: Tensor, guess: Tensor) -> TorchTilt:
        self(self.hedge + last_step)
        return KeopsTilt(self.move, self, values, hedges, guess)

    def reduce(self, name: str, mass: Tensor | None = None, payoff: Tensor | None = None) -> Tensor:
        move = self.move
        mass = torch.ones_like(self.peak) if mass is None else mass
        payoff = torch.ones_like(self.values) if payoff is None else payoff
        slope = self.hedge + move.rows.reference_hedge
        row = torch.column_stack([move.row, self.offset, slope, self.peak, mass])
        column = torch.column_stack([move.column, self.values, payoff])
        return move.kernels.run(name, row, column, move.ranges)


class KeopsTilt(TorchTilt):
    """Implements ``Tilt``. Its ``state`` is the formula."""

    @property
    def band(self) -> Tensor:
        weighing = TorchMove.weighing(self.move, self.state.values, self.state.offset)
        weighing(self.state.hedge)
        return weighing.weights.flatten(1)

    @property
    def columns(self) -> Tensor:
        return self.move.rows.columns(torch).flatten(1)

    def push(self, mass: Tensor) -> Tensor:
        return self.state.reduce("columns", mass=mass / self.state.total)[:, 0]

    def pull(self, values: Tensor) -> Tensor:
        return self.state.reduce("rows", payoff=values)[:, 0] / self.state.total


def _ranges(rows: Rows) -> tuple[np.ndarray, ...]:
    """KeOps's block-sparse description of the band: for sums along rows, then along columns."""
    start = rows.start[:, 0]
    stop = start + rows.width
    row_blocks = _blocks(len(rows.source))
    column_blocks = _blocks(len(rows.target))
    targets = [(start[begin:end].min(), stop[begin:end].max()) for begin, end in row_blocks]
    sources = []
    for begin, end in column_blocks:
        reaching = np.flatnonzero((start < end) & (stop > begin))
        sources.append((reaching[0], reaching[-1] + 1) if len(reaching) else (0, 0))
    return _one_range_each(row_blocks, targets) + _one_range_each(column_blocks, sources)


def _one_range_each(blocks: np.ndarray, ranges: list[tuple[Any, Any]]) -> tuple[np.ndarray, ...]:
    """The blocks, where each one's list of ranges ends, and the ranges."""
    return blocks, np.arange(1, len(blocks) + 1), np.array(ranges)


def _blocks(size: int) -> np.ndarray:
    first = np.arange(0, size, BLOCK)
    return np.c_[first, np.minimum(first + BLOCK, size)]
