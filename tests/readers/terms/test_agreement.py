"""What a file says twice must agree. The chain has a spot of 100, a rate of 5% and a yield of 1%."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import QuoteError, QuoteWarning, read_quotes
from mmotvol.market.prepare import prepare_quotes

YEARS = np.array([0.2, 1.0])
FORWARDS = 100 * np.exp(0.04 * YEARS)


@pytest.fixture
def chain(black):
    years, strike, is_call = (
        each.ravel() for each in np.meshgrid(YEARS, np.arange(85, 120, 2.5), [True, False])
    )
    price = black(100 * np.exp(0.04 * years), strike, 0.3, years, np.exp(-0.05 * years), is_call)
    kind = np.where(is_call, "call", "put")
    return pd.DataFrame(
        {"T": years, "strike": strike, "type": kind, "bid": price - 0.02, "ask": price + 0.02}
    )


def test_swapped_labels_are_put_right_aloud_or_refused(chain):
    swapped = chain.assign(type=np.where(chain.type == "call", "put", "call"))
    with pytest.warns(QuoteWarning, match="'call' and 'put' are swapped"):
        assert list(read_quotes(swapped).option_type) == list(chain.type)
    with pytest.raises(QuoteError, match="opposite of their labels"):
        read_quotes(chain.query("type == 'put'").drop(columns="type"), option_type="call")
    with pytest.raises(QuoteError, match="'call' and 'put' are swapped"):
        prepare_quotes(swapped.rename(columns={"T": "maturity", "type": "option_type"}))


@pytest.mark.parametrize("sign", ["parity", "spot"])
def test_strikes_in_thousandths_are_divided(chain, sign):
    chain = chain if sign == "parity" else chain.query("type == 'call'").assign(spot=100)
    assert_allclose(read_quotes(chain.assign(strike=1000 * chain.strike)).strike, chain.strike)


@pytest.mark.parametrize("sign", ["parity", "spot"])
def test_strikes_in_another_unit_are_refused_until_it_is_given(chain, sign):
    chain = chain if sign == "parity" else chain.query("type == 'call'").assign(spot=100)
    in_cents = chain.assign(strike=100 * chain.strike)
    with pytest.raises(QuoteError, match="strike_scale"):
        read_quotes(in_cents)
    assert_allclose(read_quotes(in_cents, strike_scale=100).strike, chain.strike)


def test_prices_far_from_the_files_own_vols_are_refused(chain):
    out_of_the_money = chain[(chain.type == "call") == (chain.strike > 100)].assign(iv=0.3)
    assert "implied_vol" not in read_quotes(out_of_the_money)
    per_hundred = out_of_the_money.assign(bid=100 * chain.bid, ask=100 * chain.ask)
    for wrong in (
        per_hundred.assign(spot=100).query("type == 'call'"),
        out_of_the_money.assign(T=chain["T"] * 19.5),
    ):
        with pytest.raises(QuoteError, match="times those of the file's own vols"):
            read_quotes(wrong)
    assert set(read_quotes(wrong, columns={"bid": None, "ask": None}).implied_vol) == {0.3}


@pytest.mark.parametrize(("error", "is_kept"), [(0, True), (0.005, False)])
def test_a_vendors_forward_gives_way_to_parity(chain, error, is_kept):
    stated = chain.assign(forward_price=100 * np.exp(0.04 * chain["T"] + error))
    quotes = read_quotes(stated)
    assert ("forward" in quotes) == is_kept
    assert_allclose(prepare_quotes(quotes).curves.forwards, FORWARDS, rtol=1e-6)
    assert "forward" in read_quotes(stated, columns={"forward": "forward_price"})
    assert "forward" not in read_quotes(stated, columns={"forward": None})


@pytest.mark.parametrize(
    "carry", [{"rate": 0.05, "dividend_yield": 0.01}, {"Interest rate": 5, "Div yield": "1%"}]
)
def test_rates_and_yields_give_the_carry_where_parity_does_not(chain, carry):
    calls = chain.query("type == 'call'").assign(spot=100, **carry)
    for quotes in (calls, calls.drop(columns=["bid", "ask"]).assign(iv=0.3)):
        curves = prepare_quotes(read_quotes(quotes)).curves
        assert_allclose([curves.forwards, curves.discounts], [FORWARDS, np.exp(-0.05 * YEARS)])
    paired = prepare_quotes(read_quotes(chain.assign(spot=100, rate=0.02))).curves
    assert_allclose(paired.discounts, np.exp(-0.05 * YEARS), rtol=1e-4)
    assert_allclose(
        prepare_quotes(read_quotes(calls), rate=0.05, dividend_yield=0.01).curves.forwards, FORWARDS
    )


@pytest.mark.parametrize("name", ["rate", "dividend_yield"])
def test_a_column_of_carry_has_its_own_decimal_mark(chain, name):
    assert_allclose(read_quotes(chain.assign(**{name: "0,02"}))[name], 0.02)


def test_vols_beside_only_a_spot_say_that_the_carry_is_assumed():
    vols = pd.DataFrame({"maturity": 3.0, "strike": [90, 100, 110], "implied_vol": 0.2, "spot": 100})
    with pytest.warns(QuoteWarning, match="Pass rate and dividend_yield"):
        prepare_quotes(vols)


def test_an_empty_book_gives_way_to_last_prices_aloud(chain):
    with pytest.warns(QuoteWarning, match="last prices in column 'LTP'"):
        quotes = read_quotes(chain.assign(LTP=chain.ask, bid=0, ask=0))
    assert_allclose(quotes.price, chain.ask)


def test_a_last_price_does_not_stand_in_for_a_spread_that_is_not_read(chain):
    frame = chain.assign(last=chain.ask, bid_size=1, ask_size=1).rename(
        columns={"bid": "L1 bid", "ask": "L1 ask"}
    )
    with pytest.raises(QuoteError, match=r"a bid and an ask.*'L1 bid', 'L1 ask'"):
        read_quotes(frame)
    assert "price" in read_quotes(frame, columns={"price": "last"})
    assert "price" in read_quotes(frame.drop(columns=["L1 bid", "L1 ask"]))


def test_one_error_lists_all_that_is_missing():
    text = "Tag,Verfall,Art,Basis,Bid,Ask\n2024-01-02,2024-03-15,C,100,5,6"
    columns = {"valuation_date": "Tag", "expiry": "Verfall", "option_type": "Art", "strike": "Basis"}
    with pytest.raises(QuoteError) as error:
        read_quotes(io.StringIO(text))
    assert all(f"{{'{name}': HEADER}}" in str(error.value) for name in columns)
    assert all(header in str(error.value) for header in columns.values())
    assert read_quotes(io.StringIO(text), columns=columns).maturity[0] == pytest.approx(0.2)


def test_any_other_date_shows_whether_the_day_comes_first():
    text = "date,expiry,listed,strike,iv\n01/02/2024,01/03/2024,25/01/2024,100,0.2"
    assert read_quotes(io.StringIO(text)).maturity[0] * 365 == pytest.approx(29)


def test_a_matrix_may_have_each_tenors_date_and_forward_beside_it():
    text = "Expiry,Exp Date,Fwd,90%,100%\n1M,2025-06-27,101,22,20\n1Y,2026-05-28,104,21,19"
    quotes = read_quotes(io.StringIO(text), spot=100, valuation_date="2025-05-28")
    assert_allclose(quotes.maturity * 365, [30, 30, 365, 365])
    assert quotes[["strike", "forward"]].to_numpy().tolist() == [[90, 101], [100, 101], [90, 104], [100, 104]]
