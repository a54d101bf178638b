"""Cholesky's factor of a covariance, which rounding may have left short of definite."""

from mmotvol.kernels import Array, Kernels

DAMPINGS = tuple(10.0**power for power in range(-13, 14, 2))
"""Shares of its diagonal to add to a matrix in turn, from what covers rounding to what swamps the rest."""


def damped_cholesky(kernels: Kernels, matrix: Array, diagonal: Array) -> Array:
    """The lower factor of matrix + diag(diagonal), with the least damping that gives it one."""
    scale = abs(matrix.diagonal()) + 1e-300
    for damping in DAMPINGS:
        factor = kernels.cholesky(matrix, diagonal + damping * scale)
        if factor is not None:
            return factor
    raise FloatingPointError("The Hessian of the prices is not finite.")
