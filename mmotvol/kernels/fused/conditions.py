"""The down pass of rows with K conditions in one launch: a program for each row, with its search inside.

Blocks are (conditions, entries), padded to powers of two. A spare entry has no weight, and a spare condition
asks that a moment of zero be zero. In the words of ``region_solver``:

    the problem is    (logits, moments, span, lower, upper, penalty),
    a point is        (log-sum-exp, cost, potentials, the moments' means, their covariance),
    a direction is    (residual, step).
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mmotvol.kernels import bounds, trust_region
from mmotvol.kernels.conditions import LEAST_LOG_WEIGHT, Conditions
from mmotvol.kernels.fused.penalty import advance, compliance, conjugate, slack
from mmotvol.kernels.fused.programs import itself, jitted, row_block, where

_LEAST_LOG_WEIGHT = tl.constexpr(LEAST_LOG_WEIGHT)
_FIRST_RADIUS = tl.constexpr(trust_region.FIRST_RADIUS)
_MAX_ITERATIONS = tl.constexpr(trust_region.MAX_ITERATIONS)
_RIDGE = tl.constexpr(trust_region.RIDGE)
_LEAST_CURVATURE = tl.constexpr(trust_region.LEAST_CURVATURE)

_admitted = jitted(bounds.admitted)
_bound_term = jitted(bounds.bound_term)
_bound_miss = jitted(bounds.bound_miss)
_is_free = jitted(bounds.is_free)
_stopped_at_corners = jitted(bounds.stopped_at_corners)


class FusedSolution:
    """Implements ``SolvedRows``, from the next time's values and a ``guess`` of the potentials."""

    band: Tensor
    log_band: Tensor
    compliance: Tensor

    def __init__(self, conditions: Conditions, later_values: Tensor, guess: Tensor) -> None:
        n_rows, n_conditions, width = conditions.moments.shape
        self.values = later_values.new_empty(n_rows)
        self.band, self.log_band = later_values.new_empty((2, n_rows, width))
        self.potentials, self.hedges, self.compliance = later_values.new_empty((3, n_rows, n_conditions))
        block, warps = row_block(n_conditions, width)
        with torch.cuda.device_of(later_values):
            _solve[(n_rows,)](
                *conditions,
                n_conditions,
                width,
                later_values.contiguous(),
                guess.contiguous(),
                self.values,
                self.band,
                self.log_band,
                self.potentials,
                self.hedges,
                self.compliance,
                *block,
                num_warps=warps,
                # A product fused into a sum rounds differently in each thread, and all must take one branch.
                enable_fp_fusion=False,
            )


@triton.jit
def _tilted(problem: tl.tensor, potentials: tl.tensor) -> tl.tensor:
    logits, moments, _, _, _, _ = problem
    return logits + tl.sum(potentials[:, None] * moments, 0)


@triton.jit
def _point(problem: tl.tensor, potentials: tl.tensor) -> tl.tensor:
    _, moments, _, lower, upper, penalty = problem
    tilted = _tilted(problem, potentials)
    peak = tl.max(tilted)
    weights = tl.exp(tl.maximum(tilted - peak, _LEAST_LOG_WEIGHT))
    total = tl.sum(weights)
    weights = (weights / total)[None, :]
    means = tl.sum(moments * weights, 1)
    centred = moments - means[:, None]

    # Column by column, since the products of all pairs at once would fill the registers.
    condition = tl.arange(0, moments.shape[0])
    covariance = tl.zeros((moments.shape[0], moments.shape[0]), tl.float64)
    for k in range(moments.shape[0]):
        weighted = weights * tl.sum(tl.where(condition[:, None] == k, centred, 0), 0)[None, :]
        covariance = tl.where(condition[None, :] == k, tl.sum(centred * weighted, 1)[:, None], covariance)
    cost = tl.sum(conjugate(penalty, potentials) - _bound_term(potentials, lower, upper))
    return peak + tl.log(total), cost, potentials, means, covariance


@triton.jit
def _eliminate(matrix: tl.tensor, right: tl.tensor) -> tl.tensor:
    """matrix⁻¹ right, by Gauss and Jordan. The matrix is positive definite, so no rows are swapped."""
    index = tl.arange(0, matrix.shape[0])
    for k in range(matrix.shape[0]):
        is_pivot = index == k
        column = tl.sum(tl.where(is_pivot[None, :], matrix, 0), 1)
        pivot = tl.sum(tl.where(is_pivot, column, 0))
        row = tl.sum(tl.where(is_pivot[:, None], matrix, 0), 0)[None, :] / pivot
        solved = tl.sum(tl.where(is_pivot, right, 0)) / pivot
        matrix = tl.where(is_pivot[:, None], row, matrix - column[:, None] * row)
        right = tl.where(is_pivot, solved, right - column * solved)
    return right


