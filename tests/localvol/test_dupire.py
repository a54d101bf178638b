"""Dupire's equation against Black's formula, and its derivatives against finite differences."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmotvol.localvol.dupire import Grid, Interval
from mmotvol.localvol.spline import Slice

FIRST_EXPIRY = 0.25
EXPONENT = 0.4
KNOTS = np.linspace(-1.5, 1.5, 7)
"""Few and close, so that the grid also reaches the flat wings beyond them."""
LOG_STRIKES = np.array([-0.45, -0.2, -0.003, 0.0, 0.004, 0.13, 0.35])
NO_FLOOR = np.full(len(LOG_STRIKES), -200.0)
BUMP = 1e-5


@pytest.fixture(scope="module")
def grid():
    return Grid(0.1, -2.0, 2.0)


def slice_of(expiry, log_vols):
    return Slice(expiry, 0.25 * expiry**0.5, KNOTS[0], KNOTS[1] - KNOTS[0], log_vols)


def rough_slice(expiry):
    wiggles = np.random.default_rng(0).normal(0, 0.1, len(KNOTS))
    return slice_of(expiry, np.log(0.25) - 0.2 * KNOTS + wiggles)


@pytest.fixture(params=["first", "later"])
def problem(request, grid):
    """An interval, its slice and the prices at its start. Only the first has fully implicit steps."""
    first = Interval(grid, 0.0, FIRST_EXPIRY, FIRST_EXPIRY, EXPONENT)
    if request.param == "first":
        return first, rough_slice(FIRST_EXPIRY), grid.initial
    later = Interval(grid, FIRST_EXPIRY, 1.0, FIRST_EXPIRY, EXPONENT)
    return later, rough_slice(1.0), first.advance(rough_slice(FIRST_EXPIRY), grid.initial)


def by_coefficient(function, vol_slice):
    """Central differences, one column for each coefficient."""
    columns = []
    for bump in BUMP * np.eye(len(KNOTS)):
        up = function(dataclasses.replace(vol_slice, coefficients=vol_slice.coefficients + bump))
        down = function(dataclasses.replace(vol_slice, coefficients=vol_slice.coefficients - bump))
        columns.append((up - down) / (2 * BUMP))
    return np.column_stack(columns)


def test_a_flat_vol_gives_blacks_prices(grid, black):
    interval = Interval(grid, 0.0, 1.0, 1.0, EXPONENT)
    prices = interval.advance(slice_of(1.0, np.full(len(KNOTS), np.log(0.25))), grid.initial)
    (readout,) = grid.readouts([LOG_STRIKES])
    log_prices, _ = readout.read(prices, NO_FLOOR)
    assert_allclose(
        np.exp(log_prices), black(1, np.exp(LOG_STRIKES), 0.25, 1, 1, LOG_STRIKES >= 0), rtol=1e-3
    )


def test_the_tangent_is_the_derivative_of_the_log_prices(grid, problem):
    interval, vol_slice, start = problem
    prices, tangent = interval.linearise(vol_slice, start)
    assert_allclose(prices, interval.advance(vol_slice, start), rtol=1e-12)
    resolved = prices > 1e-12
    assert resolved.sum() > len(prices) / 2
    expected = by_coefficient(lambda bumped: np.log(interval.advance(bumped, start)[resolved]), vol_slice)
    assert_allclose(tangent[resolved, : len(KNOTS)], expected, rtol=1e-6, atol=1e-7)
    assert_allclose(tangent[:, len(KNOTS) :], 0, atol=1e-30)


def test_a_readout_carries_the_tangent_to_the_strikes(grid, problem):
    interval, vol_slice, start = problem
    (readout,) = grid.readouts([LOG_STRIKES])
    floor = NO_FLOOR.copy()
    floor[-1] = -1.0  # Above the last price, which therefore does not move.
    prices, tangent = interval.linearise(vol_slice, start)
    log_prices, jacobian = readout.read(prices, floor, tangent)
    expected = by_coefficient(
        lambda bumped: readout.read(interval.advance(bumped, start), floor)[0], vol_slice
    )
    assert log_prices[-1] == floor[-1]
    assert_allclose(jacobian[:, : len(KNOTS)], expected, rtol=1e-6, atol=1e-7)


def test_the_adjoint_is_the_gradient_in_the_prices_at_the_start(problem):
    interval, vol_slice, start = problem
    weights = np.random.default_rng(1).normal(size=len(start))
    expected = [
        weights @ (interval.advance(vol_slice, start + bump) - interval.advance(vol_slice, start - bump))
        for bump in BUMP * np.eye(len(start))
    ]
    assert_allclose(interval.adjoint(vol_slice, weights), np.divide(expected, 2 * BUMP), atol=1e-8)
