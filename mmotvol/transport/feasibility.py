"""Refuse, with the reason, marginals and prices that no chain on the lattice can meet."""

import itertools
from collections.abc import Mapping

import numpy as np

from mmotvol._typing import Floats
from mmotvol.kernels.moments import columns
from mmotvol.transport.blocks import PriceBlock
from mmotvol.transport.lattice import Lattice


def check_reach(lattice: Lattice, initial: Floats, laws: Mapping[int, Floats], tol: float) -> None:
    """Every imposed law must lie where the bands can lead from the one before it."""
    reached = initial > 0
    for k, time in enumerate(lattice.times):
        if k:
            step = lattice.steps[k - 1]
            reached = np.bincount(columns(step)[reached].ravel(), minlength=len(step.target)) > 0
        if k in laws:
            lost = laws[k][~reached].sum()
            if lost > tol:
                raise ValueError(
                    f"The marginal at time {time:g} has mass {lost:.3g} where the chain cannot reach. "
                    "Use a wider window, a larger reference vol or more steps."
                )
            reached &= laws[k] > 0


def check_convex_order(lattice: Lattice, laws: Mapping[int, Floats], exponential: bool, tol: float) -> None:
    """A martingale, in x or in exp(x), joins two laws only if no call is worth less under the later."""
    levels = {k: np.exp(lattice.nodes[k]) if exponential else lattice.nodes[k] for k in laws}
    for early, late in itertools.pairwise(sorted(laws)):
        # Moving a mass of tol changes no call price by more than this.
        allowed = tol * np.ptp(levels[late]) / 2
        subject = (
            f"The marginals at times {lattice.times[early]:g} and {lattice.times[late]:g} are not in convex "
            f"order, so no martingale {'exp(X)' if exponential else 'X'} joins them"
        )
        first, second = (float(laws[k] @ levels[k]) for k in (early, late))
        if abs(first - second) > allowed:
            raise ValueError(
                f"{subject}: their means on the nodes are {first:.9g} and {second:.9g}. If the grid alone "
                "causes that, raise delta or tol; otherwise make the moment or a marginal soft."
            )
        strikes = np.r_[levels[early], levels[late]]
        before, after = (np.maximum(levels[k] - strikes[:, None], 0) @ laws[k] for k in (early, late))
        worst = int(np.argmax(before - after))
        if before[worst] - after[worst] > allowed:
            raise ValueError(
                f"{subject}: a call struck at {strikes[worst]:.6g} falls from {before[worst]:.6g} to "
                f"{after[worst]:.6g}. Make the moment or a marginal soft."
            )


def check_attainable(block: PriceBlock, hard: list[bool], time: float) -> None:
    """An imposed price must lie within the range of its payoff."""
    lower, upper = block.requirement.lower, block.requirement.upper
    for payoff, low, high, imposed in zip(block.payoffs, lower, upper, hard, strict=True):
        if imposed and (low > payoff.max() or high < payoff.min()):
            raise ValueError(
                f"No law gives a price of {low if low > payoff.max() else high:g} at time {time:g} to a "
                f"payoff that lies in [{payoff.min():g}, {payoff.max():g}] on the nodes."
            )
