"""The terms of the general problem, and how each is read on a lattice."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.typing import Floats
from mmotvol.kernels import Step
from mmotvol.transport.costs import Cost, varies
from mmotvol.transport.lattice import Lattice

Law = ArrayLike | Callable[[Floats], ArrayLike]
"""Masses on a time's nodes, or a density; either up to a constant factor."""

LOST_MASS = 1e-4
"""The most that a density may put beyond the lattice: room for thin tails, but not to cut a law's body."""
TAIL_WIDTHS = 4
"""That mass is sought over this many widths of the lattice on each side. A judgement: it is only a check."""
TIME_TOLERANCE = 1e-9
"""The share of the horizon by which a time may miss the lattice's: above rounding, and below any step."""


@dataclass(frozen=True)
class Moment:
    """A cost on a conditional moment of the chain, at every step and node.

    The cost F is charged on::

        b(x) = E[B(X_k, X_{k+1}) | X_k = x] / h

    where h is the length of the step.

    Parameters
    ----------
    function : callable
        B(x, y) for a move from x to y. It is called on arrays that broadcast against each other.
    cost : Cost
        The cost F.

    Examples
    --------
    >>> from mmotvol.transport import Cost, Moment
    >>> martingale = Moment.drift(Cost.hard(0.0))
    >>> little_skew = Moment(lambda x, y: (y - x) ** 3, Cost.quadratic(10.0))
    """

    function: Callable[[Floats, Floats], ArrayLike]
    cost: Cost

    def __post_init__(self) -> None:
        _check_term("Moment", self.function, self.cost)

    @classmethod
    def drift(cls, cost: Cost) -> "Moment":
        """Put a cost on the drift, the paper's β.

        Parameters
        ----------
        cost : Cost
            The cost. ``Cost.hard(0.0)`` makes X a martingale.

        Returns
        -------
        Moment
            The term with B = y - x.
        """
        return cls(lambda x, y: y - x, cost)

    @classmethod
    def second(cls, cost: Cost) -> "Moment":
        """Put a cost on the second moment of the moves.

        Parameters
        ----------
        cost : Cost
            The cost. Its b tends to the squared vol as the steps shrink.

        Returns
        -------
        Moment
            The term with B = (y - x)².
        """
        return cls(lambda x, y: (y - x) ** 2, cost)

    @classmethod
    def growth(cls, cost: Cost) -> "Moment":
        """Put a cost on the rate of return of exp(X).

        Parameters
        ----------
        cost : Cost
            The cost. ``Cost.hard(0.0)`` makes exp(X) a martingale.

        Returns
        -------
        Moment
            The term with B = exp(y - x) - 1.
        """
        return cls(lambda x, y: np.expm1(y - x), cost)


@dataclass(frozen=True)
class Marginal:
    """A law that the chain must have at one time, or pays for missing.

    Parameters
    ----------
    time : float
        One of the lattice's times.
    law : callable or array_like
        A density, or the masses on that time's nodes. Either is scaled to total one.
    weight : float, default inf
        The cost is ``weight * KL(the chain's law | law)``, so ``inf`` imposes the law. Even a finite
        weight allows no mass where ``law`` has none.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> from mmotvol.transport import Marginal, solve_transport, uniform_lattice
    >>> lattice = uniform_lattice([0.0, 0.5, 1.0], vol=0.2, drift=0.0)
    >>> chain = solve_transport(lattice, marginals=[Marginal(1.0, norm(0.1, 0.15).pdf)])
    >>> print(round(chain.marginals[-1] @ lattice.nodes[-1], 4))
    0.1
    """

    time: float
    law: Law
    weight: float = math.inf

    def __post_init__(self) -> None:
        if not self.weight > 0:
            raise ValueError(f"A marginal's weight must be positive, not {self.weight!r}.")


