"""The terms of the general problem, and how each is read on a lattice."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.typing import Floats
from mmotvol.kernels import Step
from mmotvol.kernels.moments import columns
from mmotvol.transport.costs import Cost, varies
from mmotvol.transport.lattice import Lattice

Law = ArrayLike | Callable[[Floats], ArrayLike]
"""Masses on a time's nodes, or a density; either up to a constant factor."""

LOST_MASS = 1e-4
"""The most that a density may put beyond the lattice."""


@dataclass(frozen=True)
class Moment:
    """A ``cost`` F on b(x) = E[B(X_k, X_{k+1}) | X_k = x] / h at every step, where B is ``function``.

    The function is called on arrays that broadcast against each other.
    """

    function: Callable[[Floats, Floats], ArrayLike]
    cost: Cost

    def __post_init__(self) -> None:
        _check_term("Moment", self.function, self.cost)

    @classmethod
    def drift(cls, cost: Cost) -> "Moment":
        """B = y - x, the paper's β."""
        return cls(lambda x, y: y - x, cost)

    @classmethod
    def second(cls, cost: Cost) -> "Moment":
        """B = (y - x)², the paper's second moment, which tends to the squared vol."""
        return cls(lambda x, y: (y - x) ** 2, cost)

    @classmethod
    def growth(cls, cost: Cost) -> "Moment":
        """B = exp(y - x) - 1, the rate of return of exp(X)."""
        return cls(lambda x, y: np.expm1(y - x), cost)


@dataclass(frozen=True)
class Marginal:
    """The law at ``time`` is ``law`` or, for a finite ``weight``, pays weight * KL(its own | ``law``).

    ``law`` is a density, or an array of masses on that time's nodes. It is scaled to total one.
    """

    time: float
    law: Law
    weight: float = math.inf

    def __post_init__(self) -> None:
        if not self.weight > 0:
            raise ValueError(f"A marginal's weight must be positive, not {self.weight!r}.")


@dataclass(frozen=True)
class Price:
    """A ``cost`` on E[``payoff``(X)] at ``time``, such as ``Cost.hard(price)``."""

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
    if not abs(times[index] - time) <= 1e-9 * (times[-1] - times[0]):
        raise ValueError(f"Time {time!r} is not one of the lattice's times; the nearest is {times[index]:g}.")
    return index


def read_moment(moment: Moment, step: Step) -> Floats:
    """B on a step's band, (n, width)."""
    targets = step.target[columns(step)]
    return _values(moment.function(step.source[:, None], targets), targets.shape, "A moment's function")


def read_payoff(price: Price, nodes: Floats) -> Floats:
    """G on a time's nodes."""
    return _values(price.payoff(nodes), nodes.shape, f"The payoff at time {price.time:g}")


def read_law(law: Law, lattice: Lattice, index: int) -> Floats:
    """Masses on the nodes of a time. The first nodes are the caller's choice, so they may cut a density."""
    nodes = lattice.nodes[index]
    name = f"The law at time {lattice.times[index]:g}"
    if callable(law):
        masses = _values(law(nodes), nodes.shape, name) * (np.gradient(nodes) if len(nodes) > 1 else 1.0)
    else:
        masses = np.asarray(law, dtype=float)
        if masses.shape != nodes.shape:
            raise ValueError(
                f"{name} needs a mass for each of {len(nodes)} nodes, not the shape {masses.shape}."
            )
    if not (np.isfinite(masses).all() and masses.min() >= 0):
        raise ValueError(f"{name} must be finite and not negative.")
    if callable(law) and index:
        away = (nodes[-1] - nodes[0]) / len(nodes) * np.arange(1, 4 * len(nodes))
        with np.errstate(all="ignore"):
            lost = away[0] * np.nansum(law(np.r_[nodes[0] - away, nodes[-1] + away]))
        if lost > LOST_MASS * masses.sum():
            raise ValueError(
                f"{name} has {lost / (lost + masses.sum()):.2%} of its mass beyond the nodes, which span "
                f"[{nodes[0]:g}, {nodes[-1]:g}]. Widen the lattice with cover or delta."
            )
    if not masses.any():
        raise ValueError(f"{name} has no mass on the nodes, which span [{nodes[0]:g}, {nodes[-1]:g}].")
    return masses / masses.sum()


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
