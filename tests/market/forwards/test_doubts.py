"""What the quotes leave open gets a warning, and passing what it names ends it. Any other is an error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator, QuoteWarning, read_quotes
from mmotvol.market.prepare import prepare_quotes

CARRY = {"spot": 100, "rate": 0.04, "dividend_yield": 0.01}


def only_warning(quotes, **parameters):
    with pytest.warns(QuoteWarning) as caught:
        market = prepare_quotes(quotes, **parameters)
    assert len(caught) == 1, [str(warning.message) for warning in caught]
    return market, str(caught[0].message)


def test_puts_alone_warn_of_the_carry_that_is_assumed(make_chain):
    puts = make_chain().query("option_type == 'put' and strike <= 100")
    market, message = only_warning(puts, spot=100)
    assert "Pass rate and dividend_yield" in message
    assert set(market.expiries.forward_source) == set(market.expiries.discount_source) == {"assumed"}
    assert "Pass dividend_yield" in only_warning(puts, spot=100, rate=0.04)[1]
    targets = prepare_quotes(puts, **CARRY).targets
    assert_allclose(targets.std / np.sqrt(targets.maturity), 0.25, atol=1e-6)


def test_vols_need_no_carry():
    quotes = pd.DataFrame({"maturity": 0.5, "strike": [90, 100, 110], "implied_vol": 0.2})
    assert prepare_quotes(quotes, spot=100).curves.forward(0.5) == 100


def test_wide_pairs_warn_until_the_carry_is_passed(make_chain):
    quotes = make_chain(strikes=[95, 100, 105], half_spread=0.8)
    message = only_warning(quotes)[1]
    assert "do not pin the carry down: the rate" in message
    assert "Pass rate." in message
    expiries = prepare_quotes(quotes, rate=0.04).expiries
    assert expiries.forward_uncertainty.between(0.05, 0.8).all()  # Less than the spreads leave open.
    assert (prepare_quotes(quotes, **CARRY).expiries.forward_uncertainty == 0).all()


@pytest.mark.parametrize("rate", [0.0, 0.0004, 0.4])
def test_a_rate_that_parity_contradicts_is_used_aloud(make_chain, rate):
    with pytest.warns(QuoteWarning) as caught:
        market = prepare_quotes(make_chain(), rate=rate)
    assert any("implies a rate of 4.00%, but rate says" in str(warning.message) for warning in caught)
    assert_allclose(market.expiries.rate, rate, atol=1e-12)


def test_a_rate_a_little_off_that_of_parity_is_no_mistake(make_chain):
    assert_allclose(prepare_quotes(make_chain(half_spread=0.05), rate=0.037).expiries.rate, 0.037)


def test_the_twins_show_a_wrong_yield(make_chain):
    market, message = only_warning(make_chain(), **CARRY | {"dividend_yield": 0.0})
    assert "break put-call parity" in message
    assert f"they imply {100 * np.exp(0.03 * 0.25):.6g}" in message
    assert (market.expiries.pairs_met == 0).all()


def test_the_twins_show_a_wrong_forward_column(make_chain):
    assert "column 'forward'" in only_warning(make_chain().assign(forward=100.0))[1]


def test_expiries_on_different_underlyings_are_pointed_out(make_chain):
    quotes = make_chain(
        [0.1, 0.15, 0.2], range(90, 120, 2), forward=lambda t: np.where(t > 0.17, 110.0, 100.0)
    )
    market, message = only_warning(quotes)
    assert "paths across them mean nothing" in message
    assert_allclose(market.expiries.forward, [100, 100, 110], rtol=1e-4)


def test_a_mostly_empty_book_is_pointed_out(make_chain):
    quotes = make_chain()
    quotes.loc[~quotes.strike.between(95, 105), ["bid", "ask"]] = 0.0
    assert "mostly empty: 60 of 78" in only_warning(quotes, **CARRY)[1]


def with_leftovers(make_chain, ratio):
    """A chain, and some rows from when the share cost ``ratio`` times as much."""
    leftovers = make_chain(strikes=[90, 100, 110])
    leftovers[["strike", "bid", "ask"]] *= ratio
    return pd.concat([make_chain().assign(old=False), leftovers.assign(old=True)], ignore_index=True)


@pytest.mark.parametrize("ratio", [0.1, 2, 10])
def test_the_spot_tells_which_rows_are_from_before_a_split(make_chain, ratio):
    quotes = with_leftovers(make_chain, ratio)
    market = prepare_quotes(quotes.assign(spot=100.0))
    assert list(market.status == "before a split") == list(quotes.old)
    assert_allclose(market.expiries.forward, 100 * np.exp(0.03 * market.expiries.maturity), rtol=1e-6)


def test_without_a_spot_the_choice_is_made_aloud(make_chain):
    quotes = with_leftovers(make_chain, 4)
    market, message = only_warning(quotes)
    assert "Pass spot to choose" in message
    assert list(market.status == "before a split") == list(quotes.old)


def test_trade_dates_tell_a_reverse_split(make_chain):
    quotes = with_leftovers(make_chain, 0.1)
    market, _ = only_warning(quotes.assign(last_trade=np.where(quotes.old, "2024-01-02", "2024-01-04")))
    assert list(market.status == "before a split") == list(quotes.old)


def test_scoring_a_thin_fold_doubts_nothing(make_chain):
    quotes = make_chain()
    model = MartingaleSinkhornCalibrator().fit(quotes)
    assert model.score(quotes.query("option_type == 'put' and strike == 90")) > -20


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "cboe_spx_2011-01-24.csv",
        "cboe_spx_2020-03-22.dat",
        "cboe_spx_2022-06-11.csv",
        "datashop_spxw_2019-06-26.csv",
        "optionmetrics_spx_2020-12-01.csv",
        "deribit_btc_2024-03-12.csv",
    ],
)
def test_a_real_index_chain_gets_no_warning_and_its_twins_agree(market_data, name):
    expiries = prepare_quotes(read_quotes(next(market_data.rglob(name)))).expiries
    assert expiries.pairs_met.sum() > 0.95 * expiries.pairs.sum()
    assert expiries.rate.between(-0.01, 0.05).all()
