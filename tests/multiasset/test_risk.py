"""Greeks and scenarios of several underlyings."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, MultiAssetModel
from mmotvol import products as p

NOTE = p.Autocallable(2.0, coupon=0.02, observations=8, coupon_barrier=0.7, notional=100)
MARKET = {"a": 100.0, "b": 100.0, "vol_a": 0.3, "vol_b": 0.2, "rate": 0.0, "correlation": 0.5, "time": 1.0}
"""The rate is a move from the fitted one."""


def exchange(trade):
    trade.pay(np.maximum(trade.fixing(1, "A") - trade.fixing(1, "B"), 0), 1)


def margrabe(a, b, vol_a, vol_b, rate, correlation, time, quanto=None):
    """If A is a quanto, its forward grows at its own rate less that drift."""
    if quanto is not None:
        a *= np.exp(-(rate + quanto * vol_a) * time)
    std = np.sqrt((vol_a**2 + vol_b**2 - 2 * correlation * vol_a * vol_b) * time)
    d1 = np.log(a / b) / std + std / 2
    return a * ndtr(d1) - b * ndtr(d1 - std)


@pytest.mark.parametrize("quanto", [None, (0.2, -0.4)])
def test_an_exchange_options_greeks_are_margrabes(flat, quanto):
    def value(**moves):
        moved = {term: level + moves.get(term, 0) for term, level in MARKET.items()}
        return margrabe(**moved, quanto=quanto and quanto[0] * quanto[1])

    def slope(term):
        return (value(**{term: 1e-4}) - value(**{term: -1e-4})) / 2e-4

    truth = {"value": value(), "theta": value(time=-1 / 365) - value(), "correlation": slope("correlation")}
    for name in "ab":
        truth[f"delta_{name.upper()}"] = slope(name)
        truth[f"gamma_{name.upper()}"] = value(**{name: 1}) + value(**{name: -1}) - 2 * value()
        truth[f"vega_{name.upper()}"] = slope(f"vol_{name}")
    joint = MultiAssetModel(
        {"A": flat(0.3), "B": flat(0.2), "C": flat(0.2)}, 0.5, quanto=quanto and {"A": quanto}
    )
    found = joint.risk(p.TermSheet(exchange)).iloc[0]
    assert found[list(truth)].to_dict() == pytest.approx(truth, rel=0.015)
    assert found["rho"] == pytest.approx(slope("rate"), abs=0.05)
    assert not found[["delta_C", "gamma_C", "vega_C"]].any()


@pytest.mark.parametrize("dynamics", ["sticky_strike", "local_vol"])
def test_a_note_whose_other_member_cannot_matter_has_its_own_greeks(skewed, flat, dynamics):
    joint = MultiAssetModel({"A": skewed, "B": flat(0.2)}, 0.5)
    terms = {"coupon": 0.02, "observations": 8, "coupon_barrier": 0.7, "notional": 100}
    found = joint.risk(
        p.Autocallable(2.0, **terms, initial_level={"A": 105, "B": 1}), dynamics=dynamics
    ).iloc[0]
    truth = skewed.risk(p.Autocallable(2.0, **terms, initial_level=105), dynamics=dynamics).iloc[0]
    assert found[["delta_A", "vega_A", "theta", "rho"]].tolist() == pytest.approx(
        truth[["delta", "vega", "theta", "rho"]].tolist(), rel=0.05
    )
    assert found["gamma_A"] == pytest.approx(truth["gamma"], abs=0.004)
    assert found[["delta_B", "vega_B"]].tolist() == pytest.approx([0, 0], abs=1e-6)


def test_a_continuous_knock_in_has_the_greeks_of_the_induction(flat):
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2)}, 0.5)
    terms = {"coupon": 0.02, "observations": 2, "knock_in_barrier": 0.85, "monitoring": "continuous"}
    found = joint.risk(p.Autocallable(0.5, **terms, initial_level={"A": 105, "B": 1}), n_paths=2**16).iloc[0]
    truth = flat(0.3).risk(p.Autocallable(0.5, **terms, initial_level=105)).iloc[0]
    assert found[["delta_A", "vega_A"]].tolist() == pytest.approx(truth[["delta", "vega"]].tolist(), rel=0.05)


@pytest.mark.parametrize("correlation", [-1.0, 1.0])
def test_at_a_limit_the_correlation_is_bumped_to_one_side(flat, correlation):
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2)}, correlation)
    ends = [margrabe(**MARKET | {"correlation": correlation * share}) for share in (1, 0.99)]
    found = joint.risk(p.TermSheet(exchange))["correlation"].item()
    assert found == pytest.approx((ends[0] - ends[1]) / (0.01 * correlation), rel=0.03)


def test_a_valuation_has_the_figures_of_risk(flat):
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2)}, 0.5)
    for product in (NOTE, p.European(100, 1.0, underlying="B")):
        row = joint.risk(product, n_paths=4096).iloc[0]
        price = joint.price(product, n_paths=4096)
        assert (price.value, price.std_error) == (row["value"], row["std_error"])
        assert price.delta.to_dict() == pytest.approx({"A": row["delta_A"], "B": row["delta_B"]})
        assert price.gamma.to_dict() == pytest.approx({"A": row["gamma_A"], "B": row["gamma_B"]})


def test_a_book_holds_notes_beside_each_members_options(flat, skewed):
    joint = MultiAssetModel({"A": skewed, "B": flat(0.2), "C": flat(0.3)}, 0.5, quanto={"C": (0.1, 0.2)})
    trades = {"note": (-3, NOTE)}
    trades |= {(name, k): (2, p.European(k, 1.0, underlying=name)) for k in (90, 110) for name in "ABC"}
    table = joint.risk(p.Book(trades), n_paths=2048)
    singly = [quantity * joint.risk(product, n_paths=2048).iloc[0] for quantity, product in trades.values()]
    assert list(table.index) == list(trades)
    assert table.iloc[:, :-1].to_numpy() == pytest.approx(np.array(singly)[:, :-1], rel=1e-4, abs=1e-9)
    own = 2 * skewed.risk(p.European(90, 1.0)).iloc[0]
    figures = ["value", "delta_A", "gamma_A", "vega_A", "theta", "rho", "std_error"]
    assert table.iloc[1][figures].tolist() == pytest.approx(own.tolist(), rel=1e-4)
    assert joint.risk(p.Book({})).columns.equals(table.columns)


def test_theta_passes_a_fixing_and_a_right(flat):
    """Tomorrow's spots are today's, so the holder takes the 20 and nothing is left."""

    def script(trade):
        trade.holder_may_put(trade.fixing(0.001, "A") - 0.8 * trade.fixing(0.001, "B"), 0.001)
        trade.holder_may_put(trade.fixing(0.5, "A") / 20, 0.5)
        trade.terminate(True, 1, amount=np.minimum(trade.fixing(1, "A"), trade.fixing(1, "B")) / 10)

    row = MultiAssetModel({"A": flat(0.3), "B": flat(0.2)}, 0.5).risk(p.TermSheet(script)).iloc[0]
    assert row[["value", "delta_A", "delta_B", "theta"]].tolist() == pytest.approx(
        [20, 1, -0.8, 0], abs=0.005
    )


@pytest.mark.parametrize(("underlyings", "moving"), [(None, "ab"), ("A", "a"), (["B"], "b")])
def test_scenarios_move_the_members_that_are_named(flat, underlyings, moving):
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2)}, 0.5)
    hedge = p.European(100, 1.0, underlying="A")
    book = p.Book({"exchange": (2, p.TermSheet(exchange)), "hedge": (-1, hedge)})
    moves = {"spot": [-0.2, 0, 0.1], "vol": [0, 0.05]}
    table = joint.scenarios(book, **moves, underlyings=underlyings)
    truth = -("a" in moving) * flat(0.3).scenarios(hedge, **moves)
    for spot, vol in pd.MultiIndex.from_product(moves.values()):
        moved = {name: 100 * (1 + spot) for name in moving} | {
            f"vol_{n}": MARKET[f"vol_{n}"] + vol for n in moving
        }
        truth.loc[spot, vol] += 2 * (margrabe(**MARKET | moved) - margrabe(**MARKET))
    pd.testing.assert_frame_equal(table, truth, atol=0.02)


def test_a_scenario_with_arbitrage_names_the_member(flat):
    """Ten points less leave B no variance after its first expiry."""
    quotes = pd.DataFrame([(t, k, vol) for t, vol in ((0.25, 0.3), (0.5, 0.22)) for k in (90, 100, 110)])
    falling = MartingaleSinkhornCalibrator(spot=100).fit(
        quotes.set_axis(["maturity", "strike", "implied_vol"], axis=1)
    )
    with pytest.warns(MissedQuotesWarning, match="arbitrage for 'B'"):
        MultiAssetModel({"A": flat(0.2), "B": falling}, 0.5).scenarios(NOTE, spot=0, vol=-0.1, n_paths=1024)


def test_a_sheet_on_one_member_has_its_further_greeks_and_stresses(flat):
    own = flat(0.3, dividend_yield=0.02)
    joint = MultiAssetModel({"A": flat(0.2, spot=50.0), "B": own}, 0.5)
    put = p.European(80, 1.0, "put")
    sheet = p.TermSheet(lambda trade: trade.pay(np.maximum(80 - trade.fixing(1.0, "B"), 0), 1.0))
    book = p.Book({"sheet": sheet, "put": p.European(80, 1.0, "put", underlying="B")})
    table = joint.risk(book, greeks="all", units="desk", n_paths=2**15)
    expected = own.risk(put, greeks="all", units="desk").iloc[0].drop("std_error")
    columns = [name if name in table else f"{name}_B" for name in expected.index]
    np.testing.assert_allclose(table.loc["put", columns], expected)
    np.testing.assert_allclose(table.loc["sheet", columns], expected, rtol=0.1)
    assert not table.filter(like="_A").to_numpy().any()

    moves = {"spot": -0.1, "vol": 0, "skew": 0.01, "dividend": 1, "rate": 0.01, "days": [30]}
    for moving, own_moves in (("B", moves), ("A", {"spot": 0, "vol": 0, "rate": 0.01, "days": 30})):
        profits = joint.scenarios(book, **moves, underlyings=moving, by_trade=True, n_paths=2**15)
        np.testing.assert_allclose(profits[0.0], own.scenarios(put, **own_moves).iloc[0, 0], rtol=0.02)


def test_shares_hedge_their_own_member_and_are_no_quantos(flat):
    joint = MultiAssetModel({"A": flat(0.2, spot=50.0), "B": flat(0.3)}, 0.5, quanto={"B": (0.1, 0.3)})
    row = joint.risk(p.Underlying(underlying="A")).iloc[0]
    np.testing.assert_allclose(row[["value", "delta_A", "delta_B"]], [50, 1, 0])
    with pytest.raises(ValueError, match="another currency"):
        joint.price(p.Underlying(underlying="B"))
