"""Values on joint paths, against closed forms, published tables and one underlying's inductions."""

import functools
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from mmotvol import MultiAssetModel, QuoteWarning
from mmotvol import products as p

QUARTERS = np.arange(1, 9) / 4
NOTE = {"coupon": 0.02, "observations": 8, "coupon_barrier": 0.7, "notional": 100}


def black(forward, strike, std):
    d1 = np.log(forward / strike) / std + std / 2
    return forward * ndtr(d1) - strike * ndtr(d1 - std)


def paying(function, date, *names):
    return p.TermSheet(lambda trade: trade.pay(function(*(trade.fixing(date, name) for name in names)), date))


def assert_near(valuation, truth, bias):
    assert abs(valuation.value - truth) < bias + 4 * valuation.std_error


@pytest.mark.parametrize("correlation", [-1.0, -0.4, 0.0, 0.7, 1.0])
def test_an_exchange_option_has_margrabes_price(flat, correlation):
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2, dividend_yield=0.02)}, correlation)
    std = np.sqrt(2 * (0.13 - 0.12 * correlation))
    truth = black(100, 100 * np.exp(-0.04), std)
    assert_near(joint.price(paying(lambda a, b: np.maximum(a - b, 0), 2.0, "A", "B")), truth, 0.005)


@pytest.mark.parametrize("seed", range(4))
def test_a_geometric_basket_has_blacks_price_under_any_matrix(flat, seed):
    rng = np.random.default_rng(seed)
    vols = rng.choice([0.2, 0.3], size=rng.integers(3, 8))
    matrix = np.corrcoef(rng.normal(size=(len(vols), 5)))  # Singular from five names on.
    powers = rng.dirichlet(np.ones(len(vols)))
    joint = MultiAssetModel({number: flat(vol) for number, vol in enumerate(vols)}, matrix)

    def call(*spots):
        return np.maximum(
            np.exp(sum(power * np.log(spot) for power, spot in zip(powers, spots, strict=True))) - 100, 0
        )

    variance = (powers * vols) @ matrix @ (powers * vols)
    forward = 100 * np.exp(0.05 - powers @ vols**2 / 2 + variance / 2)
    found = joint.price(paying(call, 1.0, *joint.names), n_paths=2**15)
    assert_near(found, np.exp(-0.05) * black(forward, 100, variance**0.5), 0.003)


def test_the_standard_error_is_the_scatter_between_seeds(flat):
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2)}, 0.5)
    prices = [joint.price(p.Autocallable(2.0, **NOTE), n_paths=4096, random_state=seed) for seed in range(40)]
    scatter = np.std([price.value for price in prices], ddof=1)
    assert 0.7 < np.mean([price.std_error for price in prices]) / scatter < 1.4


def test_the_worst_of_twins_is_one_of_them(skewed):
    twins = MultiAssetModel({"A": skewed, "B": skewed}, 1.0)
    for terms in ({}, {"monitoring": 24}, {"autocall_barrier": np.linspace(1, 0.8, 8), "first_call": 2}):
        note = p.Autocallable(2.0, **NOTE, **terms)
        assert_near(twins.price(note), skewed.price(note).value, 0.02)


@pytest.mark.parametrize("barrier", [0.7, 0.97])
def test_a_continuous_knock_in_on_paths_is_that_of_the_induction(skewed, barrier):
    """On daily closes the first is worth 0.1 more."""
    terms = {"autocall_barrier": 1.1, "knock_in_barrier": barrier, "monitoring": "continuous"}
    note = p.Autocallable(1.0, **NOTE, **terms)
    joint = MultiAssetModel({"A": skewed, "B": skewed}, 1.0)
    assert_near(joint.price(note), skewed.price(note).value, 0.02)


def test_a_note_is_the_script_that_one_would_write(flat):
    levels = {"B": 90.0, "A": 105.0}

    def script(trade):
        owed = 0.0
        for date in QUARTERS:
            level = functools.reduce(np.minimum, [trade.fixing(date, name) / levels[name] for name in levels])
            owed = owed + 2
            trade.pay(np.where(level >= 0.7, owed, 0), date)
            owed = np.where(level >= 0.7, 0, owed)
            trade.terminate(level >= 1, date, amount=100)
        trade.pay(np.where(level > 0.6, 100, 100 * level), date)

    models = {"A": flat(0.3), "B": flat(0.2)}
    value = MultiAssetModel(models, 0.5).price(p.TermSheet(script)).value
    with_another = MultiAssetModel({**models, "C": flat(0.2)}, 0.5)
    assert with_another.price(p.Autocallable(2.0, **NOTE, initial_level=levels)).value == pytest.approx(value)


def test_a_note_that_starts_later_is_struck_at_each_spot_then(flat):
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2)}, 0.5)
    spot_start = joint.price(p.Autocallable(2.0, **NOTE), n_paths=2**19)
    assert_near(joint.price(p.Autocallable(2.5, **NOTE, start=0.5)), np.exp(-0.025) * spot_start.value, 0.03)


