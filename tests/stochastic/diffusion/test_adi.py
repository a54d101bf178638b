"""The compiled step against the same scheme in dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmotvol.factors import Heston
from mmotvol.stochastic.diffusion.adi import THETA, Stepper
from mmotvol.stochastic.diffusion.layers import Layers
from mmotvol.stochastic.diffusion.leverage import mixed_factor

LEVELS = np.exp(0.1 * np.sinh(np.linspace(-2, 2, 37)))
LAYERS = Layers(mixed_factor(Heston(0.04, 1.5, 0.05, 0.6, -0.7), 1.0).process, 16)


def dense(bands):
    return np.diag(bands[0, 1:], -1) + np.diag(bands[1]) + np.diag(bands[2, :-1], 1)


def step_matrix(generator):
    by_spot = np.kron(dense(generator.spot_rates), np.diag(generator.ratios))
    by_factor = np.kron(np.eye(len(LEVELS)), dense(generator.factor_rates))
    whole = by_spot + by_factor + np.kron(dense(generator.spot_slopes), dense(generator.factor_slopes))
    one = np.eye(len(whole))
    solve = np.linalg.inv((one - THETA * by_spot) @ (one - THETA * by_factor))
    first = solve @ whole
    return one + first + solve @ (whole + whole @ first / 2 - first)


@pytest.fixture(params=[(0.0, 1e300), (0.85, 1.21)], ids=["free", "barriers"])
def generator(request):
    return LAYERS.step(0.5, 0.52).with_spot(LEVELS, 0.2 / LEVELS, *request.param)


def test_values_go_back_by_the_scheme(generator):
    values = np.random.default_rng(0).random((3, len(LEVELS), LAYERS.count))
    expected = values.reshape(3, -1) @ step_matrix(generator).T
    Stepper(*values.shape[1:]).roll_back(generator, values)
    assert_allclose(values.reshape(3, -1), expected, atol=1e-12)


def test_a_law_goes_forwards_by_its_transpose(generator):
    law = np.random.default_rng(1).random((len(LEVELS), LAYERS.count))
    expected = law.ravel() @ step_matrix(generator)
    Stepper(*law.shape).push(generator, law)
    assert_allclose(law.ravel(), expected, atol=1e-12)


def test_a_law_keeps_its_mass_and_its_mean():
    law = np.random.default_rng(2).random((len(LEVELS), LAYERS.count))
    before = law.sum(), LEVELS @ law.sum(1)
    Stepper(*law.shape).push(LAYERS.step(0.5, 0.6).with_spot(LEVELS, 0.2 / LEVELS), law)
    assert (law.sum(), LEVELS @ law.sum(1)) == pytest.approx(before, rel=1e-12)
