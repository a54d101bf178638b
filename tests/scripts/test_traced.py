"""A recorded script gives on any paths what NumPy gives when the script runs on their arrays."""

import functools
import math
import pickle

import numpy as np
import pytest
from scipy.special import ndtr

from mmotvol.market.curves import Curves
from mmotvol.scripts import tape
from mmotvol.scripts.payoff import Payoff
from mmotvol.scripts.recorder import Recorder
from mmotvol.scripts.smoothing import smoothing_of
from mmotvol.scripts.timeline import History, MarketMove

DATES = [0.25, 0.5, 0.75, 1.0]
CURVES = Curves(100.0, np.ones(1), np.array([100.0]), np.array([0.95]))
PATHS = 100 * np.exp(np.cumsum(0.1 * np.random.default_rng(0).standard_normal((4000, 4)), axis=1))


class OnArrays:
    """The verbs by their definition."""

    def __init__(self, paths=PATHS):
        self.paths = paths
        self.alive = np.ones(len(paths), bool)
        self.value = 0.0

    def fixing(self, date):
        return self.paths[:, DATES.index(date)].copy()

    def pay(self, amount, date, paid=None):
        self.value = self.value + np.where(self.alive, amount, 0) * CURVES.discount(paid or date)

    def terminate(self, condition, date, amount=0, paid=None):
        self.pay(np.where(condition, amount, 0), date, paid)
        self.alive &= ~condition


def recorded(script, move=None):
    trade = Recorder(History(CURVES, None, None), move)
    script(trade)
    return trade.record()


def on_paths(record, paths=PATHS, method="value", **options):
    payoff = Payoff(record, CURVES.discount, {}, **options)
    return getattr(payoff, method)(paths[:, np.searchsorted(DATES, payoff.times + record.now - 1e-9)])


def on_arrays(script, paths=PATHS):
    trade = OnArrays(paths)
    with np.errstate(all="ignore"):
        script(trade)
    return trade.value


def paying(amount):
    return lambda trade: trade.pay(amount([trade.fixing(date) for date in DATES]), 1.0)


def smoothed(record):
    spots = PATHS[:, np.searchsorted(DATES, record.times)].T
    return smoothing_of(record.program, spots, np.full(len(spots), 0.1))


AMOUNTS = [
    lambda s: np.mean(s, axis=0),
    lambda s: np.mean([each >= 100 for each in s], axis=0),
    lambda s: sum(each > 100 for each in s) == 2,
    lambda s: sum(each > 100 for each in s) != 2,
    lambda s: functools.reduce(np.minimum, s),
    lambda s: np.stack(s).max(axis=0) - np.stack(s, axis=1).min(axis=1),
    lambda s: (np.stack(s[:1]) >= 100).mean(axis=0),
    lambda s: np.column_stack(s)[:, -1] + np.vstack(s).std(axis=0),
    lambda s: np.any(s[0] / np.stack(s) < 0.9, axis=0),
    lambda s: np.sum(np.diff(np.log(s), axis=0) ** 2, axis=0),
    lambda s: np.clip(np.diff(np.stack(s), axis=0), -1, 2).sum(0),
    lambda s: np.where(np.stack(s) > 100, 1.0, 0.5).prod(axis=0),
    lambda s: np.maximum.accumulate(np.stack(s), axis=0)[2],
    lambda s: np.array([0.1, 0.2, 0.3, 0.4]) @ np.stack(s),
    lambda s: np.zeros_like(s[0]) + np.ones_like(s[0]) * np.full_like(s[0], 3),
    lambda s: np.round(s[0], -1) + s[1].round(1) + s[2].astype(int) + np.floor(s[3] / 10),
    lambda s: (s[0] > 100).astype(float) * 3 - 5 * (s[1] <= 100),
    lambda s: s[0].clip(90, 110) + s[1].clip(min=90) + np.clip(100, s[2], None),
    lambda s: np.select([s[0] > 110, s[0] > 90], [3, s[1]], 1),
    lambda s: np.interp(s[0], [80, 120], [0, 1]) + ndtr(s[1] / 100 - 1),
    lambda s: ((s[0] > 90) & ~(s[1] < 110)) | ((s[2] > 100) ^ (s[3] > 100)),
    lambda s: np.where(s[0] > 100, np.sqrt(s[0] - 100), 0),
    lambda s: np.where(np.floor(s[0] / 100), 2 ** (s[1] / 100), abs(s[2] - 100)),
]


@pytest.mark.parametrize("amount", AMOUNTS)
def test_numpy_keeps_its_meaning(amount):
    np.testing.assert_allclose(on_paths(recorded(paying(amount))), on_arrays(paying(amount)), rtol=1e-12)


def random_script(seed):
    """Coupons with memory, knock-ins and terminations, at random levels and with random lags."""

    def script(trade):
        rng = np.random.default_rng(seed)
        owed = 0.0
        lowest = 100.0
        for date in DATES:
            spot = trade.fixing(date)
            lowest = np.minimum(lowest, spot)
            owed += rng.uniform(1, 3)
            is_paid = (spot >= rng.uniform(90, 105)) & (lowest > rng.uniform(70, 95))
            trade.pay(is_paid * owed, date, paid=date + rng.uniform(0, 0.4))
            owed = np.where(is_paid, 0.0, owed)
            if rng.random() < 0.7:
                trade.terminate(
                    (spot > rng.uniform(100, 115)) | (owed > 6), date, lowest, date + rng.random()
                )
        trade.pay(np.where(lowest > 85, 100, spot), 1.0)

    return script


