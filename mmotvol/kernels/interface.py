"""What a back end is given, and what it must be able to do."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from mmotvol._base.typing import Floats, Ints

Array = Any
"""A float64 array on the back end's device. Solvers use only operators, slices and ``@`` on it."""

LEAST_MASS = 1e-300
"""Keeps the log of a law finite at a node whose mass underflows."""


@dataclass(frozen=True)
class Step:
    """One step of the reference chain, from n ``source`` nodes to n' ``target`` nodes.

    Row i reaches the ``width`` targets j = start[i], start[i] + 1, ..., all of which exist, with

        log p(i, j) = -((coordinate[j] - centre[i]) / kernel_std[i])**2 / 2 + log_weight[j]
                      + reference_hedge[i] * r(i, j) - log_norm[i],
        r(i, j) = exp(target[j] - source[i]) - 1.

    The kernel is this formula and is never stored. Rows sum to one.
    """

    duration: float
    source: Floats
    target: Floats
    start: Ints
    width: int
    coordinate: Floats
    log_weight: Floats
    centre: Floats
    kernel_std: Floats
    reference_hedge: Floats
    log_norm: Floats


class Transition(NamedTuple):
    """A step's kernel times exp(log_values[j] + hedge[i] * r(i, j) - log_sum[i]); rows sum to one.

    ``hedge`` is the paper's φ_m over the duration. ``state`` belongs to the back end.
    """

    log_sum: Array
    hedge: Array
    state: Any


class MomentKernel(Protocol):
    """A step's kernel times exp(log_values[j] + tilts[i] · B(i, j)), for any K moments B.

    The band stays on the device. ``tilts`` (n, K) and what is summed along rows are numpy arrays.
    """

    def statistics(self, log_values: Array, tilts: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's log-sum (n), and the mean (n, K) and covariance (n, K, K) of B once normalised."""

    def push_log(self, log_values: Array, tilts: Floats, log_mass: Array) -> Array:
        """log Σ_i exp(log_mass[i]) kernel(i, j), the kernel not being normalised: (n) to (n')."""

    def probabilities(self, log_values: Array, tilts: Floats) -> Floats:
        """The normalised band (n, width)."""


BRANCHES = 3
WINDOW = 16
"""Of a ``BranchedStep``: the moves of its factor, and the targets of each, which fill two SIMD vectors."""


@dataclass(frozen=True)
class BranchedStep:
    """One step of a reference chain in (x, factor), from n ``source`` states to n' ``target`` states.

    Both hold the x of their states. Row i first takes a branch b with the probability ``shares[i, b]``, which
    no tilt changes. It then reaches the ``WINDOW`` targets j from start[i, b] on, with the weights

        exp(-((coordinate[j] - centre[i, b]) / kernel_std[i, b])**2 / 2).

    Its entropy is weighed by ``temperature[i]``, where a ``Step`` has its duration.
    """

    source: Floats
    target: Floats
    coordinate: Floats
    start: Ints
    shares: Floats
    centre: Floats
    kernel_std: Floats
    temperature: Floats


class BranchedBand(Protocol):
    """A ``BranchedStep`` on the device, which keeps the transitions of its last tilt."""

    def tilt(self, values: Array) -> Array:
        """From V' (n') to V = min over φ of τ Σ_b share_b log Σ_j weight_j exp[(V'_j + φ r_j) / τ], (n).

        Each branch's terms, normalised and times its share, become the transitions: those of a martingale.
        """

    def push(self, mass: Array) -> Array:
        """Pᵀ mass: (n) to (n')."""

    def probabilities(self) -> Floats:
        """The transitions (n, ``BRANCHES`` * ``WINDOW``) as a numpy array."""


class Kernels(Protocol):
    """The seam between the solvers and the hardware."""

    def asarray(self, values: Floats) -> Array:
        """Copy to the device."""

    def to_numpy(self, values: Array) -> Floats:
        """Copy from the device."""

    def zeros(self, *shape: int) -> Array:
        """Zeros on the device."""

    def load(self, step: Step) -> Any:
        """The device's copy of a step, called a band below."""

    def load_moments(self, step: Step, moments: Floats) -> MomentKernel:
        """The device's copy of a step together with B on its band, (n, K, width)."""

    def load_branched(self, step: BranchedStep) -> BranchedBand:
        """The device's copy of a step in two factors."""

    def tilt(self, band: Any, log_values: Array, softness: float) -> Transition:
        """Tilt by ``log_values`` (n'), with the hedge that solves E[r] + softness * hedge = 0 in each row.

        ``softness`` is h² / (2 c) for the martingale penalty c, so 0 asks for an exact martingale.
        """

    def push(self, transition: Transition, mass: Array) -> Array:
        """Pᵀ mass: (n) to (n')."""

    def push_log(self, transition: Transition, log_mass: Array) -> Array:
        """log(Pᵀ exp(log_mass)) for a law of total mass one, floored at log(``LEAST_MASS``)."""

    def pull(self, transition: Transition, values: Array) -> Array:
        """P values: (n') to (n)."""

    def regress(self, transition: Transition, values: Array, softness: float) -> tuple[Array, Array]:
        """P values, and Cov_i(values, r) / √(Var_i r + softness) for each row i: (n', m) to two (n, m).

        The square of the second is the variance that a hedge takes out of each of the m payoffs.
        """

    def push_covariance(self, transition: Transition, cov: Array, mass: Array, softness: float) -> Array:
        """Pᵀ cov P + Σ_i mass[i] (diag(P_i) - P_i P_iᵀ - d_i d_iᵀ / (Var_i r + softness)).

        Here d_i = P_i ∘ (r_i - E_i r), and ``cov`` (n, n) is symmetric and may be overwritten.
        """

    def probabilities(self, transition: Transition) -> Floats:
        """The band (n, width) as a numpy array."""

    def cholesky(self, matrix: Array, diagonal: Array) -> Array | None:
        """Lower factor of matrix + diag(diagonal), or None if that is not positive definite."""

    def solve_lower(self, factor: Array, right: Array, transpose: bool = False) -> Array:
        """factor⁻¹ right, or factor⁻ᵀ right; ``right`` is a vector or a matrix."""
