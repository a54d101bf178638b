import numpy as np
import pytest
from matplotlib.figure import Figure

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import Barrier, Digital, European, ForwardStart, OneTouch
from mmotvol.reporting import plot_hedge


@pytest.fixture(scope="module")
def heston():
    return MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes(expiries=[0.25, 0.5, 1.0]))


@pytest.mark.parametrize(
    ("product", "via", "paid"),
    [
        (Digital(103, 0.7), None, lambda spots: spots > 103),
        (ForwardStart(1.0, 0.7, start=0.25), 90, lambda spots: np.maximum(spots - 90, 0)),
        (OneTouch(115, 0.7, paid_at="maturity"), None, np.ones_like),
        (OneTouch(115, 0.7, paid_at="maturity"), 100, lambda spots: spots >= 115),
        (Barrier(100, 0.7, barrier=85, barrier_type="down-and-out", monitoring=7), None, np.zeros_like),
    ],
)
def test_the_payoff_is_drawn_between_its_hedges(heston, product, via, paid):
    ax = plot_hedge(heston.bounds(product), Figure().subplots(), via=via)
    payoff, upper, lower = (line.get_ydata() for line in ax.lines)
    assert payoff == pytest.approx(heston.curves_.discount(0.7) * paid(ax.lines[0].get_xdata()))
    assert (lower - 1e-9 <= payoff).all()
    assert (payoff <= upper + 1e-9).all()


def test_an_infinite_bound_is_named_and_bad_input_is_refused(heston):
    bounds = heston.bounds(European(maturity=0.5, payoff=np.square))
    assert "Upper bound: none" in plot_hedge(bounds, Figure().subplots()).get_legend_handles_labels()[1]
    with pytest.raises(ValueError, match="via is for"):
        plot_hedge(bounds, via=100)
    with pytest.raises(TypeError, match=r"model\.bounds"):
        plot_hedge(bounds.lower)
    with pytest.raises(ValueError, match="known payment"):
        plot_hedge(heston.bounds(OneTouch(115, 0.7, touched=True)))
