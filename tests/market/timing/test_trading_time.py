"""The weights come back from the quotes, and dates fall on the exchange's own hours."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator, QuoteError, read_quotes
from mmotvol.market.prepare import prepare_quotes
from mmotvol.products import Asian, Barrier, European, TradingDays, VarianceSwap

FLAT = pd.DataFrame({"maturity": 0.25, "strike": [90.0, 100.0, 110.0], "implied_vol": 0.2, "forward": 100.0})
DAILIES = [f"{day:%Y-%m-%d} 16:00" for day in pd.bdate_range("2024-10-21", "2024-11-15")]
MORNINGS = ["2024-10-25 09:30", "2024-11-15 09:30"]


def money_vols(model, times):
    return model.predict_implied_vol(pd.DataFrame({"maturity": times, "strike": 100.0}))


@pytest.mark.parametrize(("night", "weekend"), [(0.15, 0.04), (0.4, 0.01), (0.05, 0.2), (1.0, 1.0)])
def test_daily_expiries_give_back_the_weights(true_market, night, weekend):
    clock = prepare_quotes(true_market(night, weekend).quotes(DAILIES + MORNINGS)).clock
    assert_allclose([clock.night_weight, clock.weekend_weight], [night, weekend], rtol=0.06, atol=0.002)


def test_any_hour_between_two_expiries_has_its_variance(true_market):
    market = true_market()
    model = MartingaleSinkhornCalibrator().fit(market.quotes(["2025-01-31 16:00"]))
    times = np.random.default_rng(0).uniform(0.002, 0.28, 200)
    assert_allclose(money_vols(model, times), market.vol(times), atol=2e-4)
    even = MartingaleSinkhornCalibrator(clock="calendar").fit(market.quotes(["2025-01-31 16:00"]))
    assert np.ptp(money_vols(even, times)) < 1e-3 < np.ptp(market.vol(times))


def test_the_chain_is_shown_in_calendar_time(earnings_model, earnings, fridays):
    assert set(map(earnings.years, fridays)) <= set(earnings_model.times_)
    assert earnings_model.chain_.times is earnings_model.times_
    chain = earnings_model.chain_
    variances = [mass @ x**2 - (mass @ x) ** 2 for mass, x in zip(chain.marginals, chain.nodes, strict=True)]
    before = chain.times < earnings.years("2024-11-05 16:04")
    expected = earnings.variance(chain.times[before])
    assert_allclose((variances + chain.smoothing_variance)[before], expected, rtol=0.02)


def test_the_two_maps_are_inverse(earnings_model):
    clock = earnings_model.clock_
    times = np.sort(np.random.default_rng(1).uniform(0, 12, 500))
    assert (np.diff(clock.variance_time(times)) > 0).all()
    assert_allclose(clock.calendar_time(clock.variance_time(times)), times, atol=1e-12)
    assert clock.variance_time(11.0) - clock.variance_time(1.0) == pytest.approx(10, rel=0.005)


@pytest.mark.parametrize(
    ("columns", "parameters", "exchange", "is_trading_time"),
    [
        ({}, {"valuation_date": "2024-03-01"}, None, False),
        ({"exchange": "cboe"}, {"valuation_date": "2024-03-01"}, "XNYS", True),
        ({"exchange": "XEUR"}, {"valuation_date": "2024-03-01 12:00"}, "XEUR", True),
        ({"exchange": "XNYS"}, {"valuation_date": "2024-03-01", "clock": "calendar"}, "XNYS", False),
        ({"exchange": "XNYS"}, {"valuation_date": "2024-03-01", "clock": "xswx"}, "XSWX", True),
        ({"exchange": "XNYS"}, {}, None, False),
        ({"exchange": "Deribit"}, {"valuation_date": "2024-03-01"}, None, False),
        ({"exchange": ["XNYS", "XEUR", "XNYS"]}, {"valuation_date": "2024-03-01"}, None, False),
    ],
)
def test_the_choice_of_clock(columns, parameters, exchange, is_trading_time):
    clock = prepare_quotes(FLAT.assign(**columns), **parameters).clock
    assert (clock.exchange, clock.weekend_weight < 1) == (exchange, is_trading_time)


@pytest.mark.parametrize(
    ("symbol", "exchange"), [("SPXW240419C00100000", "XNYS"), ("BTC-19APR24-100-C", None)]
)
def test_a_file_shows_its_exchange(symbol, exchange):
    text = io.StringIO(f"symbol,implied_vol,forward\n{symbol},0.2,100")
    assert prepare_quotes(read_quotes(text, valuation_date="2024-03-01")).clock.exchange == exchange


@pytest.mark.parametrize("clock", ["trading", "CMES", "../x", "", None, 1])
def test_an_unknown_clock_is_refused(clock):
    with pytest.raises(ValueError, match="clock must be 'auto', 'calendar', or the code"):
        prepare_quotes(FLAT, valuation_date="2024-03-01", clock=clock)


def test_an_exchange_needs_a_valuation_date():
    with pytest.raises(QuoteError, match="pass valuation_date"):
        prepare_quotes(FLAT, clock="XNYS")


def test_a_date_is_its_close_also_after_a_change_of_the_clocks(earnings_model, earnings):
    days = ["2024-11-01", "2024-11-05", "2024-11-29"]
    times = [
        earnings.years(moment) for moment in ("2024-11-01 16:00", "2024-11-05 16:00", "2024-11-29 13:00")
    ]
    expected = earnings_model.predict(pd.DataFrame({"maturity": times, "strike": 100.0}))
    assert_allclose(earnings_model.predict(pd.DataFrame({"expiry": days, "strike": 100.0})), expected)
    assert_allclose([earnings_model.price(European(100, day)).value for day in days], expected)


def test_closes_skip_holidays_and_keep_half_days(earnings_model, earnings):
    closes = earnings_model.clock_.closes("2024-12-02")
    last = ["2024-11-26 16:00", "2024-11-27 16:00", "2024-11-29 13:00", "2024-12-02 16:00"]
    assert_allclose(closes[-4:], [earnings.years(moment) for moment in last])
    assert closes[0] == pytest.approx(earnings.years("2024-10-18 16:00"))
    assert len(closes) == 31


def test_closes_from_a_plain_date_are_whole_days():
    clock = prepare_quotes(FLAT, valuation_date="2024-11-26", clock="XNYS").clock
    assert_allclose(365 * clock.closes(7 / 365), [1, 3, 6, 7])


def test_trading_days_are_the_nearest_closes(earnings_model):
    def value(monitoring):
        put = Barrier(100, "2024-10-30", "put", barrier=98, barrier_type="down-and-in", monitoring=monitoring)
        return earnings_model.price(put).value

    # Even times fall on the 24th; or on the 20th, a Sunday, and every second day after it.
    assert value(TradingDays(2)) == value(["2024-10-24", "2024-10-30"])
    assert value(TradingDays(6)) == value([f"2024-10-{day}" for day in (21, 22, 24, 25, 28, 30)])
    assert value(TradingDays()) == value(TradingDays(9)) > value(TradingDays(6))


def test_a_variance_swap_on_the_closes_pays_the_variance(earnings_model, earnings):
    maturity = earnings.years("2024-11-11 16:00")
    swap = earnings_model.price(VarianceSwap("2024-11-11", fixings=TradingDays()))
    assert swap.value == pytest.approx(earnings.vol(maturity) ** 2, rel=0.005)


def test_trading_days_that_cannot_be_had_are_refused(earnings_model, heston):
    with pytest.raises(ValueError, match=r"needs from 12 .* but there are 6"):
        earnings_model.price(Asian(100, "2024-10-25", fixings=TradingDays(12)))
    with pytest.raises(ValueError, match="clock='XNYS'"):
        heston.price(Asian(100, 1.0, fixings=TradingDays(12)))
    for count in (0, 2.5, True, "12"):
        with pytest.raises(ValueError, match="count must be"):
            TradingDays(count)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cboe_spx_2022-06-11", "datashop_spxw_2019-06-26"])
def test_hidden_expiries_of_a_real_chain_are_priced_inside_their_spreads(market_data, name):
    quotes = read_quotes(market_data / "vendor" / f"{name}.csv")
    market = prepare_quotes(quotes)
    quotes = quotes[(market.status == "used") & (quotes.bid > 0) & quotes.maturity.between(0.001, 0.6)]
    times = quotes.maturity.to_numpy()
    quotes = quotes.assign(forward=market.curves.forward(times), discount=market.curves.discount(times))
    inside = []
    for first in (1, 2):
        is_hidden = quotes.maturity.isin(np.unique(times)[first:-1:2])
        hidden = quotes[is_hidden]
        model = MartingaleSinkhornCalibrator().fit(quotes[~is_hidden])
        scale = model.curves_.forward(times[is_hidden]) / hidden.forward
        prices = model.predict(hidden.assign(strike=hidden.strike * scale)) / scale
        inside += prices.between(hidden.bid, hidden.ask).tolist()
    assert np.mean(inside) > 0.85