@pytest.mark.parametrize("seed", range(10))
def test_the_verbs_keep_their_meaning_and_the_record_pickles(seed):
    record = pickle.loads(pickle.dumps(recorded(random_script(seed))))
    np.testing.assert_allclose(on_paths(record), on_arrays(random_script(seed)), rtol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_a_trade_that_gains_a_fixing_pays_as_the_paths_through_it(seed):
    spot = np.random.default_rng(seed).uniform(85, 115)
    paths = np.c_[np.full(len(PATHS), spot), PATHS[:, 1:]]
    aged = recorded(random_script(seed), MarketMove(0.25, spot))
    assert len(aged.tape) == len(recorded(random_script(seed)).tape)
    expected = on_arrays(random_script(seed), paths)
    np.testing.assert_allclose(CURVES.discount(0.25) * on_paths(aged, paths), expected, rtol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_slopes_are_the_differences_of_the_smoothed_value(seed):
    record = recorded(random_script(seed))
    smoothing = smoothed(record)
    slopes = on_paths(record, method="slopes", smoothing=smoothing)
    for at_date, bump in zip(slopes, 1e-5 * np.eye(4), strict=True):
        up, down = (on_paths(record, PATHS + sign * bump, smoothing=smoothing) for sign in (1, -1))
        assert np.mean(np.abs(at_date - (up - down) / 2e-5) < 1e-4) > 0.995  # A few paths lie on a kink.
        assert np.abs(at_date).mean() > 0.01


@pytest.mark.parametrize(
    "amount",
    [
        lambda s: sum(each > 100 for each in s) >= 3,
        lambda s: sum(each > 100 for each in s) == 2,
        lambda s: sum(2.5 * (each > 100) for each in s) >= 7.6,
        lambda s: sum(0.1 * (each > 100) for each in s) >= 0.3,
        lambda s: np.maximum(s[3], 100) > 100,
        lambda s: np.minimum(s[3], 100) >= 100,
        lambda s: np.where(s[3] > 100, np.sqrt(s[3] - 100), 0) / 3,
    ],
)
def test_smoothing_keeps_the_mean_where_paths_pile_up_or_a_branch_is_nan(amount):
    record = recorded(paying(amount))
    assert on_paths(record, smoothing=smoothed(record)).mean() == pytest.approx(
        on_paths(record).mean(), abs=0.01
    )


def test_a_barrier_out_of_reach_is_no_bend():
    def script(trade):
        for date in DATES:
            trade.terminate(trade.fixing(date) > (100 if date > 0.5 else 300), date, 1)

    assert smoothed(recorded(script)).first_bend == 0.75


def assigns(trade):
    spot = trade.fixing(0.5)
    spot[spot > 100] = 0


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (lambda t: t.pay(t.fixing(1.0), 0.5), "looks ahead: the amount at 0.5 years.*fixing of 1 years"),
        (lambda t: t.terminate(t.fixing(1.0) > 1, 0.5), "looks ahead: the condition at 0.5 years"),
        (lambda t: t.issuer_may_call(t.fixing(1.0), 0.5), "looks ahead"),
        (lambda t: (t.terminate(t.fixing(1.0) > 1, 1.0), t.pay(1, 0.5)), "comes to 0.5 years after"),
        (lambda t: (t.holder_may_put(1, 1.0), t.pay(1, 0.5)), "comes to 0.5 years after"),
        (lambda t: t.pay(1, 1.0, paid=0.5), "paid at 0.5 years, before"),
        (lambda t: t.pay(1 if t.fixing(0.5) > 1 else 0, 1.0), "branches.*0.5 years.*np.where"),
        (lambda t: t.pay(max(t.fixing(0.5), 100), 1.0), "np.maximum"),
        (paying(lambda s: np.max(s, axis=0)), "np.stack"),
        (paying(lambda s: np.stack(s).max()), "Give an axis"),
        (paying(lambda s: s[0] - s[0].mean()), "one path at a time"),
        (paying(lambda s: np.median(s[0])), "np.median"),
        (paying(lambda s: np.zeros(len(s[0]))), "plain number"),
        (paying(lambda s: math.log(s[0])), "np.log"),
        (paying(lambda s: np.ones(3) * s[0]), r"shape \(3,\)"),
        (paying(lambda s: None), "not None"),
        (paying(lambda s: np.log(s[0] - 100)), "amount at 1 years is not finite"),
        (lambda t: t.pay(math.nan, 0.5), "amount at 0.5 years is not finite"),
        (assigns, "np.where"),
        (lambda t: t.fixing(1.0, "A") + t.fixing(1.0, "B"), "one underlying"),
        (lambda t: t.fixing(365), "within 200 years"),
        (lambda t: t.fixing("2030-01-01"), "no valuation date"),
        (lambda t: [t.fixing(i / 1000) for i in range(30_000)], "20,000 dates"),
    ],
)
def test_a_bad_script_gets_its_cause(script, message):
    with pytest.raises(ValueError, match=message):
        on_paths(recorded(script))


def test_an_endless_script_is_stopped(monkeypatch):
    def script(trade):
        while True:
            trade.pay(1, 1.0)

    monkeypatch.setattr(tape, "MAX_NODES", 1000)
    with pytest.raises(ValueError, match="limit of 1,000 operations"):
        recorded(script)
