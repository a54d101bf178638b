"""The up pass of any band in one launch. Each target gathers its arrivals, since atomic sums do not repeat.

The lists of arrivals lie end to end, unpadded. A program takes some neighbouring targets and loops until the
longest of their lists ends, so a long list holds up no other program.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmotvol.kernels import interface
from mmotvol.kernels.banded import transpose

TARGETS = 16
"""Of one program. With ``SLOTS``, it gives four arrivals to each thread of Triton's usual four warps."""
SLOTS = 32
"""The arrivals that a target takes in one turn of the loop: one for each thread of a warp."""

_TARGETS = tl.constexpr(TARGETS)
_SLOTS = tl.constexpr(SLOTS)
_LEAST_MASS = tl.constexpr(interface.LEAST_MASS)
_NEVER = tl.constexpr(interface.NEVER)


class FusedArrivals:
    """Implements ``Arrivals``."""

    def __init__(self, columns: Tensor, n_targets: int) -> None:
        self.n_targets = n_targets
        self.width = columns.shape[1]
        self.order, self.ends = transpose(columns, n_targets, torch)

    def push(self, band: Tensor, mass: Tensor, in_logs: bool = False) -> Tensor:
        """With ``in_logs``, both laws are given by their logs, and no mass is below ``LEAST_MASS``."""
        return self._launch(_push, band, mass, in_logs)

    def push_log(self, log_band: Tensor, log_mass: Tensor) -> Tensor:
        return self._launch(_push_log, log_band, log_mass)

    def _launch(self, kernel: Any, band: Tensor, mass: Tensor, *constants: bool) -> Tensor:
        law = mass.new_empty(self.n_targets)
        with torch.cuda.device_of(mass):
            kernel[(triton.cdiv(self.n_targets, TARGETS),)](
                self.order,
                self.ends,
                self.n_targets,
                self.width,
                band.contiguous(),
                mass.contiguous(),
                law,
                *constants,
            )
        return law


@triton.jit
def _lists(ends: tl.tensor, n_targets: tl.tensor) -> tl.tensor:
    """A program's targets, the slots of their first turn, and where their lists stop. Spares are empty."""
    target = tl.program_id(0) * _TARGETS + tl.arange(0, _TARGETS)
    first = tl.load(ends + tl.minimum(target, n_targets))
    stop = tl.load(ends + tl.minimum(target + 1, n_targets))
    return target, first[:, None] + tl.arange(0, _SLOTS)[None, :], stop[:, None]


@triton.jit
def _arriving(
    order: tl.tensor, width: tl.tensor, band: tl.tensor, mass: tl.tensor, slot: tl.tensor, stop: tl.tensor
) -> tl.tensor:
    """The band's entry in each slot, and the mass of its row. Both are 0 past the end of a list."""
    is_real = slot < stop
    place = tl.load(order + slot, mask=is_real, other=0)
    return tl.load(band + place, mask=is_real, other=0), tl.load(mass + place // width, mask=is_real, other=0)


_gathering = triton.jit(do_not_specialize=["n_targets", "width"], do_not_specialize_on_alignment=["mass"])


@_gathering
def _push(
    order: tl.tensor,
    ends: tl.tensor,
    n_targets: tl.tensor,
    width: tl.tensor,
    band: tl.tensor,
    mass: tl.tensor,
    law: tl.tensor,
    IN_LOGS: tl.constexpr,
) -> None:
    target, slot, stop = _lists(ends, n_targets)
    sums = tl.zeros((_TARGETS, _SLOTS), tl.float64)
    while tl.max(stop - slot) > 0:
        probability, source = _arriving(order, width, band, mass, slot, stop)
        if IN_LOGS:
            source = tl.exp(source)
        sums += probability * source
        slot += _SLOTS
    total = tl.sum(sums, 1)
    if IN_LOGS:
        total = tl.log(tl.maximum(total, _LEAST_MASS))
    tl.store(law + target, total, mask=target < n_targets)


@_gathering
def _push_log(
    order: tl.tensor,
    ends: tl.tensor,
    n_targets: tl.tensor,
    width: tl.tensor,
    band: tl.tensor,
    mass: tl.tensor,
    law: tl.tensor,
) -> None:
    """The band and both laws are logs. A sum begins as NEVER, and is kept over its largest term so far."""
    target, slot, stop = _lists(ends, n_targets)
    peak = tl.full((_TARGETS,), _NEVER, tl.float64)
    total = tl.full((_TARGETS,), 1, tl.float64)
    while tl.max(stop - slot) > 0:
        log_probability, log_source = _arriving(order, width, band, mass, slot, stop)
        joint = tl.where(slot < stop, log_probability + log_source, _NEVER)
        higher = tl.maximum(peak, tl.max(joint, 1))
        total = total * tl.exp(peak - higher) + tl.sum(tl.exp(joint - higher[:, None]), 1)
        peak = higher
        slot += _SLOTS
    tl.store(law + target, peak + tl.log(total), mask=target < n_targets)
