"""Both solvers on every back end, and on a device that is not the host."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from mmotvol.kernels import get_kernels
from mmotvol.stochastic.chain.rows import WINDOW, branched_rows
from mmotvol.transport import Cost, Marginal, Moment, Price, solve_transport, uniform_lattice
from mmotvol.transport.general.problem import GeneralProblem
from mmotvol.transport.newton.direct import DirectHessian
from mmotvol.transport.newton.kalman import KalmanHessian
from mmotvol.transport.penalties import QuadraticPenalty, Requirement
from mmotvol.transport.problem import Problem
from mmotvol.transport.sinkhorn.sweep import Sinkhorn

LATTICE = uniform_lattice([0, 0.5, 1], 0.2, delta=6, points_per_std=1.5)
CALL = Price(1, lambda x: np.maximum(np.exp(x) - 1, 0), Cost.hard(0.09))
ANY_MOMENTS = [Moment.drift(Cost.quadratic(5.0)), Moment.second(Cost.bounds(upper=0.06))]
MARGINAL = Marginal(0.5, lambda x: np.exp(-20 * x**2))


@pytest.fixture(params=["torch", pytest.param("keops", marks=pytest.mark.slow)])
def backend(request):
    return request.param


@pytest.mark.parametrize("solve", ["newton", "sinkhorn"])
@pytest.mark.parametrize("martingale_penalty", [np.inf, 1e4])
def test_back_ends_reach_the_same_chain(smile_problem, backend, device, solve, martingale_penalty):
    solve = getattr(smile_problem(4, martingale_penalty), solve)
    ours = solve(get_kernels(backend, device))
    compiled = solve(get_kernels("cpu"))
    assert ours.converged
    assert_allclose(ours.prices, compiled.prices, atol=1e-9, rtol=0)
    for mine, other in zip(
        ours.transitions + ours.marginals, compiled.transitions + compiled.marginals, strict=True
    ):
        assert isinstance(mine, np.ndarray)
        assert_allclose(mine, other, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "terms",
    [{"moments": [Moment.growth(Cost.hard())]}, {"moments": ANY_MOMENTS, "marginals": [MARGINAL]}, {}],
)
def test_back_ends_agree_on_the_general_problem(backend, device, terms):
    ours, compiled = (
        solve_transport(LATTICE, prices=[CALL], tol=1e-11, backend=name, device=place, **terms)
        for name, place in ((backend, device), ("cpu", "cpu"))
    )
    assert ours.value == pytest.approx(compiled.value, abs=1e-9)
    assert_allclose(ours.coupling(0.5, 1), compiled.coupling(0.5, 1), atol=1e-9, rtol=0)


class OnlyOnDevice(TorchDispatchMode):
    """Fails on any arithmetic with a host tensor, or in less than double precision."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if operation not in (torch.ops.aten.lift_fresh.default, torch.ops.aten._to_copy.default):
            self.count += 1
            for tensor in tree_leaves((args, result)):
                if isinstance(tensor, torch.Tensor):
                    assert tensor.is_meta, operation
                    assert tensor.dtype == torch.float64 or not tensor.is_floating_point(), operation
        return result


@pytest.fixture
def meta_kernels(backend):
    """Meta tensors hold no data, so what would be read back is made up, and its shape recorded."""

    class Meta(type(get_kernels(backend, "cpu"))):
        waits = 0

        def __init__(self):
            super().__init__(torch.device("meta"))
            self.fetched = []

        def to_numpy(self, values):
            self.fetched.append(tuple(values.shape))
            return np.zeros(values.shape)

        def _any(self, flags):
            self.waits += flags.ndim
            return flags.ndim == 1 and self.waits % 2 == 1

        def run(self, name, row, column, ranges):
            assert all(tensor.is_meta for tensor in (row, column, self.limits, *ranges))
            return self.zeros(
                *{"peak": (len(row), 1), "rows": (len(row), 3), "columns": (len(column), 1)}[name]
            )

    return Meta()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [KalmanHessian, DirectHessian])
def test_newtons_passes_stay_on_the_device(smile_problem, meta_kernels, kind):
    with OnlyOnDevice() as mode:
        problem = smile_problem(2, 1e4).on(meta_kernels)
        point = problem.down(np.zeros(10))
        kind(problem, point.tilts, point.up.marginals, np.ones(10)).solve(point.gradient)
    assert mode.count > 100
    assert set(meta_kernels.fetched) == {(1,), (10,), (11,)}  # V_0, the step, and the prices with the mass.


@pytest.mark.slow
def test_sinkhorns_passes_stay_on_the_device(smile_problem, meta_kernels):
    problem = smile_problem(4)
    with OnlyOnDevice() as mode:
        posed = problem.on(meta_kernels)
        Sinkhorn(posed).sweep(posed.down(np.zeros(10)))
    assert mode.count > 100
    assert set(meta_kernels.fetched) == {(len(problem.lattice.nodes[k]),) for k in (0, 2, 4)} | {(11,)}


@pytest.mark.slow
def test_bands_of_any_moments_stay_on_the_device(meta_kernels):
    with OnlyOnDevice() as mode:
        problem = GeneralProblem(LATTICE, meta_kernels, None, ANY_MOMENTS, [MARGINAL], [CALL], 1e-8).problem
        point = problem.down(np.zeros(problem.size))
        point.tilts[0].push_log(point.up.marginals[0])
    assert mode.count > 20
    assert meta_kernels.fetched
    assert all(set(shape[1:]) <= {len(ANY_MOMENTS)} for shape in meta_kernels.fetched)


@pytest.mark.slow
def test_the_passes_in_two_factors_stay_on_the_device(meta_kernels):
    target = np.linspace(-0.3, 0.3, WINDOW)
    thirds = np.full((1, 3), 1 / 3)
    step = branched_rows(
        np.zeros(1), target, target, np.zeros((1, 3), int), thirds, 0 * thirds, thirds, np.ones(1)
    )
    ones = np.ones(2)
    requirement = Requirement(ones, ones, QuadraticPenalty(ones))
    with OnlyOnDevice() as mode:
        moves = [meta_kernels.martingale_move(step)]
        payoffs = {1: np.ones((2, WINDOW))}
        problem = Problem(meta_kernels, [step.source, target], moves, [1.0], payoffs, requirement, ones)
        assert problem.down(np.zeros(2)).error > 0
    assert mode.count > 50
    assert set(meta_kernels.fetched) == {(1,), (3,)}
