"""Whole solves under the fused kernels, and what each pass launches and reads."""

import collections
import dataclasses
import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.kernels import get_kernels
from mmotvol.kernels.conditions import BalancedRows
from mmotvol.market.synthetic import heston_quotes, heston_vix_quotes
from mmotvol.stochastic.chain.rows import WINDOW, branched_rows
from mmotvol.transport import Cost, Marginal, Moment, Price, solve_transport, uniform_lattice
from mmotvol.transport.descent import solve
from mmotvol.transport.general.problem import GeneralProblem
from mmotvol.transport.lbfgs import Lbfgs, RenewedLbfgs
from mmotvol.transport.moments import balanced_move
from mmotvol.transport.newton.directions import Newton
from mmotvol.transport.penalties import QuadraticPenalty, Requirement
from mmotvol.transport.problem import Problem
from mmotvol.vix.calibration.pipeline import JointCalibration
from mmotvol.vix.calibration.quotes import fit_smiles, vix_market

CPU = get_kernels("cpu")
LATTICE = uniform_lattice([0, 0.2, 1], 0.2, delta=2, points_per_std=1)
CALL = Price(1, lambda x: np.maximum(np.exp(x) - 1, 0), Cost.hard(0.08))
TWO_MOMENTS = [Moment.drift(Cost.quadratic(5.0)), Moment.second(Cost.bounds(upper=0.045))]
MARGINAL = Marginal(0.2, np.ones(len(LATTICE.nodes[1])), weight=0.1)


def general(kernels, moments, marginals=()):
    return GeneralProblem(LATTICE, kernels, None, moments, marginals, [CALL], tol=1e-10).problem


def one_factor(kernels):
    return general(kernels, [Moment.growth(Cost.hard())])


def two_conditions(kernels):
    return general(kernels, TWO_MOMENTS)


def with_a_marginal(kernels):
    return general(kernels, TWO_MOMENTS, [MARGINAL])


def no_conditions(kernels):
    return general(kernels, [])


def two_factors(kernels):
    """One step from four states to three layers."""
    source = np.linspace(-0.05, 0.05, 4)
    target = np.tile(np.linspace(-0.4, 0.4, WINDOW), 3)
    start = np.tile(WINDOW * np.arange(3), (4, 1))
    shares = np.random.default_rng(0).dirichlet([2, 6, 2], 4)
    stds = np.tile([0.06, 0.1, 0.14], (4, 1))
    rows = branched_rows(source, target, target, start, shares, np.tile(source[:, None], 3), stds, np.ones(4))
    moves = [kernels.martingale_move(rows._replace(final_reach=1e-6))]
    payoffs = {1: np.maximum(np.exp(target) - 1, 0)[None]}
    price = np.array([0.05])
    requirement = Requirement(price, price, QuadraticPenalty(np.zeros(1)))
    return Problem(
        kernels,
        [source, target],
        moves,
        [1.0],
        payoffs,
        requirement,
        np.full(1, 1e-10),
        initial=np.full(4, 0.25),
    )


def balanced(kernels):
    """Two steps of rows that name some targets twice, with three conditions and then one that is void."""
    rng = np.random.default_rng(1)
    nodes = [np.zeros(1), np.zeros(3), np.zeros(12)]
    moves = []
    for source, target in itertools.pairwise(nodes):
        columns = rng.integers(len(target), size=(len(source), 16))
        band = rng.dirichlet(np.full(16, 5.0), len(source))
        conditions = rng.normal(size=(len(source), 3, 16))
        conditions -= conditions @ band[:, :, None]
        conditions[1:, 2] = 0
        moves.append(balanced_move(kernels, BalancedRows(columns, len(target), np.log(band), conditions)))
    prices = np.array([0.4, 0.45])
    payoffs = {1: np.array([[0.0, 0.3, 1.0]]), 2: np.linspace(0, 1, 12)[None]}
    requirement = Requirement(prices, prices, QuadraticPenalty(np.zeros(2)))
    return Problem(kernels, nodes, moves, [1.0, 1.0], payoffs, requirement, np.full(2, 1e-10))


@dataclasses.dataclass
class Scaled:
    """A preconditioner that is a multiple of the identity."""

    curvature: float

    def solve(self, right):
        return right / self.curvature


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pose", "method"),
    [
        (one_factor, Newton),
        (two_factors, lambda: Lbfgs(Scaled(1e-3))),
        (two_conditions, Newton),
        (no_conditions, Newton),
        (balanced, RenewedLbfgs),
    ],
    ids=["one factor", "two factors", "two conditions", "none", "balanced"],
)
def test_a_solve_reaches_the_cpus_chain(fused, pose, method):
    ours, theirs = (solve(pose(kernels), method(), max_iter=30) for kernels in (fused, CPU))
    assert ours.converged
    assert ours.n_iter > 1
    assert_allclose(ours.prices, ours.point.problem.requirement.lower, atol=1e-10, rtol=0)
    for mine, other in zip(
        ours.transitions + ours.marginals, theirs.transitions + theirs.marginals, strict=True
    ):
        assert_allclose(mine, other, atol=1e-9, rtol=0)


