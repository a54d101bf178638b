"""The public API for the general problem."""

import doctest

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning

from mmotvol.transport import Cost, Marginal, Moment, Price, solve_transport, uniform_lattice
from mmotvol.transport.general import solve

ORIGIN = np.array([-0.15, 0.0, 0.15])
INITIAL = np.array([0.3, 0.5, 0.2])
TINY = uniform_lattice(
    [0, 0.2, 0.5, 1],
    lambda t, x: 0.3 + 0.05 * np.tanh(x),
    drift=lambda t, x: 0.1 - x,
    delta=3,
    points_per_std=1,
    origin=ORIGIN,
)
POINT = uniform_lattice([0, 0.5, 1], 0.2)


pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def call(x):
    return np.maximum(x - 0.05, 0)


def bell(k, mean, std):
    masses = norm.pdf(TINY.nodes[k], mean, std)
    return masses / masses.sum()


def assert_same_optimum(generic, **terms):
    chain = solve_transport(TINY, initial=INITIAL, tol=1e-10, **terms)
    assert chain.value == pytest.approx(generic.solve(), abs=1e-7)
    assert abs(chain.duality_gap) < 1e-8
    for mass, law in zip(chain.marginals, generic.laws, strict=True):
        assert_allclose(mass, law.value, atol=2e-5)
    return chain


def test_without_terms_the_chain_is_the_reference(dense):
    chain = solve_transport(TINY, initial=7 * INITIAL)
    expected = INITIAL[:, None] * np.linalg.multi_dot([dense(step) for step in TINY.steps])
    assert_allclose(chain.coupling(0, 1), expected, atol=1e-14)
    assert chain.converged
    assert chain.specific_entropy == pytest.approx(0, abs=1e-14)


def test_quadratic_moments_with_hard_and_soft_marginals(primal):
    middle = bell(2, 0.1, 0.2)
    last = bell(3, -0.1, 0.3)
    generic = primal(TINY, INITIAL)
    generic.penalise(lambda x, y: y - x, 2.0, 0.1)
    generic.penalise(lambda x, y: (y - x) ** 2, 30.0, 0.07)
    generic.constraints.append(generic.laws[2] == middle)
    generic.cost += 0.4 * cp.sum(cp.rel_entr(generic.laws[3], last))
    moments = [Moment.drift(Cost.quadratic(2.0, 0.1)), Moment.second(Cost.quadratic(30.0, 0.07))]
    assert_same_optimum(generic, moments=moments, marginals=[Marginal(1, last, 0.4), Marginal(0.5, middle)])


def test_bounds_on_moments_and_prices(primal):
    generic = primal(TINY, INITIAL)
    for _, law, flux in generic.moments(lambda x, y: (y - x) ** 2):
        generic.constraints += [flux >= 0.085 * law, flux <= 0.11 * law]
    x = TINY.nodes[3]
    law = generic.laws[3]
    generic.constraints += [call(x) @ law >= 0.16, x @ law <= 0.08, x**2 @ law <= 5, x**2 @ law >= 0]
    prices = [
        Price(1, call, Cost.bounds(lower=0.16)),
        Price(1, lambda x: x, Cost.bounds(upper=0.08)),
        Price(1, np.square, Cost.bounds(0, 5)),
    ]
    chain = assert_same_optimum(generic, moments=[Moment.second(Cost.bounds(0.085, 0.11))], prices=prices)
    assert_allclose(chain.prices[:2], [0.16, 0.08], atol=1e-9)
    assert chain.moments[-1].max() == pytest.approx(0.11, abs=1e-9)


def test_any_moment_with_a_cost_given_by_its_conjugate(primal):
    def moment(x, y):
        return np.abs(y - x) * (1 + x**2)

    # F(b) = b log(b / 0.2) - b + 0.2
    cost = Cost.from_conjugate(
        lambda s: 0.2 * np.expm1(s), lambda s: 0.2 * np.exp(s), lambda s: 0.2 * np.exp(s)
    )
    generic = primal(TINY, INITIAL)
    for h, law, flux in generic.moments(moment):
        generic.cost += h * cp.sum(cp.kl_div(flux, 0.2 * law))
    generic.cost += cp.kl_div(call(TINY.nodes[2]) @ generic.laws[2], 0.2)
    assert_same_optimum(generic, moments=[Moment(moment, cost)], prices=[Price(0.5, call, cost)])


