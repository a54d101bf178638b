"""What one expiry's prices, quoted without a spread, reveal about their own errors."""

import numpy as np
from scipy.optimize import nnls

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.black import unit_vega

MIN_NOISY_STRIKES = 20
"""With fewer, scatter cannot be told from the smile's shape, and the quotes are taken at their word."""
DIP_DEPTH = 0.2
"""A butterfly below this share of its two neighbours' sum is a dip. A smooth density gives about 0.5."""
MIN_DIPS = 5
"""A noisy smile has at least so many dips, which is more than one or two bad quotes make."""
MIN_DIP_SHARE = 0.15
"""At least this share of its butterflies are dips, since a long smile may have more bad quotes."""

SCATTER_WINDOW = np.arange(-7, 5)
"""The twelve third differences around a strike. One bad quote spoils four, which leaves the median sound."""
SCATTER_PER_MEDIAN = 3
"""Two standard deviations, which hold 95% of normal errors. One is about 1.5 times their median size."""
MIN_SCATTER_SHARE = 0.5
"""Of the whole smile's median, so that a stretch which is calm by chance is not held too closely."""

NEGATIVE_BUTTERFLY = -1e-12
"""A butterfly between this and 0 is rounding, and is left alone."""
MAX_MENDED = 400
"""Strikes. Mending solves dense systems, whose cost grows as their cube, so a longer smile is left alone."""
DENSITY_FLOOR = 0.08
"""The share of a Black density that a mended butterfly gets. At 0 the local vol would be infinite there."""
SHARED_MISS = 30.0
"""Basis points of vol. A smaller contradiction is shared among its quotes; a larger one has a culprit."""
SHARING_ROUNDS = 6
"""Of the reweighting that shares a contradiction. The moves even out in a few."""
BLAMING_ROUNDS = 25
"""Of the reweighting that seeks a culprit. The innocent quotes' moves shrink only geometrically."""
MIN_SHARED_SIZE = 0.4
"""A smaller move, as a share of the largest, counts as this, or quotes that are not involved would drift."""
MIN_BLAMED_SIZE = 1e-5
"""Added to each such share, so that no quote is frozen and the next round stays feasible."""
MAX_PRICE_CUT = 100
"""Mending divides a price by at most this. The fit takes logs, so prices must stay positive."""
MAX_SLACK = 1e6
"""In units of the worst violation. A butterfly with more to spare never binds, and would cost digits."""
NNLS_ITERATIONS = 100
"""For each butterfly. It is far above SciPy's default of 3, since running out raises an error."""


