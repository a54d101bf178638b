"""The KeOps back end: every sum recomputes the kernel from its formula, so no band is kept.

Three formulas serve every lattice, because sizes and widths are data and not part of the formula.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from pykeops.torch import Genred
from torch import Tensor

from mmotvol.kernels.interface import Step, Transition
from mmotvol.kernels.loops import LOG_FLOOR
from mmotvol.kernels.torch import Band, TorchKernels

BLOCK = 64
"""Nodes that share one range of the other time's nodes; the formula masks what lies outside a row's band."""

_ROW = ("first", "last", "level", "centre", "kernel_std", "offset", "slope", "shift", "peak", "mass")
_COLUMN = ("index", "next_level", "coordinate", "value", "payoff")
_TERMS = {name: f"Elem(row,{k})" for k, name in enumerate(_ROW)}
_TERMS |= {name: f"Elem(column,{k})" for k, name in enumerate(_COLUMN)}
_RETURN = "({next_level}/{level}-IntCst(1))"
_LOGIT = (
    "(({value}-{offset}-Square(({coordinate}-{centre})/{kernel_std})/IntCst(2)"
    f"+{{slope}}*{_RETURN})+{{shift}}*{_RETURN})"
)
_INSIDE = "({index}-{first})*({last}-{index})"
_WEIGHT = f"IfElse({_INSIDE},Exp(Clamp({_LOGIT}-{{peak}},Elem(limits,0),Elem(limits,1))),IntCst(0))"
_MOVES = f"Concat(ReLU({_RETURN}),ReLU(-{_RETURN}))"
_FORMULAS = {
    "peak": (f"IfElse({_INSIDE},{_LOGIT},Elem(limits,2))", "Max", 1),
    "rows": (f"{_WEIGHT}*Concat({{payoff}},Concat({_MOVES},Square({_MOVES})))", "Sum", 1),
    "columns": (f"{_WEIGHT}*{{mass}}", "Sum", 0),
}


@functools.cache
def _reduction(name: str) -> Any:
    formula, operation, axis = _FORMULAS[name]
    aliases = [f"row=Vi(0,{len(_ROW)})", f"column=Vj(1,{len(_COLUMN)})", "limits=Pm(2,3)"]
    return Genred(formula.format(**_TERMS), aliases, reduction_op=operation, axis=axis)


class RangedBand(NamedTuple):
    """A band, the leading columns of the formula's ``row`` and ``column``, and its blocks for KeOps."""

    band: Band
    rows: Tensor
    columns: Tensor
    ranges: tuple[Tensor, ...]


class Formula(NamedTuple):
    """A transition as the vectors that define it."""

    ranged: RangedBand
    values: Tensor
    offset: Tensor
    slope: Tensor
    shift: Tensor
    peak: Tensor
    total: Tensor


class KeopsKernels(TorchKernels):
    """Implements ``Kernels``; a transition's state is a ``Formula``.

    Newton's covariance is a dense matrix anyway, so its update writes out one step's band for the
    moment. Moments given as Python functions cannot be compiled, and use the torch kernels.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.limits = self.asarray(np.array([LOG_FLOOR, 1.0, -1e300]))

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
        formula = Formula(ranged, values, offset, guess + band.reference_hedge, zeros, zeros, zeros)

        def row_sums(shift: Tensor) -> tuple[Tensor, Tensor]:
            peak = self._reduce("peak", formula._replace(shift=shift))[:, 0]
            return peak, self._reduce("rows", formula._replace(shift=shift, peak=peak))

        shift = self._solve_hedge(band, row_sums, guess, softness)
        peak, sums = row_sums(shift)
        log_sum = offset + peak + sums[:, 0].log() - band.log_norm
        return Transition(log_sum, guess + shift, formula._replace(shift=shift, peak=peak, total=sums[:, 0]))

    def push(self, transition: Transition, mass: Tensor) -> Tensor:
        return self._reduce("columns", transition.state, mass=mass / transition.state.total)[:, 0]

    def pull(self, transition: Transition, values: Tensor) -> Tensor:
        return self._reduce("rows", transition.state, payoff=values)[:, 0] / transition.state.total

    def _stored(self, transition: Transition) -> tuple[Band, Tensor]:
        ranged, values, offset, slope, shift, peak, total = transition.state
        band = ranged.band
        logits = band.logits(values, offset, slope) + shift[:, None] * band.returns(band.columns())
        return band, (logits - peak[:, None]).clamp(min=LOG_FLOOR).exp() / total[:, None]

    def _reduce(
        self, name: str, formula: Formula, mass: Tensor | None = None, payoff: Tensor | None = None
    ) -> Tensor:
        ranged, values, offset, slope, shift, peak, _ = formula
        mass = torch.ones_like(peak) if mass is None else mass
        payoff = torch.ones_like(values) if payoff is None else payoff
        row = torch.column_stack([ranged.rows, offset, slope, shift, peak, mass])
        column = torch.column_stack([ranged.columns, values, payoff])
        return self._run(name, row, column, ranged.ranges)

    def _run(self, name: str, row: Tensor, column: Tensor, ranges: tuple[Tensor, ...]) -> Tensor:
        # Left to itself, KeOps sends CPU tensors to any GPU that it finds.
        backend = "GPU" if self.device.type == "cuda" else "CPU"
        return _reduction(name)(row, column, self.limits, ranges=ranges, backend=backend)

    def probe(self) -> None:
        """Run every formula on a step with a known answer: KeOps only warns when it cannot compile."""
        nodes = np.log([0.5, 2.0])
        one = np.ones(1)
        zero = np.zeros(1)
        step = Step(1.0, zero, nodes, np.zeros(1, int), 2, nodes, 0 * nodes, zero, one, zero, zero)
        law = self.to_numpy(self.push(self.tilt(self.load(step), self.zeros(2), 0.0), self.asarray(one)))
        if not np.allclose(law, [2 / 3, 1 / 3], rtol=1e-9):
            raise RuntimeError(f"a test step gave the law {law} instead of 2/3 and 1/3")


def _ranges(step: Step) -> tuple[np.ndarray, ...]:
    """KeOps's block-sparse description of the band: for sums along rows, then along columns."""
    start = step.start
    stop = step.start + step.width
    rows = _blocks(len(step.source))
    columns = _blocks(len(step.target))
    reached = [(start[a:b].min(), stop[a:b].max()) for a, b in rows]
    leading = [np.flatnonzero((start < b) & (stop > a)) for a, b in columns]
    sources = [(found[0], found[-1] + 1) if len(found) else (0, 0) for found in leading]
    return (
        *(rows, np.arange(1, len(rows) + 1), np.array(reached)),
        *(columns, np.arange(1, len(columns) + 1), np.array(sources)),
    )


def _blocks(size: int) -> np.ndarray:
    first = np.arange(0, size, BLOCK)
    return np.c_[first, np.minimum(first + BLOCK, size)]
