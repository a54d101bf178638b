"""The problems of the paper's introduction, against closed forms and other solvers."""

import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import lognorm, norm

from mmotvol.transport import Cost, Marginal, Moment, solve_transport, uniform_lattice

TIMES = np.linspace(0, 1, 9)
pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

MARTINGALE = Moment.drift(Cost.hard())


def two_bumps(x):
    return norm.pdf(x, -0.4, 0.25) + 2 * norm.pdf(x, 0.5, 0.3)


def bulk(chain, values):
    """Each step's values where the chain has mass."""
    return [value[mass > 1e-4] for value, mass in zip(values, chain.marginals, strict=False)]


def entropy_rate(variance, reference):
    return (variance / reference**2 - 1 - np.log(variance / reference**2)) / 2


def test_schrodinger_bridge_between_gaussians():
    first = norm(-0.5, 0.4)
    last = norm(0.5, 0.7)
    vol = 0.5
    origin = np.linspace(-3.5, 2.5, 61)
    lattice = uniform_lattice(TIMES, vol, drift=0, delta=8, points_per_std=1.5, origin=origin, cover=(-5, 6))
    chain = solve_transport(lattice, initial=first.pdf, marginals=[Marginal(1, last.pdf)], tol=1e-10)

    cov = (np.sqrt(vol**4 + 4 * first.var() * last.var()) - vol**2) / 2
    assert (origin + 0.5) @ chain.coupling(0, 1) @ (lattice.nodes[-1] - 0.5) == pytest.approx(cov, abs=1e-8)
    for t, x, mass in zip(TIMES, lattice.nodes, chain.marginals, strict=True):
        variance = (1 - t) ** 2 * first.var() + t**2 * last.var() + t * (1 - t) * (2 * cov + vol**2)
        assert_allclose(mass, norm.pdf(x, t - 0.5, np.sqrt(variance)) * (x[1] - x[0]), atol=1e-8)


def test_schrodinger_bridge_matches_pot():
    origin = np.linspace(-1.5, 1.5, 41)
    lattice = uniform_lattice(TIMES, 0.5, drift=0, delta=9, points_per_std=1.5, origin=origin, cover=(-5, 5))
    target = lattice.nodes[-1]
    first = norm.pdf(origin, 0, 0.3)
    last = two_bumps(target) * (np.abs(target) < 2)
    chain = solve_transport(lattice, initial=first, marginals=[Marginal(1, last)], tol=1e-10)
    cost = (target - origin[:, None]) ** 2 / 2
    plan = ot.sinkhorn(
        first / first.sum(), last[last > 0] / last.sum(), cost[:, last > 0], 0.25, stopThr=1e-13
    )
    assert_allclose(chain.coupling(0, 1)[:, last > 0], plan, atol=1e-9)
    assert chain.marginals[-1][last == 0].sum() < 1e-100


def test_classical_transport_is_the_limit_of_small_noise():
    origin = np.linspace(-2.5, 0.5, 151)
    excess = []
    for vol in 0.2, 0.1, 0.05, 0.025:  # At the last, the kernel that carries the mass is about exp(-1000).
        lattice = uniform_lattice(
            [0, 1],
            vol,
            drift=0,
            origin=origin,
            cover=(-2, 2),
            window=np.inf,
            points_per_std=1,
            max_spacing=0.02,
        )
        chain = solve_transport(lattice, initial=norm(-1, 0.3).pdf, marginals=[Marginal(1, two_bumps)])
        exact = ot.emd2_1d(origin, lattice.nodes[1], *chain.marginals)
        excess.append(np.sum(chain.coupling(0, 1) * (lattice.nodes[1] - origin[:, None]) ** 2) - exact)
        assert 0 < excess[-1] < 1.05 * vol**2
    assert excess[-1] < 1e-3 * exact


def test_martingale_transport_between_gaussians_has_a_constant_vol():
    lattice = uniform_lattice(
        TIMES, 0.3, drift=0, delta=9, points_per_std=1.5, origin=np.linspace(-1.5, 1.5, 41)
    )
    terms = {"moments": [MARTINGALE], "marginals": [Marginal(1, norm(0, 0.4).pdf)]}
    chain = solve_transport(lattice, initial=norm(0, 0.2).pdf, tol=1e-10, **terms)
    assert_allclose(np.concatenate(bulk(chain, chain.vols)), np.sqrt(0.4**2 - 0.2**2), atol=1e-6)
    assert_allclose(np.concatenate(bulk(chain, chain.drifts)), 0, atol=1e-10)
    assert chain.specific_entropy == pytest.approx(entropy_rate(0.12, 0.3), abs=1e-8)
    assert abs(chain.duality_gap) < 1e-9


