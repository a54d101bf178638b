"""The seam for rows with any targets and any number of conditions, which fused kernels solve whole."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels.interface import Array

LEAST_LOG_WEIGHT = -300.0
"""Against a row's largest: too small to show in a sum, yet products of two stay clear of slow denormals."""


class BalancedRows(NamedTuple):
    """n rows on the host, whose K ``conditions`` (n, K, entries) are to have a mean of zero.

    Row i reaches the targets ``columns[i]``, some perhaps twice, with the probabilities
    exp(``log_reference[i]``). A mean may miss by its ``softness`` (K) times its hedge. The solve is quickest
    if the conditions are orthonormal under the reference. One that is 0 throughout a row asks nothing there.
    The CPU takes up to three, on entries that fill whole SIMD vectors.
    """

    columns: Ints
    n_targets: int
    log_reference: Floats
    conditions: Floats
    softness: Floats | float = 0.0


class Conditions(NamedTuple):
    """n rows with K conditions each, on the device. K may be 0.

    Row i reaches the targets ``columns[i]`` with the probabilities exp(``log_reference[i]``), and ``moments``
    (n, K, entries) is B / ``temperature`` there. The other arrays are (n, K). ``span`` is a moment's range in
    its row. Its mean is held between ``lower`` and ``upper`` by a penalty, whose conjugate at a potential φ
    has the curvature ``variance`` * cosh(``steepness`` * φ), and no value or slope at zero.
    """

    columns: Array
    log_reference: Array
    moments: Array
    temperature: float
    span: Array
    lower: Array
    upper: Array
    variance: Array
    steepness: Array


class SolvedRows(Protocol):
    """The ``values`` and ``hedges`` of a ``Tilt``, and the ``potentials``: hedges times temperature."""

    values: Array
    hedges: Array
    potentials: Any

    @property
    def band(self) -> Array:
        """The transitions (n, entries), with 0 for those whose log is below ``LEAST_LOG_WEIGHT``."""

    @property
    def log_band(self) -> Array:
        """Their logs, however low."""

    @property
    def compliance(self) -> Array:
        """The curvature of each penalty's conjugate at its potential, (n, K)."""


class Arrivals(Protocol):
    """Sums over the transitions that arrive at each target, in an order that never changes."""

    def push(self, band: Array, mass: Array) -> Array:
        """Pᵀ mass."""

    def push_log(self, log_band: Array, log_mass: Array) -> Array:
        """log(Pᵀ exp(log_mass)), summed in logs. It is about ``NEVER`` where nothing arrives."""


@runtime_checkable
class FusingKernels(Protocol):
    """What a back end adds to ``Kernels`` if each pass over such rows is one launch."""

    def solve_rows(self, conditions: Conditions, values: Array, guess: Any = None) -> SolvedRows:
        """``Move.down``, from a ``guess`` of the potentials that is on the device or on the host."""

    def arrivals(self, columns: Array, n_targets: int) -> Arrivals:
        """Those of a band whose rows reach these ``columns`` (n, entries)."""
