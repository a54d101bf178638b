import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from mmotvol.market.cleaning.arbitrage import find_arbitrage
from mmotvol.market.errors import QuoteWarning
from mmotvol.market.prepare import prepare_quotes
from mmotvol.market.synthetic import heston_quotes, ssvi_quotes


def quoted_as(kind, quotes):
    price = prepare_quotes(quotes).price
    bare = quotes.drop(columns="implied_vol")
    spread = bare.assign(bid=0.98 * price, ask=1.02 * price)
    return {"implied_vol": quotes, "price": bare.assign(price=price), "bid ask": spread}[kind]


def can_be_met(targets):
    """Whether a linear programme finds convex, falling call prices that rise in time, inside the spreads."""
    x = np.unique(np.r_[0.0, np.exp(targets.log_moneyness)])
    times, expiry = np.unique(targets.maturity, return_inverse=True)
    bounds = np.tile([0.0, 1.0], (len(times), len(x), 1))
    bounds[:, 0, 0] = 1
    intrinsic = np.maximum(1 - np.exp(targets.log_moneyness), 0)
    at = np.searchsorted(x, np.exp(targets.log_moneyness))
    bounds[expiry, at] = np.column_stack([targets.lower + intrinsic, targets.upper + intrinsic])
    slope = np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None]
    shape = np.kron(np.eye(len(times)), np.vstack([-np.diff(slope, axis=0), slope[-1]]))
    rules = np.vstack([shape, np.kron(-np.diff(np.eye(len(times)), axis=0), np.eye(len(x)))])
    return linprog(
        np.zeros(rules.shape[1]), rules, np.zeros(len(rules)), bounds=bounds.reshape(-1, 2)
    ).success


@pytest.mark.slow
@pytest.mark.parametrize("factor", [25, 1 / 25])
@pytest.mark.parametrize("kind", ["implied_vol", "price", "bid ask"])
@pytest.mark.parametrize("make", [ssvi_quotes, heston_quotes])
def test_a_quote_wrong_by_25_is_dropped_alone(make, kind, factor):
    clean = quoted_as(kind, make())
    for row in [*range(15), *range(len(clean) - 3, len(clean))]:
        quotes = clean.copy()
        quotes.loc[row, kind.split()] *= factor
        assert list(np.flatnonzero(prepare_quotes(quotes).status != "used")) == [row]


def test_two_neighbouring_outliers_do_not_hide_each_other():
    quotes = quoted_as("price", ssvi_quotes())
    quotes.loc[[75, 77], "price"] /= 25
    assert list(np.flatnonzero(prepare_quotes(quotes).status == "outlier")) == [75, 77]


@pytest.mark.parametrize("count", [3, 4, 5, 7, 9, 15, 41])
@pytest.mark.parametrize(("jump", "vol"), [(0.05, 0.1), (0.1, 0.15), (0.2, 0.4)])
@pytest.mark.filterwarnings("ignore:Too few strikes")
def test_sparse_and_w_shaped_smiles_are_kept(black, count, jump, vol):
    strike = np.exp(np.linspace(-1, 1, count) * (jump + 0.6 * vol))
    price = sum(black(forward, strike, vol, 0.05, 1, strike >= 1) / 2 for forward in (1 - jump, 1 + jump))
    option_type = np.where(strike >= 1, "call", "put")
    quotes = pd.DataFrame({"maturity": 0.05, "strike": strike, "option_type": option_type, "price": price})
    assert set(prepare_quotes(quotes, spot=1).status) == {"used"}


@pytest.mark.parametrize("seed", range(8))
def test_what_is_left_of_a_stale_chain_can_be_met(seed):
    rng = np.random.default_rng(seed)
    quotes = quoted_as("bid ask", ssvi_quotes().query("maturity < 0.7")).reset_index(drop=True)
    stale = rng.choice(len(quotes), 4, replace=False)
    quotes.loc[stale, ["bid", "ask"]] *= rng.choice([0.5, 1.8], (4, 1))
    market = prepare_quotes(quotes)
    assert can_be_met(market.targets)
    assert 1 <= (market.status != "used").sum() <= 4
    assert len(find_arbitrage(market)) > 0


@pytest.mark.filterwarnings("ignore:Too few strikes")
def test_losing_many_quotes_to_a_wrong_forward_is_said_aloud(make_chain):
    with pytest.warns(QuoteWarning, match="forwards may be wrong"):
        prepare_quotes(make_chain().query("option_type == 'call'"), spot=110)


def calls(maturity, strike, price):
    columns = {"maturity": maturity, "strike": strike, "price": price}
    return pd.DataFrame(columns | {"option_type": "call", "forward": 100.0})


@pytest.mark.parametrize(
    ("quotes", "expected"),
    [
        (calls(1.0, [100, 110, 120], [8, 5.5, 2]), ("butterfly", 1.0, 110, 0.5, 1)),
        (calls(1.0, [110, 100], [8.25, 8]), ("call spread", 1.0, 110, 0.25, 0)),
        (calls([2.0, 2.0, 1.0], [100, 120, 110], [8, 2, 6]), ("calendar", 1.0, 110, 1.0, 2)),
    ],
)
@pytest.mark.filterwarnings("ignore:Too few strikes")
def test_arbitrage_is_reported_by_kind_and_size(quotes, expected):
    report = find_arbitrage(prepare_quotes(quotes))
    assert list(report.columns) == ["kind", "maturity", "strike", "size", "row"]
    assert [tuple(row) for row in report.itertuples(index=False)] == [pytest.approx(expected)]
    wide = quotes.assign(bid=quotes.price - 0.6, ask=quotes.price + 0.6)
    assert find_arbitrage(prepare_quotes(wide)).empty


def test_a_dividend_raises_no_false_alarm(make_chain):
    quotes = make_chain(maturities=(0.49, 0.51), half_spread=0, forward=lambda t: np.where(t < 0.5, 100, 92))
    at_the_money = quotes.query("strike == 100 and option_type == 'call'").price
    assert at_the_money.is_monotonic_decreasing
    assert find_arbitrage(prepare_quotes(quotes)).empty
