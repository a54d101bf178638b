"""Threads share the work, and change no digit of a result."""

import threading

import numpy as np
import pytest

from mmotvol import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator
from mmotvol import products as p
from mmotvol._native import threads
from mmotvol.factors import Heston
from mmotvol.market.synthetic import heston_quotes


@pytest.fixture
def use_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return lambda count: monkeypatch.setattr(threads, "_cores", lambda: count)


def test_a_job_in_a_thread_starts_no_others(use_cores):
    def job(_):
        return {threading.get_ident(), *threads.parallel_map(lambda _: threading.get_ident(), range(4))}

    use_cores(2)
    for used in threads.parallel_map(job, range(4)):
        assert len(used) == 1 and threading.get_ident() not in used


def test_two_instances_work_out_a_property_at_once(use_cores):
    both = threading.Barrier(2, timeout=30)

    class Waiting:
        @threads.unlocked_property
        def turn(self):
            return both.wait()

    use_cores(2)
    assert sorted(threads.parallel_map(lambda each: each.turn, [Waiting(), Waiting()])) == [0, 1]


def test_a_users_payoff_stays_in_the_callers_thread(use_cores):
    seen = set()

    def payoff(spots):
        seen.add(threading.get_ident())
        return np.maximum(spots - 100, 0.0)

    use_cores(2)
    model = MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes(expiries=[0.5]))
    product = p.European(maturity=0.5, payoff=payoff)
    model.risk(product)
    model.price(product, method="monte_carlo", n_paths=4096)
    assert seen == {threading.get_ident()}


@pytest.mark.slow
def test_fits_and_risk_are_the_same_on_any_number_of_threads(use_cores):
    quotes = heston_quotes(expiries=[0.25, 0.5])
    note = p.Autocallable(0.5, coupon=0.02, observations=4)
    book = p.Book({strike: p.American(strike, 0.4, "put") for strike in range(80, 120)})

    def results(cores):
        use_cores(cores)
        local = MartingaleSinkhornCalibrator(spot=100)
        model = StochasticLocalVolCalibrator(Heston(0.04, 1.5, 0.04, 0.5, -0.7), calibrator=local).fit(quotes)
        fitted = model.calibrator_
        by_sobol = fitted.price(note, method="monte_carlo", n_paths=4096, sobol=True).value
        risks = fitted.risk(note, method="monte_carlo", n_paths=4096), fitted.risk(book)
        return np.concatenate(
            [*model.chain_.marginals, *fitted.chain_.marginals, *risks, by_sobol], axis=None
        )

    np.testing.assert_array_equal(results(3), results(1))


def test_an_interrupt_ends_the_jobs_that_are_running(use_cores):
    use_cores(2)
    both = threading.Barrier(2, timeout=30)
    done = []

    def step(number):
        assert threads._thread.is_abandoned.wait(30)
        done.append(number)

    def job(is_first):
        both.wait()
        if is_first:
            raise KeyboardInterrupt
        threads.parallel_map(step, range(100))

    with pytest.raises(KeyboardInterrupt):
        threads.parallel_map(job, [True, False])
    assert len(done) <= 1


def test_a_long_wait_shows_a_bar_on_request(heston, monkeypatch, capsys):
    monkeypatch.setattr("mmotvol._base.progress.QUIET_SECONDS", 0)
    heston.risk(p.European(100, 1.0))
    assert not capsys.readouterr().err
    heston.risk(p.European(100, 1.0), verbose=True)
    assert "Valuing the trades again" in capsys.readouterr().err
