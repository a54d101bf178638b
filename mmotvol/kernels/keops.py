"""The KeOps back end: every sum recomputes the kernel from its formula, so no band is kept.

Three formulas serve every lattice, because sizes and widths are data and not part of the formula.
"""

import functools
import threading
from typing import Any, NamedTuple

import numpy as np
import torch
from pykeops.torch import Genred
from torch import Tensor

from mmotvol.kernels.hedging import HUGE, LOG_FLOOR
from mmotvol.kernels.interface import Step, Transition
from mmotvol.kernels.torch import Band, TorchKernels

BLOCK = 64
"""Nodes that share one range of the other time's nodes; the formula masks what lies outside a row's band.

Larger blocks mask more of their work, and smaller ones leave a GPU's threads idle. The size is a judgement.
"""
LOG_CEILING = 1.0
"""KeOps's clamp needs an upper end. No logit passes its row's peak, so any positive number serves."""

# A formula sees three arrays, whose entries it calls by these names.
_ROW = ("first", "last", "level", "centre", "kernel_std", "offset", "slope", "shift", "peak", "mass")
_COLUMN = ("index", "next_level", "coordinate", "value", "payoff")
_LIMITS = ("log_floor", "log_ceiling", "never")
_TERMS = {name: f"Elem(row,{k})" for k, name in enumerate(_ROW)}
_TERMS |= {name: f"Elem(column,{k})" for k, name in enumerate(_COLUMN)}
_TERMS |= {name: f"Elem(limits,{k})" for k, name in enumerate(_LIMITS)}
_RETURN = "({next_level}/{level}-IntCst(1))"
_LOGIT = (
    "(({value}-{offset}-Square(({coordinate}-{centre})/{kernel_std})/IntCst(2)"
    f"+{{slope}}*{_RETURN})+{{shift}}*{_RETURN})"
)
_INSIDE = "({index}-{first})*({last}-{index})"  # IfElse tests for 0 or more.
_WEIGHT = f"IfElse({_INSIDE},Exp(Clamp({_LOGIT}-{{peak}},{{log_floor}},{{log_ceiling}})),IntCst(0))"
_MOVES = f"Concat(ReLU({_RETURN}),ReLU(-{_RETURN}))"
_FORMULAS = {
    "peak": (f"IfElse({_INSIDE},{_LOGIT},{{never}})", "Max", 1),
    "rows": (f"{_WEIGHT}*Concat({{payoff}},Concat({_MOVES},Square({_MOVES})))", "Sum", 1),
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


class RangedBand(NamedTuple):
    """A band, the leading columns of the formula's ``row`` and ``column``, and its blocks for KeOps."""

    band: Band
    rows: Tensor
    columns: Tensor
    ranges: tuple[Tensor, ...]


class Formula(NamedTuple):
    """A transition as the vectors that define it.

    Its logits are ``Band.logits`` plus shift * r, and its probabilities exp(logits - peak) / total.
    """

    ranged: RangedBand
    values: Tensor
    offset: Tensor
    slope: Tensor
    shift: Tensor
    peak: Tensor
    total: Tensor


class KeopsKernels(TorchKernels):
    """Implements ``Kernels``; a transition's state is a ``Formula``.

    Newton's Hessian needs dense matrices anyway, so it writes out one step's band for the
    moment. Moments given as Python functions cannot be compiled, and use the torch kernels.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.limits = self.asarray(np.array([LOG_FLOOR, LOG_CEILING, -HUGE]))

    def load(self, step: Step) -> RangedBand:
        band = super().load(step)
        start = step.start
        rows = np.c_[start, start + step.width - 1, np.exp(step.source), step.centre, step.kernel_std]
        columns = np.c_[np.arange(len(step.target)), np.exp(step.target), step.coordinate]
        ranges = tuple(self._send(part.astype(np.int64)) for part in _ranges(step))
        return RangedBand(band, self.asarray(rows), self.asarray(columns), ranges)

    def tilt(self, ranged: RangedBand, log_values: Tensor, softness: float) -> Transition:
        band = ranged.band
        values = log_values + band.log_weight
        offset, guess = self._first_guess(band, values, softness)
        zeros = torch.zeros_like(guess)
        slope = guess + band.reference_hedge
        unsolved = Formula(ranged, values, offset, slope, shift=zeros, peak=zeros, total=zeros)

        def shifted(shift: Tensor) -> Formula:
            peak = self._reduce("peak", unsolved._replace(shift=shift))[:, 0]
            return unsolved._replace(shift=shift, peak=peak)

        def row_sums(shift: Tensor) -> Tensor:
            return self._reduce("rows", shifted(shift))

        formula = shifted(self._solve_hedge(band, row_sums, guess, softness))
        total = self._reduce("rows", formula)[:, 0]
        log_sum = offset + formula.peak + total.log() - band.log_norm
        return Transition(log_sum, guess + formula.shift, formula._replace(total=total))

    def push(self, transition: Transition, mass: Tensor) -> Tensor:
        return self._reduce("columns", transition.state, mass=mass / transition.state.total)[:, 0]

    def pull(self, transition: Transition, values: Tensor) -> Tensor:
        return self._reduce("rows", transition.state, payoff=values)[:, 0] / transition.state.total

    def _stored(self, transition: Transition) -> tuple[Band, Tensor]:
        formula = transition.state
        band = formula.ranged.band
        logits = band.logits(formula.values, formula.offset, formula.slope)
        logits = logits + formula.shift[:, None] * band.returns(band.columns())
        weights = (logits - formula.peak[:, None]).clamp(min=LOG_FLOOR).exp()
        return band, weights / formula.total[:, None]

    def _reduce(
        self, name: str, formula: Formula, mass: Tensor | None = None, payoff: Tensor | None = None
    ) -> Tensor:
        ranged = formula.ranged
        mass = torch.ones_like(formula.peak) if mass is None else mass
        payoff = torch.ones_like(formula.values) if payoff is None else payoff
        row = torch.column_stack(
            [ranged.rows, formula.offset, formula.slope, formula.shift, formula.peak, mass]
        )
        column = torch.column_stack([ranged.columns, formula.values, payoff])
        return self._run(name, row, column, ranged.ranges)

    def _run(self, name: str, row: Tensor, column: Tensor, ranges: tuple[Tensor, ...]) -> Tensor:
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
        transition = self.tilt(self.load(step), self.zeros(2), softness=0.0)
        law = self.to_numpy(self.push(transition, self.asarray(one)))
        if not np.allclose(law, [2 / 3, 1 / 3], rtol=1e-9):
            raise RuntimeError(f"a test step gave the law {law} instead of 2/3 and 1/3")


def _ranges(step: Step) -> tuple[np.ndarray, ...]:
    """KeOps's block-sparse description of the band: for sums along rows, then along columns."""
    start = step.start
    stop = step.start + step.width
    row_blocks = _blocks(len(step.source))
    column_blocks = _blocks(len(step.target))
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
