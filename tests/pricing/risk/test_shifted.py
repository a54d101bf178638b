"""A shifted model against the rule that it is to follow."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, load, read_quotes
from mmotvol import products as p
from mmotvol.market.black import implied_std, unit_price
from mmotvol.market.synthetic import heston_quotes, sample_chain_path

pytestmark = pytest.mark.filterwarnings("error")
BP = 1e-4


def vols(model, maturity, strike):
    maturity, strike = np.broadcast_arrays(np.atleast_1d(maturity), strike)
    return model.predict_implied_vol(pd.DataFrame({"maturity": maturity, "strike": strike}))


def flat_quotes(expiries, vol=0.2, n_strikes=7):
    rows = [(t, 100 * np.exp(vol * t**0.5 * z), vol) for t in expiries for z in np.linspace(-2, 2, n_strikes)]
    return pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])


@pytest.fixture(scope="module")
def listed():
    return MartingaleSinkhornCalibrator(clock="XNYS").fit(read_quotes(sample_chain_path()))


def test_no_shift_changes_nothing(heston):
    same = heston.shifted()
    np.testing.assert_allclose(same.report_.model_vol, heston.report_.model_vol, atol=0.01 * BP)
    spots = np.linspace(70, 130, 13)
    np.testing.assert_allclose(same.local_vol_(0.7, spots), heston.local_vol_(0.7, spots), rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_at_sticky_strikes_each_quote_gains_just_the_vol(heston, seed):
    spot, vol, rate = np.random.default_rng(seed).uniform(-1, 1, 3) * [0.05, 0.03, 0.02]
    days = seed % 3
    quotes = heston_quotes()
    shifted = heston.shifted(spot=spot, vol=vol, rate=rate, days=days)
    got = vols(shifted, quotes.maturity - days / 365, quotes.strike)
    np.testing.assert_allclose(got, quotes.implied_vol + vol, atol=0.1 * BP)
    assert shifted.curves_.spot == pytest.approx(100 * (1 + spot))
    assert shifted.chain_.martingale_error < 1e-9
    assert shifted.report_.inside_spread.all()


@pytest.mark.parametrize(("dynamics", "ratio"), [("sticky_moneyness", 0), (0, 0), (1, 1), (1.6, 1.6)])
def test_the_smile_slides_by_the_skew_stickiness_ratio(heston, dynamics, ratio):
    strikes = np.linspace(85, 115, 7)
    shifted = heston.shifted(spot=-0.04, dynamics=dynamics)
    expected = vols(heston, 1.0, strikes * 0.96 ** (ratio - 1))
    np.testing.assert_allclose(vols(shifted, 1.0, strikes), expected, atol=BP)


def test_a_fixed_local_vol_stays_where_it_is():
    """Under a displaced diffusion, a call is Black's on the spot and the strike plus the displacement."""

    def displaced_vols(spot, t, strikes):
        price = (spot + 100) * unit_price(np.log((strikes + 100) / (spot + 100)), 0.1 * np.sqrt(t))
        return implied_std(np.log(strikes / spot), price / spot) / np.sqrt(t)

    quotes = flat_quotes([0.25, 0.5, 1.0], n_strikes=17)
    quotes["implied_vol"] = displaced_vols(100, quotes.maturity, quotes.strike)
    model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
    shifted = model.shifted(spot=-0.05, days=10, dynamics="local_vol")
    strikes = np.linspace(85, 115, 7)
    t = 1 - 10 / 365
    np.testing.assert_allclose(vols(shifted, t, strikes), displaced_vols(95, t, strikes), atol=0.5 * BP)
    np.testing.assert_allclose(shifted.local_vol_(0.6, strikes), 0.1 * (1 + 100 / strikes), rtol=2e-3)


def test_a_rate_moves_the_forwards_but_not_the_cash_dividends():
    def fitted(rate):
        dividends = [(0.3, 2.0), (0.8, 3.0)]
        calibrator = MartingaleSinkhornCalibrator(
            spot=100, rate=rate, dividend_yield=0.01, dividends=dividends
        )
        return calibrator.fit(flat_quotes([0.25, 0.5, 1.0]))

    t = np.array([0.1, 0.4, 0.9, 1.0, 3.0])
    shifted = fitted(0.03).shifted(rate=0.02).curves_
    np.testing.assert_allclose(shifted.forward(t), fitted(0.05).curves_.forward(t), rtol=1e-12)
    np.testing.assert_allclose(shifted.discount(t), np.exp(-0.05 * t), rtol=1e-12)


def test_a_roll_pays_the_dividends_that_fall_due():
    calibrator = MartingaleSinkhornCalibrator(spot=100, rate=0.04, dividends=[(5 / 365, 2.0), (0.4, 1.0)])
    curves = calibrator.fit(flat_quotes([0.25, 0.5])).shifted(days=7).curves_
    t = 0.5 - 7 / 365
    assert curves.spot == 98
    np.testing.assert_allclose(curves.dividend_times, [0.4 - 7 / 365])
    assert curves.forward(t) == pytest.approx(98 * np.exp(0.04 * t) - np.exp(0.04 * 0.1), abs=2e-3)


def test_a_roll_follows_the_clock(listed):
    """The sample is quoted on a Wednesday, so the third day is a Saturday."""
    clock = listed.clock_
    t = listed.expiries_.maturity[0]
    spot = listed.curves_.spot
    variance = vols(listed, t, spot) ** 2 * t
    for days in (1, 2, 4):
        shifted = listed.shifted(days=days)
        left = t - days / 365
        share = 1 - clock.variance_time(days / 365) / clock.variance_time(t)
        assert vols(shifted, left, spot) ** 2 * left == pytest.approx(share * variance, rel=1e-3)
        assert shifted.clock_.valuation_date == clock.valuation_date + pd.Timedelta(days=days)
    date = "2025-12-19"
    assert shifted.price(p.European(spot, date)) == shifted.price(p.European(spot, (205 - 4) / 365))