def test_a_soft_start_with_hard_and_soft_prices_in_any_order(primal):
    wanted = np.array([0.1, 0.2, 0.7])
    generic = primal(TINY, INITIAL, free_start=True)
    generic.cost += 0.5 * cp.sum(cp.rel_entr(generic.laws[0], wanted))
    generic.cost += 3 * ((TINY.nodes[1] > 0) @ generic.laws[1] - 0.4) ** 2
    generic.constraints.append(call(TINY.nodes[3]) @ generic.laws[3] == 0.1)
    prices = [Price(1, call, Cost.hard(0.1)), Price(0.2, lambda x: x > 0, Cost.quadratic(3, 0.4))]
    chain = assert_same_optimum(generic, marginals=[Marginal(0, wanted, 0.5)], prices=prices)
    assert_allclose(chain.prices, [0.1, chain.marginals[1][TINY.nodes[1] > 0].sum()], atol=1e-9)


@pytest.mark.parametrize("weight", [np.inf, 20.0])
def test_the_compiled_martingale_step_solves_the_same_problem(weight):
    """Doubling B and quartering the weight changes nothing but the route taken."""
    prices = [Price(1, call, Cost.hard(0.06))]
    compiled, general = (
        solve_transport(POINT, moments=[moment], prices=prices, tol=1e-11)
        for moment in (
            Moment.growth(Cost.quadratic(weight)),
            Moment(lambda x, y: 2 * np.expm1(y - x), Cost.quadratic(weight / 4)),
        )
    )
    assert_allclose(compiled.coupling(0.5, 1), general.coupling(0.5, 1), atol=1e-10)
    assert compiled.value == pytest.approx(general.value, abs=1e-10)
    assert abs(compiled.duality_gap) < 1e-10


@pytest.mark.parametrize("seed", range(6))
def test_the_gap_of_a_soft_problem_is_positive_until_it_closes(seed):
    rng = np.random.default_rng(seed)
    terms = {
        "initial": rng.dirichlet(np.ones(3)),
        "moments": [Moment.drift(Cost.quadratic(rng.uniform(0.1, 50), rng.normal(0, 0.2)))],
        "marginals": [
            Marginal(t, rng.random(len(TINY.nodes[k])), rng.uniform(0.1, 5)) for k, t in ((1, 0.2), (3, 1))
        ],
        "prices": [Price(0.5, call, Cost.quadratic(rng.uniform(1, 500), rng.uniform(0, 0.2)))],
    }
    chain = solve_transport(TINY, **terms)
    with pytest.warns(ConvergenceWarning, match="After 1 sweeps the error is .* Raise max_iter"):
        early = solve_transport(TINY, max_iter=1, **terms)
    assert not early.converged
    assert early.value - early.duality_gap < chain.value < early.value
    assert abs(chain.duality_gap) < 1e-11


def test_restarts_from_a_coarse_solution():
    def run(n, vol=0.3, **options):
        lattice = uniform_lattice(np.linspace(0, 1, n + 1), vol, drift=0, delta=8, points_per_std=1.5)
        terms = {"moments": [Moment.drift(Cost.hard())], "marginals": [Marginal(1, norm(0, 0.36).pdf)]}
        return solve_transport(lattice, prices=[Price(0.5, np.square, Cost.hard(0.05))], **terms, **options)

    coarse = run(4)
    cold = run(8)
    warm = run(8, start=coarse)
    assert warm.n_iter < cold.n_iter
    assert_allclose(warm.marginals[4], cold.marginals[4], atol=1e-7)
    vol = coarse.reference_vol()
    assert_allclose(vol(0.2, np.array([-9, 0, 0.2])), np.sqrt(0.05 / 0.5), rtol=1e-4)
    assert_allclose(vol(1.0, np.array([-9, 0, 0.2])), np.sqrt((0.36**2 - 0.05) / 0.5), rtol=1e-4)
    assert run(8, vol).specific_entropy < cold.specific_entropy / 20
    assert run(8, iterate_tol=0.05).n_iter < cold.n_iter


def test_an_impossible_moment_warns():
    with pytest.warns(ConvergenceWarning, match="hard moment cannot be met"):
        chain = solve_transport(POINT, moments=[Moment.second(Cost.hard(50.0))])
    assert not chain.converged


def test_contradictory_prices_warn():
    prices = [Price(1, lambda x: x, Cost.hard(0.3)), Price(1, np.square, Cost.hard(0.01))]
    with pytest.warns(ConvergenceWarning, match="contradict"):
        chain = solve_transport(POINT, prices=prices, max_iter=40)
    assert chain.marginals[-1].sum() == pytest.approx(1)


FAR = uniform_lattice([0, 1], 0.1, drift=0, cover=(-3, 3))


