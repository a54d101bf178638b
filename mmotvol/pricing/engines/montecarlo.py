"""Monte Carlo on the fitted chain, with control variates whose means the chain knows exactly."""

import math

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model import draws
from mmotvol.model.chain import mixture, unit_prices
from mmotvol.model.model import Model
from mmotvol.model.sampling import Sampler
from mmotvol.pricing.engines.paths import Paths

GROUPS = 32
"""Independent groups of paths; the standard error is the scatter of their means."""
BATCH_VALUES = 1_000_000
CONTROL_DATES = 8
_CONTROL_STDS = np.array([-1.5, -0.75, 0.0, 0.6, 1.2])


class Controls:
    """Amounts with mean 0: the spot, its log and five options at a few dates, and a rolling hedge."""

    def __init__(self, model: Model, times: Floats) -> None:
        chain = model.chain_through(times)
        later = np.flatnonzero(times > 0)
        picks = np.linspace(len(later), 0, CONTROL_DATES, endpoint=False)
        self.columns = later[np.unique(np.ceil(picks).astype(int) - 1)]
        self.forwards = model.curves.forward(times)
        self.hedged = math.isinf(model.martingale_penalty)
        strikes = []
        means = []
        for t in times[self.columns]:
            atoms, weights, variance = mixture(chain, t)
            centre = weights @ atoms
            k = centre + _CONTROL_STDS * math.sqrt(weights @ (atoms - centre) ** 2 + variance)
            strikes.append(np.exp(k))
            means.append([*unit_prices(chain, t, k), weights @ np.exp(atoms), centre - variance / 2])
        self.strikes = np.array(strikes)
        self.means = np.array(means)

    def __call__(self, spots: Floats) -> Floats:
        levels = spots / self.forwards
        seen = levels[:, self.columns, None]
        options = np.maximum(np.where(self.strikes >= 1, 1, -1) * (seen - self.strikes), 0.0)
        static = (np.concatenate([options, seen, np.log(seen)], axis=2) - self.means).reshape(len(spots), -1)
        if not self.hedged:
            return static
        returns = levels[:, 0] - 1 + (levels[:, 1:] / levels[:, :-1] - 1).sum(1)
        return np.c_[static, returns, levels.mean(1) - 1]


def simulate(
    model: Model, paths: Paths, n_paths: int, random_state: object, sobol: bool
) -> tuple[float, float]:
    """The value and its standard error from ``n_paths``, a multiple of 2 * ``GROUPS``.

    Each group's controls are weighted by a regression on the other groups, which leaves it unbiased.
    """
    entropy = draws.entropy_of(random_state)
    size = n_paths // GROUPS
    batch = draws.BLOCK * max(min(BATCH_VALUES // len(paths.times), 16_384) // draws.BLOCK, 1)
    sampler = Sampler(model, paths.times, entropy, antithetic=True)
    controls = Controls(model, paths.times)
    moments = []
    for group in range(GROUPS):
        first = group * size
        total = np.zeros(())
        if sobol:
            first = 0
            sampler = Sampler(model, paths.times, entropy + group, antithetic=True, sobol=True)
        for begin in range(first, first + size, batch):
            spots = sampler.draw(begin, min(begin + batch, first + size))
            rows = np.c_[np.ones(len(spots)), controls(spots), paths.value(spots)]
            pairs = (rows[::2] + rows[1::2]) / 2
            total = total + pairs.T @ pairs
        moments.append(total)
    everything = np.sum(moments, axis=0)
    means = [_controlled(own, everything - own) for own in moments]
    return float(np.mean(means)), float(np.std(means, ddof=1) / math.sqrt(GROUPS))


def _controlled(own: Floats, others: Floats) -> float:
    """A group's mean, from the sums of products of (1, controls, value)."""
    covariance = others[1:, 1:] - np.outer(others[0, 1:], others[0, 1:]) / others[0, 0]
    # The floor gives no weight to a control that stays constant, such as an option that never paid.
    scale = np.sqrt(np.diag(others)[1:-1]) + 1e-9
    normal = covariance[:-1, :-1] / np.outer(scale, scale) + 1e-9 * np.eye(len(scale))
    weights = np.linalg.solve(normal, covariance[:-1, -1] / scale) / scale
    return float((own[0, -1] - own[0, 1:-1] @ weights) / own[0, 0])
