"""Products and term sheets on the index, on VIX and on both."""

import math

import numpy as np
import pandas as pd
import pytest

from mmotvol import JointVixCalibrator
from mmotvol import products as p

EXPIRY = "2024-02-14"
END = "2024-04-10"


def agree(valuation, samples):
    error = math.hypot(valuation.std_error, samples.std() / len(samples) ** 0.5)
    return abs(valuation.value - samples.mean()) < 4 * error


def test_a_vix_option_is_exact_on_the_chain_and_agrees_with_paths(joint):
    call = p.European(21, EXPIRY, underlying="^VIX")
    exact = joint.price(call)
    on_paths = joint.price(call, method="monte_carlo")
    assert exact.method == "chain"
    assert [exact.value] == pytest.approx(joint.predict_vix({"expiry": [EXPIRY], "strike": [21]}))
    assert abs(on_paths.value - exact.value) < 4 * on_paths.std_error
    assert joint.price(call, funding_spread=0.01).value == pytest.approx(exact.value * math.exp(-0.3 / 365))


def test_a_forward_on_vix_is_its_future(joint):
    strike = joint.solve(p.Forward(20, EXPIRY, underlying="VIX"), "strike", target=0)
    assert strike == pytest.approx(joint.vix_futures_.model[0])


def test_a_term_sheet_reads_both(joint):
    def put_if_calm(trade):
        is_calm = trade.fixing(EXPIRY, "VIX") < 22
        trade.pay(np.where(is_calm, np.maximum(100 - trade.fixing(END), 0), 0), END)

    spots, levels = joint.sample_paths(200_000, [EXPIRY, END], random_state=5, return_vix=True)
    paid = (levels[:, 0] < 22) * np.maximum(100 - spots[:, 1], 0)
    assert agree(joint.price(p.TermSheet(put_if_calm)), joint.curves_.discount(END) * paid)


def test_a_holders_right_on_vix_is_worth_at_least_its_best_date(joint):
    def bermudan(trade):
        for date in EXPIRY, "2024-03-13":
            trade.holder_may_put(np.maximum(trade.fixing(date, "VIX") - 20, 0), date)

    europeans = joint.predict_vix(
        {"expiry": [EXPIRY, "2024-03-13"], "strike": [20, 20], "option_type": ["call"] * 2}
    )
    assert europeans.max() < joint.price(p.TermSheet(bermudan)).value < europeans.sum()


def test_a_vol_swap_has_hestons_convexity_and_a_variance_swap_its_mean(joint):
    """Under the local vol of the same smiles, the vol's own randomness is missing."""
    assert joint.price(p.VarianceSwap(END)).value == pytest.approx(
        0.04 * joint.curves_.discount(END), rel=0.02
    )
    assert joint.price(p.VolSwap(END)).value < joint.calibrator_.price(p.VolSwap(END)).value - 0.001


def test_a_note_without_an_underlying_is_on_the_index_alone(joint):
    terms = {"coupon": 0.02, "observations": 2, "knock_in_barrier": 0.9}
    unnamed, named = (joint.price(p.Autocallable(0.15, **terms, underlying=name)) for name in (None, "SPXW"))
    assert unnamed == named
    assert unnamed.value == pytest.approx(
        joint.calibrator_.price(p.Autocallable(0.15, **terms)).value, abs=0.003
    )


def test_each_takes_its_own_past_fixings(joint):
    def sheet(trade):
        trade.pay(trade.fixing("2024-01-10", "VIX") + 100 * trade.fixing("2024-01-10"), EXPIRY)

    closes = pd.DataFrame({"VIX": [13.0], "SPX": [99.0]}, index=["2024-01-10"])
    value = joint.price(p.TermSheet(sheet), past_fixings=closes).value
    assert value == pytest.approx(9913 * joint.curves_.discount(EXPIRY))
    for alone, missing in (closes["SPX"].rename(None), "VIX"), (closes["VIX"], "SPX"):
        with pytest.raises(ValueError, match=f"needs the fixing of '{missing}'"):
            joint.price(p.TermSheet(sheet), past_fixings=alone)


def test_an_index_without_a_ticker_is_still_one_underlying(index_quotes, vix_quotes):
    model = JointVixCalibrator().fit(
        index_quotes.drop(columns="underlying"), vix=vix_quotes.drop(columns="underlying")
    )
    assert model.price(p.Asian(100, 0.2, underlying="SPX")) == model.price(p.Asian(100, 0.2))
    assert model.price(p.European(20, 30 / 365, underlying="VIX")).value < 3
    with pytest.raises(ValueError, match="on 'B', but the model is of 'A' and 'VIX'"):
        model.price(p.Autocallable(0.2, coupon=0.01, initial_level={"A": 100, "B": 100}))


@pytest.mark.parametrize(
    ("product", "cause"),
    [
        (p.American(100, END), "cannot watch all the time"),
        (p.Asian(100, END, underlying="NDX"), "on 'NDX', but the model is of 'SPX' and 'VIX'"),
        (p.European(20, END, underlying="VIX"), "30 days before the index's last expiry"),
        (p.Underlying(underlying="VIX"), "VIX cannot be held"),
    ],
)
def test_what_it_cannot_price_is_refused(joint, product, cause):
    with pytest.raises(ValueError, match=cause):
        joint.price(product)


def test_only_the_indexs_law_has_greeks_and_bounds(joint):
    call = p.European(100, END)
    on_vix = p.European(20, EXPIRY, underlying="VIX")
    assert joint.price(call).delta == pytest.approx(joint.calibrator_.price(call).delta, abs=1e-3)
    assert joint.bounds(call).upper.value == joint.calibrator_.bounds(call).upper.value
    assert math.isnan(joint.price(on_vix).delta)
    for method in (
        joint.risk,
        joint.scenarios,
        lambda book: joint.explain(book, joint),
        lambda _: joint.shifted(),
    ):
        with pytest.raises(ValueError, match="cannot be shifted"):
            method(p.Book({"call": (1, call), "vix": (1, on_vix)}))
    with pytest.raises(ValueError, match="on VIX has no bounds"):
        joint.bounds(on_vix)
