"""The envelope of asks, against the lowest of all chords between them."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmotvol.market.cleaning.envelope import UNIT_FORWARD


def lowest_chord(x, y, at):
    """A call is worth no more than one struck lower, or than a blend of two on either side."""
    lowest = y[x <= at].min()
    for left, right in itertools.product(np.flatnonzero(x < at), np.flatnonzero(x > at)):
        lowest = min(lowest, np.interp(at, x[[left, right]], y[[left, right]]))
    return lowest


@pytest.mark.parametrize("seed", range(25))
def test_points_in_any_order_and_with_ties(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([1, 2, 5, 30]))
    x = np.r_[0.0, rng.integers(1, 17, count) / 8]
    y = np.r_[1.0, np.round(16 * np.exp(-2 * x[1:]) + rng.uniform(0, 3, count)) / 16]
    envelope = UNIT_FORWARD
    for quotes in np.array_split(np.arange(count), 3):
        envelope = envelope.lowered_by(x[1 + quotes], y[1 + quotes], quotes)

    at = np.linspace(0, 2.5, 41)
    expected = np.array([lowest_chord(x, y, each) for each in at])
    assert_allclose(envelope.excess(at, expected), 0, atol=1e-14)
    assert_array_equal(envelope.moneyness, x[1 + envelope.quote])
    assert_array_equal(envelope.call, y[1 + envelope.quote])
    slopes = np.diff(envelope.call) / np.diff(envelope.moneyness)
    assert np.all(slopes < 0) and np.all(np.diff(slopes) > 0)