@pytest.mark.slow
def test_sinkhorn_with_a_marginal_and_a_start(fused, device):
    terms = {"moments": TWO_MOMENTS, "marginals": [MARGINAL], "prices": [CALL]}
    start = solve_transport(LATTICE, tol=1e-7, **terms)
    ours = solve_transport(LATTICE, start=start, tol=1e-10, backend="torch", device=device, **terms)
    theirs = solve_transport(LATTICE, tol=1e-10, **terms)
    assert ours.converged
    assert ours.n_iter > 0
    assert ours.value == pytest.approx(theirs.value, abs=1e-9)
    assert_allclose(ours.coupling(0.2, 1), theirs.coupling(0.2, 1), atol=1e-9, rtol=0)


@pytest.mark.cuda
@pytest.mark.parametrize("device", ["cuda"], indirect=True)
@pytest.mark.parametrize("n_moments", [0, 1, 2, 3])
def test_a_solve_of_many_warps_repeats_to_the_last_bit(fused, device, n_moments):
    lattice = uniform_lattice(np.linspace(0, 1, 5), 0.2, points_per_std=20)
    moments = [*TWO_MOMENTS, Moment(lambda x, y: (y - x) ** 3, Cost.quadratic(10.0))][:n_moments]
    terms = {"moments": moments, "prices": [CALL], "tol": 1e-11}
    first, second = (solve_transport(lattice, device=device, **terms) for _ in range(2))
    masses = np.concatenate(first.marginals)
    assert masses.tobytes() == np.concatenate(second.marginals).tobytes()
    assert_allclose(masses, np.concatenate(solve_transport(lattice, **terms).marginals), atol=1e-9, rtol=0)


@pytest.mark.slow
def test_a_joint_fit_of_vix_takes_the_cpus_steps(fused, device):
    """The interpreter is slow, so there it takes only one."""
    settings = {"resolution": 0.25, "max_iter": 1} if device == "cpu" else {}
    quotes = heston_quotes(expiries=[0.2])
    index = MartingaleSinkhornCalibrator().fit(quotes)._fit
    market = vix_market(heston_vix_quotes([0.1]), index)
    smiles = fit_smiles(market, MartingaleSinkhornCalibrator()._settings())
    ours, theirs = (
        JointCalibration(index, market, smiles, kernels, **settings).run() for kernels in (fused, CPU)
    )
    assert len(ours.history) == len(theirs.history) > 0
    assert ours.model.chain.martingale_error < 1e-9
    assert_allclose(ours.model.chain.marginals[-1], theirs.model.chain.marginals[-1], atol=1e-7, rtol=0)
    assert_allclose(ours.vix_futures, theirs.vix_futures, rtol=1e-6)


class Traffic(TorchDispatchMode):
    """Counts Triton's launches, the host's reads, and torch's operations that are more than bookkeeping."""

    def __init__(self, triton, monkeypatch):
        super().__init__()
        self.counts = collections.Counter()
        self.is_launching = False
        launcher = triton.KernelInterface.__getitem__

        def counting(kernel, grid):
            def launch(*arguments, **options):
                self.counts["launches"] += 1
                self.is_launching = True  # The interpreter copies tensors, as a GPU would not.
                launcher(kernel, grid)(*arguments, **options)
                self.is_launching = False

            return launch

        monkeypatch.setattr(triton.KernelInterface, "__getitem__", counting)
        for name in "numpy", "tolist", "item", "__bool__", "__float__", "__int__", "__index__":
            monkeypatch.setattr(torch.Tensor, name, self._reading(getattr(torch.Tensor, name)))

    def _reading(self, method):
        def read(tensor, *arguments):
            self.counts["reads"] += not self.is_launching
            return method(tensor, *arguments)

        return read

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        is_free = operation.is_view or operation is torch.ops.aten.new_empty.default
        self.counts["operations"] += not (is_free or self.is_launching)
        return operation(*args, **(kwargs or {}))

    def of(self, action):
        self.counts.clear()
        with self:
            return action(), dict(+self.counts)


@pytest.mark.parametrize("pose", [one_factor, two_factors, with_a_marginal, no_conditions])
def test_a_pass_is_one_launch_a_step_and_one_read(fused, triton, monkeypatch, pose):
    problem = pose(fused)
    duals = np.zeros(problem.size)
    first = problem.down(duals)
    assert first.error > 1  # Also transposes the bands, which is done once.
    traffic = Traffic(triton, monkeypatch)

    point, down = traffic.of(lambda: problem.down(duals, first.guesses))
    _, up = traffic.of(lambda: point.gradient)
    for counts in down, up:
        assert (counts["launches"], counts["reads"]) == (len(problem.moves), 1)

    tilt = point.tilts[0]
    mass = point.up.marginals[0]
    log_mass = mass.log()
    assert traffic.of(lambda: problem.moves[0].down(point.values[1], tilt.guess))[1] == {"launches": 1}
    assert traffic.of(lambda: tilt.push(mass))[1] == {"launches": 1}
    assert traffic.of(lambda: tilt.push_log(log_mass))[1] == {"launches": 1}
