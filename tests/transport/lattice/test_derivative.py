"""The derivative of the lattice's kernel, against lattices that are built again from a bumped vol."""

import numpy as np
import pytest
from scipy.special import ndtr

from mmotvol.transport.lattice.adaptive import adaptive_lattice
from mmotvol.transport.lattice.base import martingale_tilt
from mmotvol.transport.lattice.derivative import BandedStep, log_vol_gradient

TIMES = np.linspace(0, 0.5, 7)
BUMP = 1e-3


def skewed_vol(x):
    return 0.25 - 0.1 * np.tanh(3 * x)


def payoff(x):
    return ndtr((x - 0.05) / 0.08)


def reference_chain(vol):
    """The steps of the lattice's own chain, and the payoff's expectation under it."""
    steps = []
    mass = np.ones(1)
    for step in adaptive_lattice(TIMES, lambda t, x: vol(x)).steps:
        tilt = martingale_tilt(step)
        steps.append(BandedStep(step.source, step.target, step.start, tilt.probabilities(), mass))
        mass = tilt.push(mass)
    return steps, mass @ payoff(steps[-1].target)


@pytest.mark.parametrize(
    "shape",
    [np.ones_like, np.tanh, lambda x: np.exp(-(((x - 0.15) / 0.15) ** 2))],
    ids=["level", "skew", "bump"],
)
def test_the_gradient_is_that_of_a_rebuilt_lattice(shape):
    steps, _ = reference_chain(skewed_vol)
    values = payoff(steps[-1].target)
    derivative = 0.0
    for step in reversed(steps):
        x = step.probe()
        amount = values[step.columns]
        derivative += log_vol_gradient(step, x, skewed_vol(x) ** 2 * TIMES[1], amount) @ shape(x)
        values = step.mean(amount)
    up = reference_chain(lambda x: skewed_vol(x) * np.exp(BUMP * shape(x)))[1]
    down = reference_chain(lambda x: skewed_vol(x) * np.exp(-BUMP * shape(x)))[1]
    assert derivative == pytest.approx((up - down) / (2 * BUMP), rel=1e-3)