def test_a_roll_past_an_event_takes_its_variance_away():
    quotes = flat_quotes(np.array([7, 14, 21, 28]) / 365, vol=0.3)
    quotes["implied_vol"] = np.sqrt(0.09 + (quotes.maturity > 10 / 365) * 0.06**2 / quotes.maturity)
    model = MartingaleSinkhornCalibrator(spot=100, events=[9.5 / 365]).fit(quotes)
    before = model.shifted(days=9)
    assert before.events_.time[0] == pytest.approx(0.5 / 365)
    assert before.events_.implied_move[0] == pytest.approx(0.06, rel=0.01)
    assert vols(before, 12 / 365, 100) == pytest.approx(np.sqrt(0.09 + 0.06**2 * 365 / 12), abs=10 * BP)
    after = model.shifted(days=10)
    assert after.events_.empty
    assert vols(after, 11 / 365, 100) == pytest.approx(0.3, abs=10 * BP)
    assert set(after.report_.status[quotes.maturity < 10 / 365]) == {"expired"}


def test_a_shifted_model_is_whole(listed, tmp_path):
    listed.save(tmp_path / "before.mmot")
    report = listed.report_
    shifted = load(tmp_path / "before.mmot").shifted(spot=-0.03, vol=0.01, days=30)
    pd.testing.assert_frame_equal(shifted.report_, listed.shifted(spot=-0.03, vol=0.01, days=30).report_)
    pd.testing.assert_frame_equal(listed.report_, report)
    used = shifted.report_.query("status == 'used'")
    assert used.model_price.between(used.bid, used.ask).all()

    shifted.save(tmp_path / "after.mmot")
    put = p.American(4800, 0.5, "put")
    for twin in (load(tmp_path / "after.mmot"), pickle.loads(pickle.dumps(shifted))):
        pd.testing.assert_frame_equal(twin.risk(put), shifted.risk(put))
    assert shifted.quote_sensitivities(put).sum() == pytest.approx(shifted.risk(put).vega.iloc[0], rel=0.02)
    paths = shifted.sample_paths(20_000, [0.5], random_state=0, antithetic=True)
    assert paths.mean() == pytest.approx(shifted.curves_.forward(0.5), rel=2e-3)


def test_shifts_compose(heston):
    twice = heston.shifted(spot=0.02, days=3).shifted(spot=-0.05, vol=0.01, days=4)
    once = heston.shifted(spot=1.02 * 0.95 - 1, vol=0.01, days=7)
    np.testing.assert_allclose(twice.report_.model_price, once.report_.model_price, atol=1e-4)


def test_a_shift_that_creates_arbitrage_says_so():
    """Total variances of 0.0225 and 0.0242 leave little to the second half, and 10 points less leave none."""
    quotes = pd.concat([flat_quotes([0.25], vol=0.3), flat_quotes([0.5], vol=0.22)])
    model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
    model.shifted(vol=0.05)
    with pytest.warns(MissedQuotesWarning, match="creates arbitrage: a calendar trade at 0.25 years"):
        shifted = model.shifted(vol=-0.1)
    early, late = shifted.predict(pd.DataFrame({"maturity": [0.25, 0.5], "strike": 100}))
    assert early <= late
    with pytest.warns(MissedQuotesWarning, match="1 of the scenarios create arbitrage"):
        model.scenarios(p.European(100, 0.5), spot=0, vol=[-0.1, 0.05])


def test_a_local_vol_that_does_not_follow_says_so(heston, monkeypatch):
    monkeypatch.setattr("mmotvol.localvol.follow.MAX_ITERATIONS", 1)
    monkeypatch.setattr("mmotvol.localvol.follow.MAX_STEP", 1e-3)
    with pytest.warns(ConvergenceWarning) as caught:
        assert not heston.shifted(spot=-0.1).local_vol_.converged
    assert "local_vol_ stopped short" in str(caught[-1].message)
    with pytest.warns(ConvergenceWarning, match="In 1 of the scenarios .* spot=-0.1 and vol=0"):
        heston.scenarios(p.European(100, 1.0), spot=[-0.1, 0], vol=0)


def test_an_expiry_that_a_move_leaves_far_behind_is_set_aside():
    quotes = flat_quotes([1 / 365, 1.0])
    shifted = MartingaleSinkhornCalibrator(spot=100).fit(quotes).shifted(spot=-0.2)
    assert shifted.report_.status.tolist() == ["shifted out of reach"] * 7 + ["used"] * 7
    np.testing.assert_allclose(vols(shifted, [0.1, 1.0], 80), 0.2, atol=5 * BP)


@pytest.mark.parametrize(
    ("shift", "message"),
    [
        ({"spot": -5}, "relative move"),
        ({"spot": 95}, "relative move"),
        ({"spot": np.nan}, "finite"),
        ({"vol": 2}, "0.01 for a point"),
        ({"vol": -0.25}, "next to none"),
        ({"rate": 1}, "0.01 for a point"),
        ({"days": -1}, "at least 0"),
        ({"days": 0.5}, "whole number"),
        ({"days": 731}, "No quoted expiry is left"),
        ({"days": 1e9}, "at most"),
        ({"dynamics": "sticky_delta"}, "'sticky_moneyness'"),
        ({"dynamics": 150}, "skew-stickiness ratio"),
    ],
)
def test_bad_shifts(heston, shift, message):
    with pytest.raises(ValueError, match=message):
        heston.shifted(**shift)
