"""Trees that are rolled back together, or shared between threads, give what each gives alone."""

import numpy as np
from numpy.testing import assert_array_equal

from mmotvol._native.threads import standing_threads
from mmotvol.market.curves import Curves
from mmotvol.market.forwards.american.premium import Options, sample_curves, sample_times, tree_premiums

EXPIRIES = np.array([0.25, 0.5, 1.0])


def curves_of(rate, ex_times):
    ex_times = np.array(ex_times, float)
    forwards = 100 * np.exp(rate * EXPIRIES) - 2.0 * ex_times.searchsorted(EXPIRIES)
    return Curves(100.0, EXPIRIES, forwards, np.exp(-rate * EXPIRIES), ex_times, np.full(len(ex_times), 2.0))


def test_curves_with_different_dividends_in_one_call():
    all_curves = [curves_of(0.05, []), curves_of(0.02, [0.1, 0.4, 0.9]), curves_of(0.08, [0.45])]
    times = sample_times(EXPIRIES)
    each_sampled = [sample_curves([curves], times) for curves in all_curves]
    rng = np.random.default_rng(0)
    count = 600
    which = np.sort(rng.integers(0, 3, count))
    maturity = np.where(np.arange(count) % 300 < 250, 1.0, 0.5)  # So curves change within a maturity.
    options = Options(
        maturity=maturity,
        strike=rng.uniform(80, 120, count),
        side=rng.choice([-1.0, 1.0], count),
        std=0.25 * np.sqrt(maturity),
        skew=np.full(count, -0.5),
    )
    alone = [
        tree_premiums(each_sampled[row], Options(*(values[[i]] for values in options)), 100)[0]
        for i, row in enumerate(which)
    ]
    with standing_threads():
        together = tree_premiums(sample_curves(all_curves, times), options, 100, which=which)
    assert np.mean(together > 0.01) > 0.4
    assert_array_equal(together, alone)