@triton.jit
def _newton(problem: tl.tensor, point: tl.tensor) -> tl.tensor:
    _, _, span, lower, upper, penalty = problem
    _, _, potentials, means, covariance = point
    residual = _bound_miss(potentials, means + slack(penalty, potentials), lower, upper)
    free = _is_free(potentials, residual, lower, upper)
    coupled = tl.where(free[:, None] & free[None, :], covariance, 0)
    diagonal = covariance * (1 + _RIDGE) + compliance(penalty, potentials)[:, None] + _LEAST_CURVATURE
    index = tl.arange(0, covariance.shape[0])
    step = -_eliminate(tl.where(index[:, None] == index[None, :], diagonal, coupled), residual)
    return tl.sum(tl.abs(step) * span), tl.sum(residual * step), (residual, step)


@triton.jit
def _attempt(problem: tl.tensor, point: tl.tensor, direction: tl.tensor, share: tl.tensor) -> tl.tensor:
    _, _, _, lower, upper, penalty = problem
    _, _, potentials, _, _ = point
    residual, step = direction
    trial = _stopped_at_corners(
        potentials, advance(penalty, potentials, share * step), residual, lower, upper
    )
    return _point(problem, trial), tl.sum(residual * (trial - potentials))


@triton.jit
def _choose(accepted: tl.tensor, trial: tl.tensor, point: tl.tensor) -> tl.tensor:
    return (
        tl.where(accepted, trial[0], point[0]),
        tl.where(accepted, trial[1], point[1]),
        tl.where(accepted, trial[2], point[2]),
        tl.where(accepted, trial[3], point[3]),
        tl.where(accepted, trial[4], point[4]),
    )


_search = jitted(trust_region.region_solver(_newton, _attempt, _choose, itself, where))


@triton.jit(
    do_not_specialize=["n_conditions", "width"],
    do_not_specialize_on_alignment=[
        "lower",
        "upper",
        "variance",
        "steepness",
        "values",
        "guess",
        "log_band",
        "hedges",
        "compliances",
    ],
)
def _solve(
    columns: tl.tensor,
    log_reference: tl.tensor,
    moments: tl.tensor,
    temperature: tl.float64,
    span: tl.tensor,
    lower: tl.tensor,
    upper: tl.tensor,
    variance: tl.tensor,
    steepness: tl.tensor,
    n_conditions: tl.tensor,
    width: tl.tensor,
    values: tl.tensor,
    guess: tl.tensor,
    earlier: tl.tensor,
    band: tl.tensor,
    log_band: tl.tensor,
    potentials: tl.tensor,
    hedges: tl.tensor,
    compliances: tl.tensor,
    CONDITIONS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """The fields of ``Conditions`` come first."""
    i = tl.program_id(0).to(tl.int64)
    place = tl.arange(0, WIDTH)
    entry = i * width + place
    is_entry = place < width
    condition = i * n_conditions + tl.arange(0, CONDITIONS)
    is_condition = tl.arange(0, CONDITIONS) < n_conditions

    later = tl.load(values + tl.load(columns + entry, mask=is_entry, other=0))
    logits = tl.load(log_reference + entry, mask=is_entry, other=float("-inf")) + later / temperature
    in_block = is_condition[:, None] & is_entry[None, :]
    row_moments = tl.load(moments + condition[:, None] * width + place[None, :], mask=in_block, other=0)
    row_span = tl.load(span + condition, mask=is_condition, other=0)
    least = tl.load(lower + condition, mask=is_condition, other=0)
    most = tl.load(upper + condition, mask=is_condition, other=0)
    penalty = (
        tl.load(variance + condition, mask=is_condition, other=1),
        tl.load(steepness + condition, mask=is_condition, other=0),
    )
    problem = (logits, row_moments, row_span, least, most, penalty)

    start = _admitted(tl.load(guess + condition, mask=is_condition, other=0), least, most)
    radius = tl.full((), _FIRST_RADIUS, tl.float64)
    log_sum, cost, solved, _, _ = _search(problem, _point(problem, start), radius, _MAX_ITERATIONS)

    log_weights = _tilted(problem, solved) - log_sum
    tl.store(earlier + i, temperature * (log_sum + cost))
    tl.store(band + entry, tl.where(log_weights > _LEAST_LOG_WEIGHT, tl.exp(log_weights), 0), mask=is_entry)
    tl.store(log_band + entry, log_weights, mask=is_entry)
    tl.store(potentials + condition, solved, mask=is_condition)
    tl.store(hedges + condition, solved / temperature, mask=is_condition)
    tl.store(compliances + condition, compliance(penalty, solved), mask=is_condition)
