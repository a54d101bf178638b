"""Monte Carlo on paths that follow the diffusion, with control variates whose means a chain knows."""

import copy
import math

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.threads import parallel_map
from mmotvol.model.chain import prices_under
from mmotvol.model.fitted import FittedModel
from mmotvol.model.paths import draws
from mmotvol.model.paths.sampling import Sampler
from mmotvol.pricing.engines.paths import Paths

GROUPS = 32
"""The scatter of their means gives the standard error to about 13%; more would thin the Sobol points."""
BATCH_VALUES = 1_000_000
"""The most spots in a batch, which then take 8 MB."""
MAX_BATCH_PATHS = 16_384
"""The most paths in a batch. Their controls, some sixty numbers each, then take 8 MB too."""
THREAD_VALUES = 250_000
"""Groups of up to so many spots run side by side. Larger ones share only their draws, to spare memory."""
CONTROL_DATES = 8
"""More controls remove more noise, but the regression costs the square of their count."""
CONTROL_STRIKE_STDS = np.array([-1.5, -0.75, 0.0, 0.6, 1.2])
"""In standard deviations from the mean. They reach further down, as a skewed law does."""
SMALLEST_CONTROL_SCALE = 1e-9
"""Gives no weight to a control that stays constant, such as an option that never paid."""
RIDGE = 1e-9
"""Keeps the regression solvable where controls repeat one another, and is too small to shrink the rest."""


class Controls:
    """Amounts with mean 0: the spot, its log and some options at a few dates, and a rolling hedge."""

    def __init__(self, model: FittedModel, times: Floats) -> None:
        self.columns = _control_columns(times)
        self.risky_forwards = model.curves.risky_forward(times)[:, None]
        self.escrows = model.curves.escrow(times)[:, None]
        self.is_martingale = model.is_martingale
        strikes = []
        means = []
        for t in times[self.columns]:
            law = model.fine_law(times, t)
            atoms, weights, smoothing_variance = law
            centre = weights @ atoms
            std = math.sqrt(weights @ (atoms - centre) ** 2 + smoothing_variance)
            k = centre + CONTROL_STRIKE_STDS * std
            mean_level = weights @ np.exp(atoms)
            mean_log_level = centre - smoothing_variance / 2
            strikes.append(np.exp(k))
            means.append([*prices_under(law, k), mean_level, mean_log_level])
        self.strikes = np.array(strikes)
        self.means = np.array(means)

    def __call__(self, spots: Floats) -> Floats:
        """From spots (paths, times) to each antithetic pair's mean controls (controls, pairs)."""
        levels = (np.ascontiguousarray(spots.T) - self.escrows) / self.risky_forwards
        observed = levels[self.columns]
        amounts = np.empty((*self.means.shape, len(spots) // 2))
        for at_date, strikes, out in zip(observed, self.strikes, amounts, strict=True):
            sides = np.where(strikes >= 1, 1.0, -1.0)[:, None]
            out[:-2] = _pair_means(np.maximum(sides * (at_date - strikes[:, None]), 0.0))
        amounts[:, -2] = _pair_means(observed)
        amounts[:, -1] = _pair_means(np.log(observed))
        amounts -= self.means[:, :, None]
        static = amounts.reshape(self.means.size, -1)
        if not self.is_martingale:
            return static
        later_returns = levels[1:] / levels[:-1] - 1
        rolling_hedge = levels[0] - 1 + later_returns.sum(0)
        average = levels.mean(0) - 1
        return np.vstack([static, _pair_means(rolling_hedge), _pair_means(average)])


def _pair_means(by_path: Floats) -> Floats:
    return (by_path[..., ::2] + by_path[..., 1::2]) / 2


def _control_columns(times: Floats) -> Ints:
    """The indices of up to ``CONTROL_DATES`` times after today, evenly picked back from the last."""
    later = np.flatnonzero(times > 0)
    picks = np.linspace(len(later), 0, CONTROL_DATES, endpoint=False)
    return later[np.unique(np.ceil(picks).astype(int) - 1)]


def simulate(
    model: FittedModel, paths: Paths, *, n_paths: int, random_state: object, sobol: bool, suits_threads: bool
) -> tuple[float, float]:
    """The value and its standard error from ``n_paths``, a multiple of 2 * ``GROUPS``.

    Each group's controls are weighted by a regression on the other groups, which leaves it unbiased.
    """
    entropy = draws.entropy_of(random_state)
    group_size = n_paths // GROUPS
    sampler = model.sampler(paths.times, entropy, antithetic=True, sobol=sobol, is_fine=True)
    controls = Controls(model, paths.times)

    def of_group(group: int) -> Floats:
        own_sampler = copy.copy(sampler)
        first = group * group_size
        if sobol:  # Parts of one sequence are not independent, so each group scrambles its own.
            own_sampler.seed(entropy + group)
            first = 0
        return _moments(own_sampler, paths, controls, begin=first, end=first + group_size)

    is_small = group_size <= MAX_BATCH_PATHS and group_size * len(paths.times) <= THREAD_VALUES
    run = parallel_map if suits_threads and is_small else map
    moments = list(run(of_group, range(GROUPS)))
    total = np.sum(moments, axis=0)
    means = [_controlled_mean(own, others=total - own) for own in moments]
    std_error = np.std(means, ddof=1) / math.sqrt(GROUPS)
    return float(np.mean(means)), float(std_error)


def _moments(sampler: Sampler, paths: Paths, controls: Controls, begin: int, end: int) -> Floats:
    """The sums of products of (1, controls, value), over the antithetic pairs among some paths."""
    most_paths = min(BATCH_VALUES // len(paths.times), MAX_BATCH_PATHS)
    batch = draws.BLOCK * max(most_paths // draws.BLOCK, 1)
    moments = np.zeros(())
    for first in range(begin, end, batch):
        spots = sampler.draw(first, min(first + batch, end))
        pairs = np.vstack([np.ones(len(spots) // 2), controls(spots), _pair_means(paths.value(spots))])
        moments = moments + pairs @ pairs.T
    return moments


def _controlled_mean(own: Floats, others: Floats) -> float:
    """A group's mean value less its weighted controls, from its ``_moments`` and those of the others."""
    count, *_, value_sum = own[0]
    control_sums = own[0, 1:-1]
    return float((value_sum - control_sums @ _control_weights(others)) / count)


def _control_weights(moments: Floats) -> Floats:
    """The regression of the value on the controls."""
    count = moments[0, 0]
    sums = moments[0, 1:]
    covariance = moments[1:, 1:] - np.outer(sums, sums) / count
    among_controls = covariance[:-1, :-1]
    with_value = covariance[:-1, -1]
    scale = np.sqrt(np.diag(moments)[1:-1]) + SMALLEST_CONTROL_SCALE
    normal_matrix = among_controls / np.outer(scale, scale) + RIDGE * np.eye(len(scale))
    return np.linalg.solve(normal_matrix, with_value / scale) / scale
