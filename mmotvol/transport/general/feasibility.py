"""Refuse, with the reason, marginals and prices that no chain on the lattice can meet."""

import itertools
from collections.abc import Mapping

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.problem import Problem


def usable_nodes(lattice: Lattice, initial: Floats, laws: Mapping[int, Floats]) -> list[Bools]:
    """At each time, the nodes on some path through the bands that stays where all ``laws`` have mass."""
    usable = [initial > 0]
    for k in range(len(lattice.times)):
        if k:
            step = lattice.steps[k - 1]
            reached = np.zeros(len(step.target), bool)
            reached[step.columns[usable[-1]]] = True
            usable.append(reached)
        if k in laws:
            usable[k] &= laws[k] > 0
    for k, step in reversed(list(enumerate(lattice.steps))):
        usable[k] &= usable[k + 1][step.columns].any(1)
    return usable


def check_reach(law: Floats, usable: Bools, time: float, allowed: float) -> None:
    """A law may have only the ``allowed`` mass off the usable nodes."""
    lost = law[~usable].sum()
    if lost > allowed or not usable.any():
        raise ValueError(
            f"The law at time {time:g} has mass {lost:.3g} that the chain cannot reach, or cannot take on to "
            "a later marginal. Use a wider window, a larger reference vol or more steps."
        )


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
        early_mean = float(laws[early] @ levels[early])
        late_mean = float(laws[late] @ levels[late])
        if abs(early_mean - late_mean) > allowed:
            raise ValueError(
                f"{subject}: their means on the nodes are {early_mean:.9g} and {late_mean:.9g}. If the grid "
                "alone causes that, raise delta or tol; otherwise make the moment or a marginal soft."
            )
        strikes = np.r_[levels[early], levels[late]]
        early_calls = _call_prices(levels[early], laws[early], strikes)
        late_calls = _call_prices(levels[late], laws[late], strikes)
        worst = int(np.argmax(early_calls - late_calls))
        if early_calls[worst] - late_calls[worst] > allowed:
            raise ValueError(
                f"{subject}: a call struck at {round(strikes[worst], 12):.6g} falls from "
                f"{early_calls[worst]:.6g} to {late_calls[worst]:.6g}. Make the moment or a marginal soft."
            )


def check_attainable(problem: Problem, hard: list[bool], times: Floats) -> None:
    """An imposed price must lie within the range of its payoff."""
    timed = [(times[k], payoff) for k, payoffs in problem.payoffs.items() for payoff in payoffs]
    requirement = problem.requirement
    for (time, payoff), low, high, imposed in zip(
        timed, requirement.lower, requirement.upper, hard, strict=True
    ):
        if imposed and (low > payoff.max() or high < payoff.min()):
            price = low if low > payoff.max() else high
            raise ValueError(
                f"No law gives a price of {price:g} at time {time:g} to a "
                f"payoff that lies in [{payoff.min():g}, {payoff.max():g}] on the nodes."
            )


def _call_prices(levels: Floats, law: Floats, strikes: Floats) -> Floats:
    return np.maximum(levels - strikes[:, None], 0) @ law
