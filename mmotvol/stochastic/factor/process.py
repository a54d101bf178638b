"""The one interface between a factor and the lattices, meshes and paths that follow it."""

from typing import Any, Protocol

import numpy as np
from scipy.special import exprel

from mmotvol._base.typing import Floats
from mmotvol.model.paths.diffusion_walker import RandomVariance, Steps


class Process(RandomVariance, Protocol):
    """A *state* y that starts at 0 and follows dy = -reversion * y dt + vol * dW, and sets the ratio w.

    The state keeps its size as the vol of vol goes to 0, so that limit needs no code of its own. A *distance*
    is the state in the unit in which its vol is 1, counted from y = 0.
    """

    def ratios(self, t: float, states: Floats) -> Floats:
        """w = v / E[v]."""

    def reversion(self, t: float) -> float:
        """The speed at which the state returns to 0."""

    def loadings(self, t: float, states: Floats) -> Floats:
        """√w over the state's vol, so that √w dW is this times the state's random move."""

    def moments(self, begin: float, end: float, states: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of the state at ``end``, from each of these at ``begin``."""

    def states_at(self, t: float, distances: Floats) -> Floats:
        """The states at these distances."""

    def lowest_distance(self, t: float) -> float:
        """That at which the variance is 0, which may be -inf."""

    def reach(self, t: float, stds: float) -> tuple[float, float]:
        """The distances below and above that are as rare as so many standard deviations."""

    def step_std(self, duration: float) -> float:
        """About the standard deviation of the distance after a step."""


def decayed_time(rate: float, t: Any) -> Any:
    """∫ exp(-rate * s) ds from 0 to t."""
    return t * exprel(-rate * t)


def empty_steps(normals: Floats) -> Steps:
    return Steps(*np.empty((len(Steps._fields), *normals.shape)))