@pytest.mark.parametrize(("count", "published"), [(2, 13.902), (3, 18.69), (5, 26.15)])
def test_a_bermudan_call_on_the_best_has_andersen_and_broadies_price(flat, count, published):
    joint = MultiAssetModel(dict.fromkeys(range(count), flat(0.2, dividend_yield=0.1)), 0.0)

    def script(trade):
        for date in np.arange(1, 10) / 3:
            best = functools.reduce(np.maximum, [trade.fixing(date, name) for name in joint.names])
            trade.holder_may_put(np.maximum(best - 100, 0), date)

    assert_near(joint.price(p.TermSheet(script)), published, 0.003 * published)


@pytest.mark.parametrize("has_level", [True, False])
def test_an_issuers_call_between_observations_looks_at_the_worst(flat, has_level):
    """B is so far above its initial level that the note is one on A."""

    def script(trade, levels):
        for date in QUARTERS:
            shares = [trade.fixing(date, name) / level for name, level in levels.items()]
            is_above = functools.reduce(np.logical_and, [share >= 0.8 for share in shares])
            trade.pay(np.where(is_above, 3.0, 0.0), date)
            if date < 2:
                trade.issuer_may_call(100, date + 0.05)
        trade.pay(
            np.where(is_above, 100, 100 * functools.reduce(np.minimum, shares) if has_level else 60), date
        )

    alone = flat(0.3).price(p.TermSheet(script, levels={"A": 100}))
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2)}, 0.0)
    assert_near(joint.price(p.TermSheet(script, levels={"A": 100, "B": 20})), alone.value, 0.06)


@pytest.mark.parametrize("fx_correlation", [-0.5, 0.3])
def test_a_quanto_call_has_its_closed_form(flat, fx_correlation):
    quanto = {"A": (0.15, fx_correlation)}
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2, rate=0.01)}, 0.5, quanto=quanto)
    forward = 100 * np.exp(2 * (0.05 - 0.15 * 0.3 * fx_correlation))
    truth = np.exp(-0.02) * black(forward, 105, 0.3 * 2**0.5)
    assert_near(joint.price(p.European(105, 2.0, underlying="A")), truth, 0.005)


def test_a_quantos_drift_follows_the_local_vol(skewed):
    joint = MultiAssetModel({"A": skewed}, 1, rate=0.0, quanto={"A": (0.3, 0.8)})
    normals = np.random.default_rng(0).standard_normal((250, 20_000))
    spots = np.full(40_000, 100.0)
    for step, normal in enumerate(np.hstack([normals, -normals])):
        vols = skewed.local_vol_((step + 0.5) / 250, spots)
        spots *= np.exp((0.03 - 0.24 * vols - vols**2 / 2) / 250 + vols * normal / 250**0.5)
    found = joint.price(p.European(80, 1.0, "put")).value
    assert found == pytest.approx(np.maximum(80 - spots, 0).mean(), abs=0.09)
    assert found > 1.25 * skewed.price(p.European(80, 1.0, "put")).value


def test_a_quanto_needs_dates_to_watch(flat):
    joint = MultiAssetModel({"A": flat(0.3)}, 1, rate=0.05, quanto={"A": (0.1, 0.0)})
    with pytest.raises(ValueError, match="or a Bermudan"):
        joint.price(p.American(100, 1.0, "put"))
    bermudan = p.Bermudan(100, [0.001, 0.25, 0.5], "put")
    found, truth = (model.risk(bermudan).iloc[0] for model in (joint, flat(0.3)))
    assert found[["value", "delta_A", "vega_A"]].tolist() == pytest.approx(
        truth[["value", "delta", "vega"]].tolist(), rel=0.02
    )


def test_without_a_model_in_the_paying_currency_the_rate_is_asked_for(flat):
    with pytest.warns(QuoteWarning, match="Pass rate"):
        MultiAssetModel({"A": flat(0.3)}, 1, quanto={"A": (0.1, 0.3)})


@pytest.mark.parametrize("time", [0.5, 2.0, 7.0])
def test_the_rate_discounts_and_leaves_the_forwards(flat, time):
    models = {"A": flat(0.3), "B": flat(0.2)}
    curve = [(1.0, 0.01), (5.0, 0.03)]
    accrued = {0.5: 0.005, 2.0: 0.01 + 0.035, 7.0: 0.21}[time]
    for rate, discount in (
        (0.02, np.exp(-0.02 * time)),
        (curve, np.exp(-accrued)),
        (flat(0.2, rate=0.01), np.exp(-0.01 * time)),
    ):
        joint = MultiAssetModel(models, 0.5, rate=rate)
        cash = p.TermSheet(lambda trade: trade.pay(1, time))
        assert joint.price(cash, funding_spread=0.01).value == pytest.approx(discount * np.exp(-0.01 * time))
        call = joint.price(p.European(100, time, underlying="B"))
        assert call.value == pytest.approx(
            discount * black(100 * np.exp(0.05 * time), 100, 0.2 * time**0.5), rel=1e-3
        )


