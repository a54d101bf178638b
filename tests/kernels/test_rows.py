"""Rows that are solved in groups, and those left over, against the definition of a tilt."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from mmotvol.kernels import Step
from mmotvol.kernels.cpu import CpuMove, loops


@pytest.mark.parametrize("softness", [0.0, 1e-3])
@pytest.mark.parametrize("is_grouped", [True, False])
@pytest.mark.parametrize("seed", range(30))
def test_any_mix_of_easy_and_hard_rows_with_any_contents_of_the_scratch(
    seed, is_grouped, softness, monkeypatch
):
    rng = np.random.default_rng(seed)
    sources = int(rng.choice([1, 7, 8, 9, 30]))
    width = int(rng.choice([3, 8, 13, 40]))
    target = np.linspace(-0.5, 0.5, width + int(rng.choice([0, 5, 60])))
    gap = target[1] - target[0]
    start = np.sort(rng.integers(0, len(target) - width + 1, sources))
    source = target[start] + gap * (width - 1) * rng.uniform(0.3, 0.7, sources)
    kernel_std = gap * width * rng.uniform(0.08, 0.3, sources)
    is_hard = rng.random(sources) < 0.3
    reference_hedge = np.where(is_hard, 300.0, 0.1) * rng.normal(size=sources) / kernel_std
    log_values = rng.normal(size=len(target))

    zeros = np.zeros(sources)
    step = Step(
        1.0, source, target, start, width, target, 0 * target, source, kernel_std, reference_hedge, zeros
    )
    scratch = np.full_like(loops.tilt_scratch(sources, len(target)), np.nan)
    monkeypatch.setattr(loops, "tilt_scratch", lambda *sizes: scratch)
    move = CpuMove(step.rows, softness, overwrite=True)
    move.is_grouped = is_grouped
    move.band[:] = np.nan
    tilt = move.down(log_values)
    band = tilt.probabilities()
    hedge = tilt.hedges[:, 0]
    log_sum = tilt.values - softness * hedge**2 / 2

    columns = start[:, None] + np.arange(width)
    moves = target[columns] - source[:, None]
    returns = np.expm1(moves)
    logits = log_values[columns] - 0.5 * (moves / kernel_std[:, None]) ** 2
    logits += (reference_hedge + hedge)[:, None] * returns
    assert_allclose(band, softmax(logits, axis=1), atol=1e-9, rtol=0)
    assert_allclose(log_sum, logsumexp(logits, axis=1), atol=1e-8)
    assert_allclose(band.sum(1), 1, atol=1e-14, rtol=0)
    assert_allclose((band * returns).sum(1), -softness * hedge, atol=1e-10, rtol=0)
