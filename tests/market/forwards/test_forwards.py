"""Each forward against the truth and its own pairs, curves as parameters, and the table of expiries."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator, QuoteError, load
from mmotvol.market.prepare import prepare_quotes

WEEKS = np.arange(1, 13) * 7 / 365
RATES = [(0.1, 0.05), (0.75, 0.04), (3.0, 0.03)]


def in_dividend_season(t):
    """An index that sheds 0.3% in its fifth week, 1.2% in its sixth and 0.5% in its eighth."""
    paid = 0.3 * (t > 30 / 365) + 1.2 * (t > 37 / 365) + 0.5 * (t > 52 / 365)
    return 100 * np.exp(0.04 * t) - paid


def off_centre(quotes, seed):
    """The same spreads, each still holding its true price."""
    shift = np.random.default_rng(seed).uniform(-0.4, 0.4, len(quotes)) * (quotes.ask - quotes.bid)
    return quotes.assign(bid=quotes.bid + shift, ask=quotes.ask + shift)


@pytest.mark.parametrize("seed", range(10))
def test_a_forward_stays_within_its_pairs_spreads_in_a_dividend_season(make_chain, seed):
    quotes = off_centre(make_chain(WEEKS, range(96, 105), forward=in_dividend_season), seed)
    expiries = prepare_quotes(quotes).expiries

    calls, puts = (quotes[quotes.option_type == side].reset_index() for side in ("call", "put"))
    forward = expiries.set_index("maturity").loc[calls.maturity]
    parity = forward.discount.to_numpy() * (forward.forward.to_numpy() - calls.strike)
    assert ((calls.bid - puts.ask <= parity + 1e-12) & (parity <= calls.ask - puts.bid + 1e-12)).all()
    assert_allclose(expiries.forward, in_dividend_season(WEEKS), rtol=2e-4)
    assert (expiries.pairs_met == 9).all()


def test_the_uncertainties_are_of_the_size_of_the_errors(make_chain):
    tables = pd.concat(prepare_quotes(off_centre(make_chain(), seed)).expiries for seed in range(30))
    errors = {
        "forward": tables.forward - 100 * np.exp(0.03 * tables.maturity),
        "discount": tables.discount - np.exp(-0.04 * tables.maturity),
        "rate": tables.rate - 0.04,
    }
    for name, error in errors.items():
        assert 0.4 < np.sqrt(np.mean((error / tables[f"{name}_uncertainty"]) ** 2)) < 1.3, name


@pytest.mark.parametrize(
    ("columns", "parameters", "forward_source", "discount_source"),
    [
        (False, {}, "parity", "parity"),
        (False, {"rate": 0.04}, "parity", "parameters"),
        (False, {"spot": 100, "rate": 0.04, "dividend_yield": 0.01}, "parameters", "parameters"),
        (True, {"spot": 100, "rate": 0.04, "dividend_yield": 0.01}, "column", "column"),
    ],
)
def test_each_source_is_named(make_chain, columns, parameters, forward_source, discount_source):
    quotes = make_chain()
    if columns:
        quotes["forward"] = 100 * np.exp(0.03 * quotes.maturity)
        quotes["discount"] = np.exp(-0.04 * quotes.maturity)
    expiries = prepare_quotes(quotes, **parameters).expiries
    assert set(expiries.forward_source) == {forward_source}
    assert set(expiries.discount_source) == {discount_source}
    assert_allclose(expiries.forward, 100 * np.exp(0.03 * expiries.maturity), rtol=1e-6)
    assert_allclose(expiries.rate, 0.04, atol=1e-5)
    assert (expiries.forward_uncertainty == 0).all() == (forward_source != "parity")


def test_a_lagging_spot_column_does_not_move_the_forwards_of_a_stated_carry(make_chain):
    curves = prepare_quotes(make_chain().assign(spot=100.3), rate=0.04, dividend_yield=0.01).curves
    assert_allclose(curves.forwards, 100 * np.exp(0.03 * curves.times), rtol=1e-6)


def test_a_spot_that_lags_is_not_taken_for_a_carry_beyond_the_last_expiry(make_chain):
    quotes = make_chain([2 / 365], range(97, 104), forward=lambda t: 100 * np.exp(0.04 * t))
    curve = [(1.0, 0.04), (3.0, 0.04)]
    curves = prepare_quotes(quotes.assign(spot=100.4), rate=curve, dividends=[(2.5, 2.0)]).curves
    assert curves.forward(3.0) == pytest.approx(100 * np.exp(0.12) - 2 * np.exp(0.02), rel=1e-6)


@pytest.mark.parametrize(
    "form",
    [list, dict, lambda pairs: pd.Series(dict(pairs)), pd.DataFrame, np.array, lambda pairs: pairs[::-1]],
)
def test_curves_are_followed_at_their_pillars_and_between_them(form):
    quotes = pd.DataFrame({"maturity": [0.5, 1.0], "strike": 100.0, "implied_vol": 0.2})
    yields = [(0.3, 0.01), (2.0, 0.02)]
    curves = prepare_quotes(quotes, spot=100, rate=form(RATES), dividend_yield=form(yields)).curves
    t = np.linspace(0, 3, 61)
    interest = np.interp(t, [0, 0.1, 0.75, 3], [0, 0.005, 0.03, 0.09])
    payout = np.interp(t, [0, 0.3, 2, 3], [0, 0.003, 0.04, 0.06])
    assert_allclose(curves.discount(t), np.exp(-interest), rtol=1e-12)
    assert_allclose(curves.forward(t), 100 * np.exp(interest - payout), rtol=1e-12)


def test_pillars_may_be_dates():
    quotes = pd.DataFrame({"maturity": [0.5], "strike": 100.0, "implied_vol": 0.2})
    rate = [("2024-03-15", 0.05), (pd.Timestamp("2025-01-01"), 0.04)]
    curves = prepare_quotes(quotes, spot=100, rate=rate, valuation_date="2024-01-02").curves
    assert_allclose(curves.discount([73 / 365, 1.0]), np.exp([-0.01, -0.04]))


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ([], "from 1 to"),
        ([0.05, 0.04], "list of"),
        ([(1.0, 5.0)], "decimal between"),
        ([(1.0, np.nan)], "decimal between"),
        ([(0.0, 0.05)], "after the valuation date"),
        ([(365, 0.05)], "in years"),
        ([(1.0, 0.05), (1.0, 0.04)], "two zero rates"),
        ([("2025-01-01", 0.05)], "pass valuation_date"),
        (True, "decimal between"),
    ],
)
def test_a_bad_curve_is_refused(make_chain, rate, message):
    with pytest.raises(QuoteError, match=message):
        prepare_quotes(make_chain(), rate=rate)


@pytest.mark.parametrize("rate", [0.04, [(0.5, 0.04), (3.0, 0.04)]])
def test_a_dividend_above_the_spot_is_refused_also_after_the_last_expiry(make_chain, rate):
    with pytest.raises(QuoteError, match="units of the spot"):
        prepare_quotes(make_chain(), rate=rate, dividends=[(2.0, 150.0)])


@pytest.mark.parametrize("when", [20240617, 136])
def test_an_ex_date_or_a_count_of_days_that_is_given_as_years_is_refused(make_chain, when):
    with pytest.raises(QuoteError, match=f"ex-time of {when:,} years"):
        prepare_quotes(make_chain(), dividends=[(when, 1.0)])


@pytest.fixture(scope="module")
def model():
    quotes = pd.DataFrame({"maturity": [0.5, 1.0], "strike": 100.0, "implied_vol": 0.2})
    dividends = [(0.6, 1.0), (0.9, 0.5)]
    return MartingaleSinkhornCalibrator(spot=100, rate=RATES, dividends=dividends).fit(quotes)


def test_expiries_agree_with_the_curves_and_are_saved(model, tmp_path):
    expiries = model.expiries_
    assert list(expiries.maturity) == [0.5, 1.0]
    assert_allclose(expiries.forward, model.curves_.forward(expiries.maturity))
    assert list(expiries.dividends) == [0.0, 1.5]
    model.save(tmp_path / "model.mmot")
    loaded = load(tmp_path / "model.mmot")
    pd.testing.assert_frame_equal(loaded.expiries_, expiries)
    assert loaded.rate == RATES
    assert loaded.curves_.discount(3.0) == pytest.approx(np.exp(-0.09))


def test_neither_expiries_nor_curves_can_change_the_model(model):
    expiries = model.expiries_
    expiries["forward"] = 0.0
    assert (model.expiries_.forward > 0).all()
    with pytest.raises(ValueError, match="read-only"):
        model.curves_.forwards[0] = 0.0


def test_curves_without_a_valuation_date_refuse_a_date(model):
    with pytest.raises(ValueError, match="no valuation date"):
        model.curves_.forward(np.datetime64("2025-01-01"))
