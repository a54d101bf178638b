"""The solve of a row's hedge, written once for compiled loops and for tensors.

The hedge is the root of E[r] + softness * hedge, which rises with it. Newton's method starts from minus the
slope of the values. Its steps are capped until the root is bracketed, and bisect where they would leave the
bracket. The *reach* of a step is its size times the range of r in the row: the most that it moves one logit
against another.
"""

from collections.abc import Callable
from typing import Any

LOG_FLOOR = -100.0
"""No transition is less likely than this against the likeliest: rows keep a variance, and no denormals."""
MAX_ITERATIONS = 300
"""Only a backstop, with room to find a distant root and then bisect it down to rounding."""
GUESS_NODES = 2
"""The first guess takes its slope over so many nodes on each side, to follow a kink but not a ripple."""
FINAL_REACH = 1e-5
"""A shorter step is the last. The transitions then differ from the optimum's by under its square."""
FIRST_REACH = 8.0
"""The first cap on a step. It changes the weights by about their own size where the mass is."""
REACH_GROWTH = 3.0
"""A cap that binds grows by this. Faster growth would leave a wider bracket to bisect."""
BISECTION_PERIOD = 8
"""One step in so many bisects, in case Newton bounces between the ends; more often would interrupt it."""
ROUNDED_RESIDUAL = 1e-13
"""A row whose residual is below this share of the standard deviation of r is done, whatever the reach."""
LEAST_VARIANCE = 1e-60
"""Keeps a step finite in a row that has all but collapsed onto one target in each branch."""
HUGE = 1e300
"""Stands for infinity, since compiled code may assume that every number is finite."""


def hedge_solver(weigh: Callable[..., Any], where: Callable[..., Any], any_true: Callable[..., Any]) -> Any:
    """The solve, for numbers or for tensors with one entry a row, given their ``where`` and ``any_true``.

    ``weigh(row, hedge)`` returns E[r] and Var r at a hedge. The loop does without ``break`` and ``abs``, so
    that Triton can compile it for a GPU too.
    """

    def solve(row: Any, hedge: Any, span: Any, softness: float, final_reach: float) -> tuple[Any, Any, Any]:
        """From a first ``hedge``, in a row whose returns range over ``span``.

        Returns the hedge at which the row was last weighed, the step still to take, and the change that this
        step makes to the minimum. Taking it to first order in the weights meets the condition up to rounding.
        """
        low = hedge - HUGE
        high = hedge + HUGE
        cap = FIRST_REACH / span
        residual = 0 * hedge
        last_step = residual
        iteration = 0
        goes_on = True
        while goes_on:
            mean, variance = weigh(row, hedge)
            residual = mean + softness * hedge
            step = -residual / (variance + (softness + LEAST_VARIANCE))
            size = where(step > 0, step, -step)
            is_far = size * span >= final_reach
            last_step = where(is_far, 0.0, step)
            moving = is_far & (residual * residual >= ROUNDED_RESIDUAL**2 * variance)
            iteration += 1
            goes_on = any_true(moving) & (iteration < MAX_ITERATIONS)
            if goes_on:
                low = where(step > 0, hedge, low)
                high = where(step > 0, high, hedge)
                is_long = size > cap
                capped = hedge + where(is_long, where(step > 0, cap, -cap), step)
                cap = where(is_long, REACH_GROWTH * cap, cap)
                newton = hedge + step
                is_safe = (low < newton) & (newton < high) & (iteration % BISECTION_PERIOD != 0)
                bracketed = where(is_safe, newton, (low + high) / 2)
                hedge = where(moving, where(high - low < HUGE / 10, bracketed, capped), hedge)
        return hedge, last_step, residual * last_step / 2

    return solve
