import dataclasses

import pytest

from mmotvol import products as p
from mmotvol.products.terms import Product

SOUND = [
    p.American(100, 1.0),
    p.Asian(100, 1.0),
    p.Autocallable(1.0, coupon=0.02),
    p.Barrier(100, 1.0, barrier=120, barrier_type="up-and-out"),
    p.Bermudan(100, [0.5, 1.0]),
    p.Cliquet(1.0),
    p.Digital(100, 1.0),
    p.DoubleBarrier(100, 1.0, lower_barrier=80, upper_barrier=120),
    p.DoubleNoTouch(80, 120, 1.0),
    p.European(100, 1.0),
    p.Forward(100, 1.0),
    p.ForwardStart(1.0, 1.0, start=0.5),
    p.Lookback(100, 1.0),
    p.OneTouch(120, 1.0),
    p.PathPayoff(abs, [1.0]),
    p.Underlying(),
    p.VarianceSwap(1.0),
    p.VolSwap(1.0),
]


def test_every_term_of_every_product_is_checked():
    public = {kind for name in p.__all__ if issubclass(kind := getattr(p, name), Product)}
    assert {type(product) for product in SOUND} == public - {p.TermSheet}
    for product in SOUND:
        for term in dataclasses.fields(product):
            with pytest.raises(ValueError, match=term.name):
                dataclasses.replace(product, **{term.name: object()})


@pytest.mark.parametrize("kind", [p.European, p.Lookback])
def test_a_maturity_is_needed_despite_its_default(kind):
    with pytest.raises(ValueError, match="maturity must be"):
        kind(100)