class Smile:
    """Three or more unit prices at rising strikes, with their Black standard deviations.

    ``butterflies`` are the changes of the call price's slope at the inner strikes, and ``black_butterflies``
    what those would be if the smile were flat at each strike's own vol.
    """

    def __init__(self, log_moneyness: Floats, prices: Floats, stds: Floats) -> None:
        self.k = log_moneyness
        self.prices = prices
        self.stds = stds
        self.strikes = np.exp(log_moneyness)
        gaps = np.diff(self.strikes)
        widths = (gaps[1:] + gaps[:-1]) / 2
        # Out-of-the-money prices have a kink at the money, which is not part of the density.
        kink = np.diff(np.diff(np.minimum(self.strikes, 1.0)) / gaps)
        self.butterflies = np.diff(np.diff(prices) / gaps) - kink
        black_density = unit_vega(log_moneyness, stds) / (stds * self.strikes**2)
        self.black_butterflies = black_density[1:-1] * widths

    def is_noisy(self) -> bool:
        """Whether many butterflies fall far below those beside them."""
        if len(self.k) < MIN_NOISY_STRIKES:
            return False
        relative = self.butterflies / np.maximum(self.black_butterflies, 1e-300)
        neighbours = np.maximum(relative[2:] + relative[:-2], 0)
        dips = relative[1:-1] < DIP_DEPTH * neighbours
        return bool(np.count_nonzero(dips) >= max(MIN_DIPS, MIN_DIP_SHARE * len(dips)))

    def scatter(self) -> Floats:
        """A robust, local estimate of how far each standard deviation may be off, from third differences."""
        windows = np.arange(len(self.k) - 3)[:, None] + np.arange(4)
        k = self.k[windows]
        distances = k[:, :, None] - k[:, None, :]
        # A third divided difference cancels any parabola. Over its weights' norm, it is the size of an error.
        weights = 1 / (distances + np.eye(4)).prod(2)
        errors = np.abs((weights * self.stds[windows]).sum(1)) / np.linalg.norm(weights, axis=1)
        nearby = np.clip(np.arange(len(self.k))[:, None] + SCATTER_WINDOW, 0, len(errors) - 1)
        local_median = np.median(errors[nearby], axis=1)
        return SCATTER_PER_MEDIAN * np.maximum(local_median, MIN_SCATTER_SHARE * np.median(errors))

    def nearest_convex(self, basis_point: Floats) -> Floats:
        """The prices, moved as little as it takes to make every negative butterfly positive.

        ``basis_point`` is what a basis point of vol adds to each price, and the unit of the moves.
        """
        negative = self.butterflies < NEGATIVE_BUTTERFLY
        if not negative.any() or len(self.k) > MAX_MENDED:
            return self.prices
        matrix, needed = self._convexity_conditions(negative, basis_point)
        is_shared = np.abs(_least_distance(matrix, needed)).max() < SHARED_MISS
        moves = _shared_moves(matrix, needed) if is_shared else _fewest_moves(matrix, needed)
        return np.maximum(self.prices + moves * basis_point, self.prices / MAX_PRICE_CUT)

    def _convexity_conditions(self, negative: Bools, basis_point: Floats) -> tuple[Floats, Floats]:
        """``matrix @ moves >= needed``, with a row of unit length for each butterfly."""
        slopes = np.diff(np.diag(basis_point), axis=0) / np.diff(self.strikes)[:, None]
        matrix = np.diff(slopes, axis=0)
        floor = DENSITY_FLOOR * self.black_butterflies
        least = np.where(negative, floor, np.minimum(floor, self.butterflies))
        needed = least - self.butterflies
        norms = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
        return matrix / norms[:, None], needed / norms


def _shared_moves(matrix: Floats, needed: Floats) -> Floats:
    """Moves of like size: the reweighting tends to the least fourth-power norm."""
    freedom = np.ones(matrix.shape[1])
    for _ in range(SHARING_ROUNDS):
        moves = freedom * _least_distance(matrix * freedom, needed)
        freedom = np.sqrt(freedom / np.maximum(_relative_sizes(moves), MIN_SHARED_SIZE))
    return moves


def _fewest_moves(matrix: Floats, needed: Floats) -> Floats:
    """Moves of few quotes: the reweighting tends to the least sum of absolute values."""
    freedom = np.ones(matrix.shape[1])
    for _ in range(BLAMING_ROUNDS):
        moves = freedom * _least_distance(matrix * freedom, needed)
        freedom = np.sqrt(_relative_sizes(moves) + MIN_BLAMED_SIZE)
    return moves


def _relative_sizes(moves: Floats) -> Floats:
    return np.abs(moves) / max(np.abs(moves).max(), 1e-300)


def _least_distance(matrix: Floats, needed: Floats) -> Floats:
    """The shortest x with matrix @ x >= needed, by Lawson and Hanson's reduction to NNLS."""
    size = max(needed.max(), 1e-300)
    system = np.vstack([matrix.T, np.maximum(needed / size, -MAX_SLACK)])
    unit = np.r_[np.zeros(matrix.shape[1]), 1.0]
    solution, _ = nnls(system, unit, maxiter=NNLS_ITERATIONS * len(needed))
    residual = system @ solution - unit
    return size * residual[:-1] / max(-residual[-1], 1e-300)
