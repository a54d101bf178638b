"""Newton's method in a trust region, written once for NumPy, Numba and Triton.

A step's *reach* is the most that it can change one log-probability against another. The region bounds the
reach, so it does not depend on the units of the multipliers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mmotvol.kernels.hedge import HUGE

MAX_ITERATIONS = 200
"""Generous, since a row that cannot meet its moment takes tens of steps to grow its huge multiplier."""
FIRST_RADIUS = 100.0
"""A judgement. A reach counts a band's far edges, so a radius near 1 would cut good Newton steps short."""
RADIUS_FACTOR = 4
"""The radius grows by this after a good step that it cut, and shrinks by it after a bad one, as is usual."""
LEAST_RADIUS = 1e-9
"""A problem that refuses even steps this short is lost in rounding, and is left where it is."""
SUFFICIENT_DECREASE = 0.1
"""Armijo's share of the fall that the gradient promises. A full step on a quadratic gains half, so passes."""
SOLVED_REACH = 1e-11
"""A step this short is not taken: it moves probabilities by a thousandth of the default ``tol`` at most."""
TRUSTED_REACH = 1e-5
"""A step this short is taken untested and is the last, since Newton leaves an error of about its square."""
ROUNDING = 1e-14
"""The objective's relative error, some fifty roundings. With none allowed, good last steps would fail."""
NEGLIGIBLE_GAIN = 1e-3
"""A step that promises under this share of the rounding is the last: no later one could show a gain."""
RIDGE = 1e-12
"""The share added to the Hessian's diagonal: above rounding, so that dependent payoffs can be solved for."""
LEAST_CURVATURE = 1e-100
"""Also added to the diagonal, to keep a step finite where a hard condition has no variance left."""


def region_solver(
    newton: Callable[..., Any],
    attempt: Callable[..., Any],
    choose: Callable[..., Any],
    any_true: Callable[..., Any],
    where: Callable[..., Any],
) -> Any:
    """The search, for one problem or for arrays with one entry a problem, given ``any_true`` and ``where``.

    A *point* is a tuple of the log-sum-exp, the conjugates' sum, and whatever else these three need:

    - ``newton(problem, point)`` returns the reach of Newton's step, the slope along it, and the direction.
    - ``attempt(problem, point, direction, share)`` returns the point after that share of the step, and the
      change that the gradient promises there.
    - ``choose(accepted, trial, point)`` returns the first point where ``accepted``, and else the second.

    The loop does without ``break``, so that Triton can compile it.
    """

    def search(problem: Any, point: Any, radius: Any, max_iter: Any) -> Any:
        """The best point, from a first ``point`` and ``radius``."""
        active = radius > 0
        iteration = 0
        while any_true(active) & (iteration < max_iter):
            iteration += 1
            reach, slope, direction = newton(problem, point)
            active = active & (reach > SOLVED_REACH)
            if any_true(active):
                rounding = ROUNDING * (1 + np.abs(point[0]) + np.abs(point[1]))
                is_trusted = reach < TRUSTED_REACH
                is_last = is_trusted | (np.abs(slope) < NEGLIGIBLE_GAIN * rounding)

                share = where(active, radius / np.maximum(reach, radius), 0.0)
                trial, promised = attempt(problem, point, direction, share)
                change = (trial[0] - point[0]) + (trial[1] - point[1])
                descends = change <= SUFFICIENT_DECREASE * np.minimum(promised, 0.0) + rounding
                accepted = descends | (is_trusted & (np.abs(trial[1]) < HUGE))
                point = choose(accepted, trial, point)

                grown = where(reach > radius, RADIUS_FACTOR * radius, radius)
                radius = where(accepted, grown, np.minimum(radius, reach) / RADIUS_FACTOR)
                active = active & ~is_last & (radius > LEAST_RADIUS)
        return point

    return search
