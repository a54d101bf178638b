"""What one expiry's prices, quoted without a spread, reveal about their own errors."""

import numpy as np
from scipy.optimize import nnls

from mmotvol._base.typing import Floats
from mmotvol.market.black import unit_vega

DENSITY_FLOOR = 0.08
"""The share of a Black density that is left where a negative butterfly is mended."""
SHARED_MISS = 30.0
"""Basis points of vol. A smaller contradiction is shared among its quotes; a larger one has a culprit."""
MAX_MENDED = 400


class Smile:
    """Three or more unit prices at rising strikes, with their Black standard deviations."""

    def __init__(self, log_moneyness: Floats, prices: Floats, stds: Floats) -> None:
        self.k = log_moneyness
        self.prices = prices
        self.stds = stds
        self.strikes = np.exp(log_moneyness)
        gaps = np.diff(self.strikes)
        widths = (gaps[1:] + gaps[:-1]) / 2
        kink = np.diff(np.diff(np.minimum(self.strikes, 1.0)) / gaps)
        self.butterflies = np.diff(np.diff(prices) / gaps) - kink
        self.usual = (unit_vega(log_moneyness, stds) / (stds * self.strikes**2))[1:-1] * widths

    def is_noisy(self) -> bool:
        """Whether many butterflies fall far below those beside them."""
        if len(self.k) < 20:
            return False
        shape = self.butterflies / np.maximum(self.usual, 1e-300)
        dips = shape[1:-1] < 0.2 * np.maximum(shape[2:] + shape[:-2], 0)
        return bool(np.count_nonzero(dips) >= max(5, 0.15 * len(dips)))

    def scatter(self) -> Floats:
        """A robust, local estimate of the noise in each standard deviation, from third differences."""
        windows = np.arange(len(self.k) - 3)[:, None] + np.arange(4)
        gaps = self.k[windows][:, :, None] - self.k[windows][:, None, :]
        third = 1 / (gaps + np.eye(4)).prod(2)
        jumps = np.abs((third * self.stds[windows]).sum(1)) / np.linalg.norm(third, axis=1)
        near = np.clip(np.arange(len(self.k))[:, None] + np.arange(-7, 5), 0, len(jumps) - 1)
        # Twice the standard deviation, whose estimate is 1.5 times the median.
        return 3 * np.maximum(np.median(jumps[near], axis=1), np.median(jumps) / 2)

    def nearest_convex(self, basis_point: Floats) -> Floats:
        """The prices, moved as little as it takes to make every negative butterfly positive."""
        negative = self.butterflies < -1e-12
        if not negative.any() or len(self.k) > MAX_MENDED:
            return self.prices
        matrix = np.diff(np.diff(np.diag(basis_point), axis=0) / np.diff(self.strikes)[:, None], axis=0)
        floor = DENSITY_FLOOR * self.usual
        needed = np.where(negative, floor, np.minimum(floor, self.butterflies)) - self.butterflies
        norms = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
        matrix = matrix / norms[:, None]
        needed = needed / norms
        freedom = np.ones(len(self.k))
        shared = np.abs(_least_distance(matrix, needed)).max() < SHARED_MISS
        for _ in range(6 if shared else 25):
            moves = freedom * _least_distance(matrix * freedom, needed)
            size = np.abs(moves) / max(np.abs(moves).max(), 1e-300)
            # Reweighting tends to the fourth-power norm when the miss is shared, else to the absolute one.
            freedom = np.sqrt(freedom / np.maximum(size, 0.4)) if shared else np.sqrt(size + 1e-5)
        return np.maximum(self.prices + moves * basis_point, self.prices / 100)


def _least_distance(matrix: Floats, needed: Floats) -> Floats:
    """The shortest x with matrix @ x >= needed, by Lawson and Hanson's reduction to NNLS."""
    size = max(needed.max(), 1e-300)
    system = np.vstack([matrix.T, np.maximum(needed / size, -1e6)])
    unit = np.r_[np.zeros(matrix.shape[1]), 1.0]
    residual = system @ nnls(system, unit, maxiter=100 * len(needed))[0] - unit
    return size * residual[:-1] / max(-residual[-1], 1e-300)
