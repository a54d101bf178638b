"""The back ends of a ``BranchedStep``, and the constants of the hedge solve that they share.

A row's hedge is the root of E[r], by Newton's method. The *reach* of a step is its size times the range of r
in the row. Steps are capped until the root is bracketed, and bisect if they would leave the bracket. The last
is taken to first order in the weights, which makes the row a martingale up to rounding.
"""

FINAL_REACH = 1e-3
"""A shorter step is the last. The weights then differ from the optimum's by under its square."""
FIRST_REACH = 8.0
REACH_GROWTH = 3.0
"""The first cap changes weights by about their own size where the mass is, and each binding one grows."""
ROUNDED_MEAN = 1e-13
"""A row whose E[r] is below this share of its standard deviation is done, whatever the reach."""
LEAST_VARIANCE = 1e-60
"""Keeps a step finite in a row that has all but collapsed onto one target a branch."""
