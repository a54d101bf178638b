"""Monte Carlo on paths that follow the diffusion, with control variates whose means a chain knows."""

import copy
import functools
import math
from collections.abc import Callable

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.threads import parallel_map
from mmotvol.model.chain import prices_under
from mmotvol.model.fitted import FittedModel
from mmotvol.model.paths import draws
from mmotvol.model.paths.sampling import Sampler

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
        levels = (np.ascontiguousarray(spots.T[: len(self.escrows)]) - self.escrows) / self.risky_forwards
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
    """The indices of up to ``CONTROL_DATES`` of the times, evenly picked back from the last."""
    picks = np.linspace(len(times), 0, CONTROL_DATES, endpoint=False)
    return np.unique(np.ceil(picks).astype(int) - 1)


def simulate(
    model: FittedModel,
    times: Floats,
    amounts: Callable[[Floats], Floats],
    *,
    n_paths: int,
    random_state: object,
    sobol: bool,
    suits_threads: bool,
    make_sampler: Callable[..., Sampler] | None = None,
) -> Floats:
    """(GROUPS, rows): each group's mean of the ``amounts`` (rows, paths), given spots (paths, times).

    ``n_paths`` is a multiple of 2 * ``GROUPS``. Each group's controls are weighted by a regression on the
    other groups, which leaves it unbiased. A sampler other than the model's may add columns after the spots.
    """
    entropy = draws.entropy_of(random_state)
    group_size = n_paths // GROUPS
    make_sampler = make_sampler or functools.partial(model.sampler, is_fine=True)
    sampler = make_sampler(times, entropy, antithetic=True, sobol=sobol)
    controls = Controls(model, times)

    def of_group(group: int) -> Floats:
        own_sampler = copy.copy(sampler)
        first = group * group_size
        if sobol:  # Parts of one sequence are not independent, so each group scrambles its own.
            own_sampler.seed(entropy + group)
            first = 0
        return _moments(own_sampler, amounts, controls, begin=first, end=first + group_size)

    is_small = group_size <= MAX_BATCH_PATHS and group_size * len(times) <= THREAD_VALUES
    run = parallel_map if suits_threads and is_small else map
    moments = list(run(of_group, range(GROUPS)))
    total = np.sum(moments, axis=0)
    return np.array([_controlled_means(own, others=total - own) for own in moments])


def _moments(
    sampler: Sampler, amounts: Callable[[Floats], Floats], controls: Controls, begin: int, end: int
) -> Floats:
    """The sums of (1, controls) times (1, controls, amounts), over the antithetic pairs among some paths."""
    most_paths = min(BATCH_VALUES // sampler.n_times, MAX_BATCH_PATHS)
    batch = draws.BLOCK * max(most_paths // draws.BLOCK, 1)
    moments = np.zeros(())
    for first in range(begin, end, batch):
        spots = sampler.draw(first, min(first + batch, end))
        pairs = np.vstack([np.ones(len(spots) // 2), controls(spots)])
        moments = moments + np.hstack([pairs @ pairs.T, pairs @ _pair_means(amounts(spots)).T])
    return moments


def _controlled_means(own: Floats, others: Floats) -> Floats:
    """A group's mean amounts less their weighted controls, from its ``_moments`` and those of the others."""
    count = own[0, 0]
    control_sums, amount_sums = np.split(own[0, 1:], [len(own) - 1])
    return (amount_sums - control_sums @ _control_weights(others)) / count


def _control_weights(moments: Floats) -> Floats:
    """(controls, rows): the regression of the amounts on the controls."""
    covariance = moments[1:, 1:] - np.outer(moments[1:, 0], moments[0, 1:]) / moments[0, 0]
    among_controls, with_amounts = np.split(covariance, [len(covariance)], axis=1)
    scale = np.sqrt(np.diag(moments)[1:, None]) + SMALLEST_CONTROL_SCALE
    normal_matrix = among_controls / (scale * scale.T) + RIDGE * np.eye(len(scale))
    return np.linalg.solve(normal_matrix, with_amounts / scale) / scale
