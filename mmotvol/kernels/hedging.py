"""The constants of the hedge solve, which every back end does in the same way.

A row's hedge is the root of E[r] + softness * hedge, which rises with the hedge. Newton's method starts
from minus the slope of the values, and each trial narrows a bracket that guards the next. The sum is
kept as two halves, the up-moves E[r⁺] and the down-moves E[r⁻]. The compiled back end first tries a quicker
way without a bracket, ``rows.grouped``.

The *reach* of a step is its size times the range of r in the row: the most that it moves one logit
against another. These limits are judgements, and apart from the floor they barely affect the root.
"""

LOG_FLOOR = -100.0
"""No transition is less likely than this against the likeliest: rows keep a variance, and no denormals."""
MAX_ITERATIONS = 300
"""Only a backstop, with room to find a distant root and then bisect it down to rounding."""

GUESS_NODES = 2
"""The first guess takes its slope over so many nodes on each side, to follow a kink but not a ripple."""

FINAL_REACH = 1e-5
"""A shorter Newton step is the last: the error that it leaves is of the order of its square."""
FAR_REACH = 4.0
"""A longer step changes weights over fiftyfold, where E[r] is far from linear, so it is taken in logs."""
LEAST_MOVES = 1e-200
"""Floors both halves in that step, so that a row with moves on one side only has a finite log-ratio."""

BLIND_MOVES = 1e-35
"""A half below this may be mostly the floor (exp(-100) is 4e-44), so a step gives only a direction."""
BLIND_GROWTH = 4.0
"""Blind steps grow by this until the root is bracketed. Faster growth leaves a wider bracket to bisect."""
BISECTION_PERIOD = 8
"""One step in so many bisects, in case Newton bounces between the ends; more often would interrupt it."""

ROUNDED_RESIDUAL = 1e-14
"""The compiled loop also stops at this residual, as a share of E|r|: the rounding of a row's sum."""
ROUNDED_BRACKET = 1e-15
"""The tensor loop instead stops at a bracket of this relative width, which doubles can barely halve."""

HUGE = 1e300
"""Stands for infinity in compiled code, which may assume that every number is finite."""