def test_a_product_on_one_member_is_left_to_its_own_model(flat, skewed):
    joint = MultiAssetModel({"A": skewed, "B": flat(0.2)}, 0.5)
    assert joint.price(p.American(105, 1.0, "put", underlying="A")) == skewed.price(
        p.American(105, 1.0, "put")
    )
    note = p.Autocallable(2.0, **NOTE, initial_level={"A": 95})
    assert (
        joint.price(note) == skewed.price(note) == skewed.price(p.Autocallable(2.0, **NOTE, initial_level=95))
    )


def test_the_solved_coupon_gives_the_target_and_the_flows_add_up_to_it(flat):
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2)}, 0.5)
    options = {"n_paths": 8192, "funding_spread": 0.01}
    coupon = joint.solve(p.Autocallable(2.0, **NOTE), "coupon", target=99, **options)
    flows = joint.cash_flows(p.Autocallable(2.0, **NOTE | {"coupon": coupon}), **options)
    assert flows["value"].sum() == pytest.approx(99)
    assert flows["chance_of_ending"].sum() == pytest.approx(1)


def test_a_users_function_stays_in_the_callers_thread(flat):
    threads = set()

    def payoff(paths):
        threads.add(threading.get_ident())
        return paths[:, 0]

    joint = MultiAssetModel({"A": flat(0.3)}, 1, rate=0.05, quanto={"A": (0.1, 0.0)})
    assert joint.risk(p.PathPayoff(payoff, [1.0]), n_paths=4096)["delta_A"].item() == pytest.approx(
        1, abs=0.003
    )
    assert threads == {threading.get_ident()}


class TestDates:
    DATES = pd.date_range("2025-07-01", periods=8, freq="QS")
    CLOSES = pd.DataFrame(
        {"A": [120.0, 110, 80, 115], "B": [125.0, 90, 130, 85]}, [pd.Timestamp("2025-04-01"), *DATES[:3]]
    )

    @pytest.fixture
    def joint(self, flat):
        dated = {"valuation_date": "2026-03-02", "clock": "calendar"}
        return MultiAssetModel({"A": flat(0.3, **dated), "B": flat(0.2, **dated)}, 0.5)

    def note(self, dates, **terms):
        return p.Autocallable(dates[-1], **NOTE | {"observations": list(dates)}, **terms)

    def test_a_seasoned_note_reads_each_ones_closes(self, joint):
        """A misses the second coupon, and B the third."""
        levels = {"A": 120, "B": 125}
        truth = joint.price(self.note(self.DATES[3:], initial_level=levels, missed_coupons=2)).value
        tables = (
            self.CLOSES,
            self.CLOSES[["B", "A"]].rename(columns=str.lower),
            self.CLOSES.to_dict("series"),
        )
        for closes in tables:
            for terms in ({"initial_level": levels}, {"start": "2025-04-01"}):
                found = joint.price(self.note(self.DATES, **terms), past_fixings=closes)
                assert found.value == pytest.approx(truth)

    def test_a_continuous_knock_in_sees_each_ones_closes_on_its_own_days(self, joint):
        closes = pd.DataFrame(100.0, pd.bdate_range("2026-02-02", "2026-02-27"), ["A", "B"])
        closes.loc["2026-02-16"] = [np.nan, 55.0]
        terms = {"initial_level": {"A": 100, "B": 100}, "monitoring": "continuous"}
        truth = joint.price(self.note(self.DATES[3:], **terms, knocked_in=True)).value
        found = joint.price(self.note(self.DATES[3:], **terms, start="2026-02-02"), past_fixings=closes)
        assert found.value == pytest.approx(truth)
        with pytest.warns(QuoteWarning, match="close of 2026-02-16 is past the barrier"):
            assert (
                joint.price(self.note(self.DATES[3:], **terms), past_fixings=closes, n_paths=4096).value
                > truth + 1
            )

    def test_a_note_that_was_called_has_no_value_and_no_risk(self, joint):
        note = self.note(self.DATES, initial_level={"A": 100, "B": 80})
        assert not joint.risk(note, past_fixings=self.CLOSES).to_numpy().any()
        assert not joint.scenarios(note, past_fixings=self.CLOSES).to_numpy().any()

    @pytest.mark.parametrize(
        ("closes", "message"),
        [
            (CLOSES["A"], "needs one named 'B'"),
            (CLOSES[["A"]].rename(columns={"A": "close"}), "needs one named 'A'"),
            (CLOSES.mask(CLOSES == 130), "fixing of 'B' on 2025-10-01"),
        ],
    )
    def test_a_close_that_is_missing_is_named(self, joint, closes, message):
        with pytest.raises(ValueError, match=message):
            joint.price(self.note(self.DATES, initial_level={"A": 120, "B": 125}), past_fixings=closes)

    def test_a_date_is_each_members_own_close(self, flat):
        morning, evening = (
            flat(0.3, valuation_date=f"2026-03-02 {at}", clock="XNYS") for at in ("10:00", "16:00")
        )
        for models in ({"A": morning, "B": evening}, {"B": evening, "A": morning}):
            for name, model in models.items():
                call = paying(lambda spot: np.maximum(spot - 100, 0), "2026-03-04", name)
                assert_near(
                    MultiAssetModel(models, 0.5).price(call),
                    model.price(p.European(100, "2026-03-04")).value,
                    0.003,
                )
