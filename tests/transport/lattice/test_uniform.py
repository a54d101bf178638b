import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmotvol.transport import uniform_lattice
from mmotvol.transport.restarts import interpolate_potentials


def test_the_grid_is_the_papers():
    times = np.linspace(0, 1, 17)
    lattice = uniform_lattice(times, 0.2, drift=0, delta=4, points_per_std=10)
    for time, step in zip(times[1:], lattice.steps, strict=True):
        assert_allclose(step.target[[0, -1]], [-4 * 0.2 * time**0.5, 4 * 0.2 * time**0.5])
        assert_allclose(np.diff(step.target), 0.2 * 0.25 / 10, rtol=0.02)
        assert step.width == pytest.approx(2 * 4 * 10 + 1, abs=2)


def test_the_bands_grow_as_the_steps_to_the_power_three_halves():
    sizes = [uniform_lattice(np.linspace(0, 1, n + 1), 0.2).size for n in (64, 256)]
    assert np.log(sizes[1] / sizes[0]) / np.log(4) == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_without_a_drift_the_reference_is_an_exact_martingale(dense, seed):
    rng = np.random.default_rng(seed)
    times = np.r_[0, np.cumsum(rng.uniform(0.01, 0.3, 6))]
    level = rng.uniform(0.05, 1)
    cover = np.outer(times, [-2, 1])
    lattice = uniform_lattice(times, lambda t, x: level * (1 + np.tanh(x) ** 2 + t), cover=cover)
    for step, (low, high) in zip(lattice.steps, cover[1:], strict=True):
        assert step.target[0] <= low < high <= step.target[-1]
        assert_allclose(dense(step).sum(1), 1, rtol=1e-10)
        assert_allclose(dense(step) @ np.exp(step.target), np.exp(step.source), rtol=1e-10)


def test_the_reference_has_the_drift_and_local_vol_asked_for(dense):
    def vol(t, x):
        return 0.3 + 0.1 * np.sin(x + t)

    lattice = uniform_lattice(np.linspace(0, 2, 11), vol, drift=lambda t, x: 3 - x, delta=9, origin=[1.0])
    mass = np.ones(1)
    for time, step in zip(lattice.times, lattice.steps, strict=False):
        held = mass > 1e-6
        moves = step.target - step.source[:, None]
        mean = (dense(step) * moves).sum(1)
        second = (dense(step) * moves**2).sum(1)
        assert_allclose(mean[held], 0.2 * (3 - step.source[held]), atol=1e-9)
        assert_allclose((second - mean**2)[held], 0.2 * vol(time + 0.1, step.source[held]) ** 2, atol=1e-9)
        mass = mass @ dense(step)


def test_potentials_are_interpolated_in_time_and_space():
    def potentials(lattice):
        middles = (lattice.times[1:] + lattice.times[:-1]) / 2
        return [np.c_[t + 2 * x, -x] for t, x in zip(middles, lattice.nodes, strict=False)]

    coarse, fine = (uniform_lattice(np.linspace(0, 1, n + 1), 0.1, origin=[-1, 1]) for n in (4, 8))
    found = interpolate_potentials(coarse, potentials(coarse), fine)
    expected = potentials(fine)
    for k in range(1, 7):
        inside = np.abs(fine.nodes[k]) < 1
        assert_allclose(found[k][inside], expected[k][inside], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 1, 1]}, "times must be .* strictly rising"),
        ({"times": [0]}, "at least 2"),
        ({"origin": [1, 0]}, "origin must be"),
        ({"vol": 0}, "vol must be positive and finite, but is 0"),
        ({"vol": lambda t, x: [1, 2]}, "one value per node"),
        ({"drift": np.inf}, "drift is not a finite number"),
        ({"delta": 0}, "must be at least 1"),
        ({"cover": [1, 2, 3]}, "cover must have the shape"),
        ({"max_spacing": 0}, "max_spacing positive"),
        ({"points_per_std": 1e9}, "more than the limit"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        uniform_lattice(**{"times": [0, 1], "vol": 0.2, **options})