@dataclass(frozen=True)
class Price:
    """A cost on the expectation of a payoff at one time.

    Parameters
    ----------
    time : float
        One of the lattice's times.
    payoff : callable
        The paper's G, as a function of an array of x.
    cost : Cost
        The cost on E[payoff(X)]. Its target or bounds must be numbers.

    Examples
    --------
    A call on exp(X), struck at 1, whose price must lie between a bid and an ask:

    >>> import numpy as np
    >>> from mmotvol.transport import Cost, Price
    >>> call = Price(1.0, lambda x: np.maximum(np.exp(x) - 1, 0), Cost.bounds(0.09, 0.10))
    """

    time: float
    payoff: Callable[[Floats], ArrayLike]
    cost: Cost

    def __post_init__(self) -> None:
        _check_term("Price", self.payoff, self.cost)
        if varies(self.cost):
            raise ValueError("A price's target or bounds must be numbers, not functions.")


def time_index(times: Floats, time: float) -> int:
    """The place of a time among a lattice's."""
    index = int(np.abs(times - time).argmin())
    if not abs(times[index] - time) <= TIME_TOLERANCE * (times[-1] - times[0]):
        raise ValueError(f"Time {time!r} is not one of the lattice's times; the nearest is {times[index]:g}.")
    return index


def read_moment(moment: Moment, step: Step) -> Floats:
    """B on a step's band, (n, width)."""
    targets = step.target[step.columns]
    return _values(moment.function(step.source[:, None], targets), targets.shape, "A moment's function")


def read_payoff(price: Price, nodes: Floats) -> Floats:
    """G on a time's nodes."""
    return _values(price.payoff(nodes), nodes.shape, f"The payoff at time {price.time:g}")


def read_law(law: Law, lattice: Lattice, index: int) -> Floats:
    """Masses on the nodes of a time. The first nodes are the caller's choice, so they may cut a density."""
    nodes = lattice.nodes[index]
    name = f"The law at time {lattice.times[index]:g}"
    if callable(law):
        spacing = np.gradient(nodes) if len(nodes) > 1 else 1.0
        masses = _values(law(nodes), nodes.shape, name) * spacing
    else:
        masses = np.asarray(law, dtype=float)
        if masses.shape != nodes.shape:
            raise ValueError(
                f"{name} needs a mass for each of {len(nodes)} nodes, not the shape {masses.shape}."
            )
    if not (np.isfinite(masses).all() and masses.min() >= 0):
        raise ValueError(f"{name} must be finite and not negative.")
    if callable(law) and index:
        lost = _mass_beyond(law, nodes)
        if lost > LOST_MASS * masses.sum():
            raise ValueError(
                f"{name} has {lost / (lost + masses.sum()):.2%} of its mass beyond the nodes, which span "
                f"[{nodes[0]:g}, {nodes[-1]:g}]. Widen the lattice with cover or delta."
            )
    if not masses.any():
        raise ValueError(f"{name} has no mass on the nodes, which span [{nodes[0]:g}, {nodes[-1]:g}].")
    return masses / masses.sum()


def _mass_beyond(density: Callable[[Floats], Any], nodes: Floats) -> float:
    spacing = (nodes[-1] - nodes[0]) / len(nodes)
    distances = spacing * np.arange(1, TAIL_WIDTHS * len(nodes))
    outside = np.r_[nodes[0] - distances, nodes[-1] + distances]
    with np.errstate(all="ignore"):
        return spacing * np.nansum(density(outside))


def _values(values: ArrayLike, shape: tuple[int, ...], name: str) -> Floats:
    array = np.asarray(values, dtype=float)
    try:
        array = np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} gave the shape {array.shape} for arguments of shape {shape}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite on every node.")
    return array


def _check_term(name: str, function: object, cost: object) -> None:
    if not callable(function):
        raise TypeError(f"A {name} needs a function, not {function!r}.")
    if not isinstance(cost, Cost):
        raise TypeError(f"A {name} needs a Cost, such as Cost.hard(value), not {cost!r}.")
