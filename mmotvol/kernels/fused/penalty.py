"""The penalty of ``Conditions``, inside a kernel. It is a pair of the variance and the steepness.

Without steepness this is exactly the transport's ``QuadraticPenalty``, and with it its ``RobustPenalty``.
"""

import triton
import triton.language as tl

SMALL = tl.constexpr(0.03)
"""Below this, four terms of the series of sinh are exact. Above it, exp and log lose under two digits."""


@triton.jit
def _sinh_ratio(x: tl.tensor) -> tl.tensor:
    """sinh(x) / x. Triton's own sinh does not run in its interpreter."""
    size = tl.maximum(tl.abs(x), SMALL)
    series = 1 + x * x / 6 * (1 + x * x / 20 * (1 + x * x / 42))
    return tl.where(tl.abs(x) < SMALL, series, (tl.exp(size) - tl.exp(-size)) / (2 * size))


@triton.jit
def _cosh(x: tl.tensor) -> tl.tensor:
    return (tl.exp(x) + tl.exp(-x)) / 2


@triton.jit
def conjugate(penalty: tl.tensor, potentials: tl.tensor) -> tl.tensor:
    """The penalty's conjugate."""
    variance, steepness = penalty
    stretched = potentials * _sinh_ratio(steepness * potentials / 2)
    return variance * stretched * stretched / 2


@triton.jit
def slack(penalty: tl.tensor, potentials: tl.tensor) -> tl.tensor:
    """Its first derivative."""
    variance, steepness = penalty
    return variance * potentials * _sinh_ratio(steepness * potentials)


@triton.jit
def compliance(penalty: tl.tensor, potentials: tl.tensor) -> tl.tensor:
    """Its second derivative."""
    variance, steepness = penalty
    return variance * _cosh(steepness * potentials)


@triton.jit
def advance(penalty: tl.tensor, potentials: tl.tensor, step: tl.tensor) -> tl.tensor:
    """Take a long step linearly in the slack, if that ends nearer zero than it does in the potential."""
    _, steepness = penalty
    scaled = steepness * potentials
    change = steepness * step
    sinh = scaled * _sinh_ratio(scaled) + _cosh(scaled) * change
    size = tl.log(tl.abs(sinh) + tl.sqrt(sinh * sinh + 1))
    by_slack = (tl.abs(change) > SMALL) & (size < tl.abs(scaled + change))
    return tl.where(
        by_slack, tl.where(sinh < 0, -size, size) / tl.where(by_slack, steepness, 1), potentials + step
    )
