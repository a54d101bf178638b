"""Each factor's steps against its closed forms."""

import dataclasses
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

from mmotvol.factors import Bergomi, Heston
from mmotvol.stochastic.chain.branches import factor_branches
from mmotvol.stochastic.diffusion.layers import Layers
from mmotvol.stochastic.diffusion.leverage import mixed_factor

FELLER_BROKEN = Heston(v0=0.09, kappa=1.5, theta=0.04, sigma=0.7, rho=-0.7)
FELLER_MET = Heston(v0=0.02, kappa=3.0, theta=0.06, sigma=0.3, rho=0.4)
BERGOMI = Bergomi(v0=0.04, kappa=2.0, sigma=1.5, rho=-0.5)
FACTORS = [FELLER_BROKEN, FELLER_MET, BERGOMI, Bergomi(v0=0.04, kappa=0.0, sigma=0.8, rho=0.0)]
TIMES = np.linspace(0, 1, 49)


def true_law(factor):
    """Of the variance after a year."""
    if isinstance(factor, Bergomi):
        time = -np.expm1(-2 * factor.kappa) / (2 * factor.kappa) if factor.kappa else 1.0
        std = factor.sigma * np.sqrt(time)
        return stats.lognorm(std, scale=factor.v0 * np.exp(-(std**2) / 2))
    scale = factor.sigma**2 * -np.expm1(-factor.kappa) / (4 * factor.kappa)
    degrees = 4 * factor.kappa * factor.theta / factor.sigma**2
    return stats.ncx2(degrees, factor.v0 * np.exp(-factor.kappa) / scale, scale=scale)


@pytest.mark.parametrize("factor", FACTORS)
def test_paths_have_the_factors_law_and_standard_shocks(factor):
    process = mixed_factor(factor, 1.0).process
    normals = np.random.default_rng(0).standard_normal((48, 100_000))
    steps = process.walk(TIMES, normals, np.zeros(100_000))
    variances = process.mean_variance(1.0) * steps.ratios[-1]
    shares = np.array([0.3, 0.5, 0.9, 0.99])
    assert_allclose(true_law(factor).cdf(np.quantile(variances, shares)), shares, atol=0.01)
    assert steps.shocks.mean() == pytest.approx(0, abs=2e-3)
    assert steps.shocks.std() == pytest.approx(1, abs=5e-3)
    assert (steps.ratios - steps.expected).mean() == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("factor", FACTORS)
def test_branches_lead_to_the_factors_mean_and_variance(factor):
    process = mixed_factor(factor, 1.0).process
    states, mass = np.zeros(1), np.ones(1)
    for begin, end in pairwise(TIMES):
        branches = factor_branches(process, begin, end, states)
        assert branches.shares.min() >= 0
        assert_allclose((branches.shares * branches.shocks).sum(1), 0, atol=1e-12)
        states = branches.states
        mass = np.bincount(branches.layer.ravel(), (mass[:, None] * branches.shares).ravel(), len(states))
    variances = process.mean_variance(1.0) * process.ratios(1.0, states)
    assert mass @ variances == pytest.approx(true_law(factor).mean(), rel=1e-3)
    assert mass @ variances**2 == pytest.approx(true_law(factor).moment(2), rel=0.02)


@pytest.mark.parametrize("factor", FACTORS)
def test_layers_that_spread_out_keep_the_factors_moments(factor):
    process = mixed_factor(factor, 1.0).process
    layers = Layers(process, 48)
    mass = layers.first_law
    times = np.linspace(0, 1, 101) ** 2
    for begin, end in pairwise(times):
        down, own, up = layers.step(begin, end).rates
        mass = mass @ expm(np.diag(down[1:], -1) + np.diag(own) + np.diag(up[:-1], 1))
    variances = process.mean_variance(1.0) * process.ratios(1.0, layers.states(1.0))
    assert mass @ variances == pytest.approx(true_law(factor).mean(), rel=2e-3)
    assert mass @ variances**2 == pytest.approx(true_law(factor).moment(2), rel=0.02)


@pytest.mark.parametrize("factor", [FELLER_BROKEN, BERGOMI])
def test_mixing_scales_the_vol_of_vol_alone(factor):
    assert mixed_factor(factor, 0.5).process.factor == dataclasses.replace(factor, sigma=factor.sigma / 2)
    assert mixed_factor(factor, 0.5).factor == factor
    still = mixed_factor(factor, 0.0).process.walk(TIMES, np.ones((48, 3)), np.zeros(3))
    assert_allclose(still.ratios, 1, rtol=1e-14)


@pytest.mark.parametrize(
    "change",
    [{"v0": 0}, {"v0": 40}, {"kappa": -1}, {"sigma": 60}, {"rho": -70}, {"rho": np.nan}, {"v0": "0.04"}],
)
@pytest.mark.parametrize("factor", [FELLER_BROKEN, BERGOMI])
def test_a_parameter_out_of_range_is_named(factor, change):
    with pytest.raises(ValueError, match=f"^{next(iter(change))} must be"):
        dataclasses.replace(factor, **change)