@pytest.mark.slow
def test_martingale_transport_to_a_lognormal_law_tends_to_black_scholes():
    def log_density(x):
        return lognorm.pdf(np.exp(x), 0.25, scale=np.exp(-(0.25**2) / 2)) * np.exp(x)

    terms = {"moments": [Moment.growth(Cost.hard())], "marginals": [Marginal(1, log_density)]}
    errors = []
    for n in 8, 16, 32:
        lattice = uniform_lattice(np.linspace(0, 1, n + 1), 0.2, delta=10, points_per_std=1.5)
        chain = solve_transport(lattice, **terms)
        misses = [mass @ np.abs(vols - 0.25) for mass, vols in zip(chain.marginals, chain.vols, strict=False)]
        errors.append(np.mean(misses))
    assert_allclose(np.divide(errors[:-1], errors[1:]), 2, rtol=0.15)
    assert errors[-1] < 5e-4


@pytest.mark.parametrize(
    ("moment", "law", "message"),
    [
        (MARTINGALE, norm(0, 0.15), "martingale X joins them: a call struck at .* falls from"),
        (MARTINGALE, norm(0.1, 0.4), "their means on the nodes are .* and 0.1"),
        (
            Moment(lambda x, y: 1 - np.exp(y - x), Cost.hard()),
            norm(0, 0.4),
            r"martingale exp\(X\) joins them",
        ),
    ],
)
def test_marginals_out_of_convex_order_are_refused(moment, law, message):
    lattice = uniform_lattice(
        TIMES, 0.3, drift=0, delta=9, points_per_std=1.5, origin=np.linspace(-1.5, 1.5, 41)
    )
    with pytest.raises(ValueError, match=f"times 0 and 1 are not in convex order.*{message}"):
        solve_transport(lattice, initial=norm(0, 0.2).pdf, moments=[moment], marginals=[Marginal(1, law.pdf)])


def test_semimartingale_transport_with_a_cost_on_the_variance():
    """Between Gaussians the variance depends on time alone, with one marginal cost at every step."""
    h = 1 / 8
    drift = 0.2
    weight = 40.0

    def wanted(t, x=None):
        return 0.06 + 0.08 * t

    def variances(price):
        def slope(v, t):
            return (1 / 0.3**2 - 1 / v) / 2 + 2 * weight * (v + h * drift**2 - wanted(t)) - price

        return np.array([brentq(slope, 1e-6, 10, args=(t,)) for t in TIMES[1:] - h / 2])

    expected = variances(brentq(lambda price: variances(price).mean() - (0.4**2 - 0.2**2), -50, 50))
    lattice = uniform_lattice(
        TIMES, 0.3, drift=0, delta=10, points_per_std=1.5, origin=np.linspace(-1.5, 1.5, 41)
    )
    chain = solve_transport(
        lattice,
        initial=norm(0, 0.2).pdf,
        moments=[Moment.drift(Cost.hard(drift)), Moment.second(Cost.quadratic(weight, wanted))],
        marginals=[Marginal(1, norm(drift, 0.4).pdf)],
    )
    for vols, variance in zip(bulk(chain, chain.vols), expected, strict=True):
        assert_allclose(vols**2, variance, atol=1e-5)
    rate = entropy_rate(expected, 0.3) + h * drift**2 / (2 * 0.3**2)
    rate += weight * (expected + h * drift**2 - wanted(TIMES[1:] - h / 2)) ** 2
    assert chain.value == pytest.approx(rate.mean(), abs=1e-7)


def test_scaled_entropy_converges_to_the_specific_entropy():
    """The drift, which is all that plain relative entropy sees, leaves only a trace of order h."""

    def variance(t, x=None):
        return (0.2 + 0.1 * t) ** 2

    limit = quad(lambda t: entropy_rate(variance(t), 0.2), 0, 1)[0]
    errors = []
    moments = [
        Moment.drift(Cost.hard(lambda t, x: 0.2 - 0.3 * np.tanh(x))),
        Moment.second(Cost.hard(variance)),
    ]
    for n in 8, 16, 32, 64:
        lattice = uniform_lattice(np.linspace(0, 1, n + 1), 0.2, drift=0, delta=10, points_per_std=1.5)
        errors.append(solve_transport(lattice, moments=moments).specific_entropy - limit)
    assert_allclose(np.divide(errors[:-1], errors[1:]), 2, rtol=0.06)
    assert abs(2 * errors[-1] - errors[-2]) < 2e-3 * limit