def test_a_negligible_tail_may_lie_out_of_reach():
    chain = solve_transport(FAR, marginals=[Marginal(1, norm(0, 0.07).pdf)])
    assert chain.marginals[1] @ FAR.nodes[1] ** 2 == pytest.approx(0.07**2, abs=1e-9)


def test_a_soft_marginal_pays_for_its_mass_out_of_reach(dense):
    """In one step from a point, the optimum is a geometric mean of the reference and the marginal."""
    law = norm.pdf(FAR.nodes[1], 0.3, 0.5)
    mean = dense(FAR.steps[0])[0] ** (1 / 4) * (law / law.sum()) ** (3 / 4)
    chain = solve_transport(FAR, marginals=[Marginal(1, law, 3.0)])
    assert_allclose(chain.marginals[1], mean / mean.sum(), atol=1e-9)
    assert chain.value == pytest.approx(-4 * np.log(mean.sum()), abs=1e-9)


def test_a_start_that_cannot_reach_the_marginal_is_refused():
    lattice = uniform_lattice([0, 1], 0.1, drift=0, origin=[0.0, 2.0])
    with pytest.raises(ValueError, match=r"time 0 has mass 0.5 that .* cannot take on"):
        solve_transport(lattice, initial=[1, 1], marginals=[Marginal(1, np.abs(lattice.nodes[1]) < 0.2)])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: solve_transport(TINY), "starts from 3 nodes, so it needs an initial law"),
        (lambda: solve_transport(TINY, initial=[1, 1]), "a mass for each of 3 nodes"),
        (lambda: solve_transport(TINY, initial=[1, -1, 1]), "finite and not negative"),
        (lambda: solve_transport(TINY, initial=[0, 0, 0]), "no mass on the nodes"),
        (lambda: solve_transport(POINT, marginals=[Marginal(0.7, norm.pdf)]), "0.7 is not one of"),
        (lambda: solve_transport(POINT, marginals=[Marginal(1, norm.pdf)]), "beyond the nodes.*cover"),
        (lambda: solve_transport(POINT, marginals=[Marginal(1, norm(0, 0.2).pdf)] * 2), "the same time"),
        (lambda: solve_transport(FAR, marginals=[Marginal(1, norm(2, 0.1).pdf)]), "cannot reach"),
        (lambda: solve_transport(POINT, prices=[Price(0, call, Cost.hard())]), "already fixed"),
        (
            lambda: solve_transport(POINT, prices=[Price(1, call, Cost.hard(-1))]),
            "No law gives a price of -1",
        ),
        (lambda: solve_transport(POINT, prices=[Price(1, lambda x: x[:2], Cost.hard())]), "gave the shape"),
        (lambda: solve_transport(POINT, moments=[Moment(lambda x, y: np.nan, Cost.hard())]), "not finite"),
        (
            lambda: solve_transport(POINT, moments=[Moment.drift(Cost.bounds(lambda t, x: x, 0))]),
            "lower bound",
        ),
        (lambda: solve_transport(POINT, tol=0), "tol must be positive"),
        (lambda: solve_transport(POINT, max_iter=1.5), "max_iter must be"),
        (
            lambda: solve_transport(POINT, moments=[Moment.drift(Cost.hard())], start=solve_transport(POINT)),
            "same",
        ),
        (lambda: solve_transport(POINT).coupling(1, 0), "begin must not be after end"),
        (lambda: Cost.quadratic(-1), "weight must be positive"),
        (lambda: Cost.hard(np.nan), "target must be finite"),
        (lambda: Cost.bounds(2, 1), "lower bound"),
        (lambda: Cost.from_conjugate(np.log, np.reciprocal, np.exp), "finite and convex at 0"),
        (lambda: Marginal(1, norm.pdf, 0), "weight must be positive"),
        (lambda: Price(1, call, Cost.hard(lambda t, x: x)), "must be numbers"),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Price(1, call, 0.1), "needs a Cost"),
        (lambda: Moment(3, Cost.hard()), "needs a function"),
        (lambda: solve_transport([0, 1]), "must come from uniform_lattice"),
        (lambda: solve_transport(POINT, moments=Moment.drift(Cost.hard())), "a list of Moment"),
        (lambda: solve_transport(POINT, start=np.zeros(1)), "a result of solve_transport"),
    ],
)
def test_the_wrong_kind_of_input_names_its_cause(attempt, message):
    with pytest.raises(TypeError, match=message):
        attempt()


def test_the_docstring_example():
    failed, attempted = doctest.testmod(solve)
    assert attempted
    assert not failed
