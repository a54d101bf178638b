"""The walker's adjoint, against differences of the walker itself on the same normals."""

import dataclasses

import numpy as np
import pytest

DATES = np.array([0.0, 0.3, 0.7, 1.0])
BUMP = 1e-6


def value(spots):
    return (np.sin(spots[1] / 20) * spots[2] + spots[3] ** 2 / 100).sum()


def slopes(spots):
    in_spots = [0 * spots[0], np.cos(spots[1] / 20) * spots[2] / 20, np.sin(spots[1] / 20), spots[3] / 50]
    return spots * in_spots


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_that_of_the_paths(heston, seed):
    """The steps are long, so that the scheme's second-order terms count."""
    model = heston._fit.model
    surface = model.surface
    times = np.linspace(0, 1, 21)
    rng = np.random.default_rng(seed)
    normals = rng.standard_normal((20, 4096))
    direction = rng.standard_normal(surface.offsets[-1])

    def total(bump):
        changes = np.split(bump * direction, surface.offsets[1:-1])
        slices = [
            dataclasses.replace(each, coefficients=each.coefficients + change)
            for each, change in zip(surface.all_slices, changes, strict=True)
        ]
        bumped = dataclasses.replace(model, surface=surface.with_slices(slices, len(surface.slices)))
        return value(bumped.diffusion_walker(DATES, times).walk(normals).spots)

    terms = model.diffusion_walker(DATES, times).gradient(normals, slopes) * direction
    difference = (total(BUMP) - total(-BUMP)) / (2 * BUMP)
    # The adjoint leaves out that the tables' points move with the vol at the money.
    assert terms.sum() == pytest.approx(difference, abs=5e-3 * np.linalg.norm(terms))
