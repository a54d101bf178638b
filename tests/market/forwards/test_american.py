import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

from mmotvol.market.errors import QuoteWarning
from mmotvol.market.prepare import prepare_quotes
from mmotvol.readers import read_quotes

STRIKES = np.arange(70.0, 165.0, 5.0)


def tree_prices(maturity, side, rate, payout, dividend, steps=600):
    """American prices at 25% vol on a binomial tree; a dividend is (time, cash), taken off every node."""
    dt = maturity / steps
    up = np.exp(0.25 * np.sqrt(dt))
    p = (np.exp((rate - payout) * dt) - 1 / up) / (up - 1 / up)
    value = np.maximum(side * (100 * up ** np.arange(-steps, steps + 1, 2.0) - STRIKES[:, None]), 0)
    for step in range(steps - 1, -1, -1):
        spot = 100 * up ** np.arange(-step, step + 1, 2.0)
        value = np.exp(-rate * dt) * (p * value[:, 1:] + (1 - p) * value[:, :-1])
        if dividend and step == round(dividend[0] / dt):
            value = np.array([np.interp(spot - dividend[1], spot, row) for row in value])
        value = np.maximum(value, side * (spot - STRIKES[:, None]))
    return value[:, 0]


def american_chain(rate=0.05, payout=0.01, dividend=None):
    frames = [
        pd.DataFrame({"maturity": t, "strike": STRIKES, "option_type": name}).assign(
            price=tree_prices(t, side, rate, payout, dividend)
        )
        for t in (0.5, 1.0)
        for name, side in (("call", 1), ("put", -1))
    ]
    return pd.concat(frames, ignore_index=True).assign(exercise="american")


def vols(market):
    return market.targets.std / np.sqrt(market.targets.maturity)


@pytest.mark.parametrize(("rate", "payout"), [(0.05, 0.01), (0.01, 0.05), (-0.01, -0.02)])
@pytest.mark.parametrize("given", [True, False])
def test_the_wings_meet_at_the_true_vol(rate, payout, given):
    today = ql.Settings.instance().evaluationDate
    parameters = {"spot": 100, "rate": rate, "dividend_yield": payout} if given else {}
    market = prepare_quotes(american_chain(rate, payout), **parameters)
    assert_allclose(vols(market), 0.25, atol=1e-3)
    assert market.curves.forward(1.0) == pytest.approx(100 * np.exp(rate - payout), rel=5e-4)
    assert ql.Settings.instance().evaluationDate == today


@pytest.mark.filterwarnings("ignore:Put-call parity implies a rate")
def test_ignoring_early_exercise_would_leave_a_kink(black):
    quotes = american_chain()
    parameters = {"spot": 100, "rate": 0.05, "dividend_yield": 0.01}
    assert np.ptp(vols(prepare_quotes(quotes.drop(columns="exercise"), **parameters))) > 0.005
    market = prepare_quotes(quotes, **parameters)
    assert_allclose(market.price + market.exercise_premium, quotes.price)
    t = quotes.maturity
    european = black(100 * np.exp(0.04 * t), quotes.strike, 0.25, t, np.exp(-0.05 * t), market.is_call)
    used = market.status == "used"
    assert_allclose(market.exercise_premium[used], (quotes.price - european)[used], atol=0.01)


def test_puts_alone_are_converted_until_they_reach_their_exercise_value():
    puts = american_chain().query("option_type == 'put'")
    market = prepare_quotes(puts, spot=100, rate=0.05, dividend_yield=0.01)
    exercised = puts.price <= puts.strike - 100
    assert exercised.any()
    assert "used" not in market.status[exercised]
    assert_allclose(vols(market)[market.targets.log_moneyness < 0.15], 0.25, atol=1e-3)


def test_a_cash_dividend_gives_calls_a_premium():
    dividend = (0.45, 3.0)
    quotes = american_chain(payout=0, dividend=dividend)
    market = prepare_quotes(quotes, spot=100, rate=0.05, dividends=[dividend])
    near = (quotes.maturity == 0.5) & quotes.strike.between(90, 110)
    calls, puts = (market.price[near & (quotes.option_type == side)] for side in ("call", "put"))
    parity = 100 - 3 * np.exp(-0.05 * 0.45) - np.arange(90, 111, 5) * np.exp(-0.05 * 0.5)
    assert_allclose(calls - puts, parity, atol=0.03)
    assert market.exercise_premium[near & market.is_call].min() > 0.3


def test_a_file_without_an_exercise_style_shows_it_in_its_puts(tmp_path, make_chain):
    quotes = american_chain().eval("bid = price - 0.02").eval("ask = price + 0.02")
    quotes.drop(columns=["exercise", "price"]).to_csv(tmp_path / "american.csv", index=False)
    with pytest.warns(QuoteWarning, match="read as American"):
        assert set(read_quotes(tmp_path / "american.csv", spot=100).exercise) == {"american"}
    make_chain(strikes=STRIKES).to_csv(tmp_path / "european.csv", index=False)
    assert "exercise" not in read_quotes(tmp_path / "european.csv", spot=100)
