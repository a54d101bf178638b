import datetime

import numpy as np
import pytest
import QuantLib as ql

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol import products as p
from mmotvol.market.synthetic import ssvi_quotes

KNOCK = {"barrier": 90, "barrier_type": "down-and-out"}


@pytest.fixture(scope="module")
def dated():
    return MartingaleSinkhornCalibrator(spot=100, valuation_date="2024-01-02").fit(ssvi_quotes())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: p.European(-1, 1.0), "strike must be above 0"),
        (lambda: p.European(np.nan, 1.0), "strike must be a finite number"),
        (lambda: p.European(100), "maturity must be a number of years or a date"),
        (lambda: p.European(100, 0), "maturity must be above 0"),
        (lambda: p.European(100, 365), "at most 200 years"),
        (lambda: p.European(100, "soon"), "is not a date"),
        (lambda: p.European(100, 1.0, payoff=abs), "either a strike or a payoff"),
        (lambda: p.European(maturity=1.0, payoff=3), "payoff must be a function"),
        (lambda: p.American(100, 1.0, "straddle"), "'call', 'put'"),
        (lambda: p.Bermudan(100, []), "from 1 to"),
        (lambda: p.Bermudan(100, 1.0), "must be a list"),
        (lambda: p.Barrier(100, 1.0, barrier=90, barrier_type="down"), "'down-and-out'"),
        (lambda: p.Barrier(100, 1.0, **KNOCK, monitoring="daily"), "monitoring must be"),
        (lambda: p.Barrier(100, 1.0, **KNOCK, rebate=-1), "rebate must be at least 0"),
        (lambda: p.DoubleBarrier(100, 1.0, lower_barrier=120, upper_barrier=80), "must not be above"),
        (lambda: p.Asian(100, 1.0, fixings=0.5), "must be a count"),
        (lambda: p.Cliquet(1.0, local_floor=0.1, local_cap=0.0), "must not be above"),
        (lambda: p.VarianceSwap(1.0, strike=20), "decimal vol"),
        (lambda: p.Autocallable(1.0, coupon=0.02, autocall_barrier=100), "share of the initial level"),
        (lambda: p.Autocallable(1.0, coupon=0.02, knock_in_barrier=60), "must not be above"),
        (lambda: p.Autocallable(1.0, coupon=0.02, memory="no"), "True or False"),
        (lambda: p.Autocallable(1.0, coupon=2), "2% is 0.02"),
        (lambda: p.Autocallable(1.0, coupon=0.02, autocall_barrier=[1, 0.9]), "has 2 for 4"),
        (lambda: p.Autocallable(1.0, coupon=0.02, autocall_barrier=[100] * 4), "share of the initial level"),
        (lambda: p.Autocallable(1.0, coupon=0.02, payment_dates=[1.0]), "has 1 for 4"),
        (lambda: p.Autocallable(1.0, coupon=0.02, first_call=5), "only 4 observations"),
        (lambda: p.Autocallable(1.0, coupon=0.02, first_call=0), "positive whole"),
        (lambda: p.VarianceSwap(1.0, strike=0.2, cap=250), "multiple of the strike"),
        (lambda: p.VarianceSwap(1.0, vega_notional=1000), "needs strike"),
        (lambda: p.VolSwap(1.0, notional=5, vega_notional=1000), "not both"),
        (lambda: p.TermSheet("pay 1"), "script must be a function"),
    ],
)
def test_bad_terms(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("product", "options", "message"),
    [
        (p.European(100, "2250-12-01"), {}, "within 200 years"),
        (p.Barrier(100, 1.0, barrier=90, barrier_type="up-and-out"), {}, "already at or past the barrier 90"),
        (p.Asian(100, 1.0, fixings=[0.5, 0.25]), {}, "rising order"),
        (p.Asian(100, 1.0, fixings=[0.5, 1.5]), {}, "past the maturity"),
        (p.Asian(100, 1.0), {"funding_spread": 0.8}, "such as 0.008"),
        (p.Asian(100, 1.0), {"method": "tree"}, "method must be"),
        (p.Cliquet(1.0, start=1.5), {}, "before the maturity"),
        (p.Barrier(100, 1.0, **KNOCK, start=0.5), {}, "start in the future"),
        (p.Autocallable(1.0, coupon=0.02, observations=2, payment_dates=[0.4, 1]), {}, "before its date"),
        (p.American(100, 1.0), {"method": "monte_carlo"}, "For this American, method"),
        (p.Asian(100, 1.0), {"n_paths": 10}, "at least 1024"),
        (p.American(100, 1.0), {"resolution": 0}, "resolution must be from"),
        (p.Barrier(100, 1.0, **KNOCK, monitoring=20_000), {"resolution": 4}, "past the limit"),
        (p.PathPayoff(lambda paths: paths, [0.2, 1.0]), {}, "one amount per path"),
        (p.PathPayoff(lambda paths: paths[:, 0] * np.nan, [1.0]), {}, "not finite"),
        (p.European(maturity=1.0, payoff=lambda s: np.where(s > 50, s, np.inf)), {}, "not finite at a spot"),
        (p.European(maturity=1.0, payoff=lambda s: np.sin(1e6 * s)), {}, "too rough"),
    ],
)
def test_bad_requests(dated, product, options, message):
    with pytest.raises(ValueError, match=message):
        dated.price(product, **options)


def test_a_limit_that_looks_like_percent_is_warned_of():
    with pytest.warns(UserWarning, match="For 2%, pass 0.02"):
        p.Cliquet(1.0, local_cap=2)


def test_only_products_are_priced(dated):
    with pytest.raises(TypeError, match=r"mmotvol\.products"):
        dated.price("call")


def test_dates_need_a_valuation_date(heston):
    with pytest.raises(ValueError, match="no valuation date"):
        heston.price(p.European(100, "2030-01-01"))


@pytest.mark.parametrize(
    "date", ["2024-07-01", datetime.date(2024, 7, 1), np.datetime64("2024-07-01"), ql.Date(1, 7, 2024)]
)
def test_dates_count_from_the_valuation_date(dated, date):
    assert dated.price(p.European(100, date)) == dated.price(p.European(100, 181 / 365))


def test_products_are_hashable_whatever_their_spelling():
    first = p.Barrier(100, 1, "Put", barrier=90, barrier_type="DownOut", monitoring=np.array([0.5, 1.0]))
    assert len({first, p.Barrier(100.0, 1.0, "put", **KNOCK, monitoring=[0.5, 1])}) == 1
