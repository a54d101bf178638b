"""Using a model leaves the process as it was."""

import os
import subprocess
import sys
import threading
import warnings

import highspy
import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol import products as p
from mmotvol.market.synthetic import heston_quotes


def test_no_thread_of_ours_swaps_the_warning_filters(monkeypatch):
    """Two threads that do so at once can leave each other's filters in place for good."""
    calibrator = MartingaleSinkhornCalibrator(spot=100, valuation_date="2024-01-02", dividends=[(0.2, 1.0)])
    model = calibrator.set_params(clock="XNYS").fit(heston_quotes(expiries=[0.25, 0.5]))
    trades = [p.American(100, 0.5), p.Cliquet(0.5, fixings=2, global_cap=0.1), p.Digital(100, "2024-03-01")]

    def work():
        model.sample_paths(300, [0.1, 0.3], sobol=True)
        model.risk(p.Book({str(i): (1, trade) for i, trade in enumerate(trades)}), n_paths=1088)

    work()  # Imports and the compiler do swap them, once.
    swappers = []
    enter = warnings.catch_warnings.__enter__

    def recorded(self):
        swappers.append(threading.current_thread())
        return enter(self)

    with warnings.catch_warnings(action="error"), monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", recorded)
        model.sample_paths(300, [0.1, 0.3], sobol=True)
        assert not swappers
        work()
    assert set(swappers) <= {threading.current_thread()}


def test_a_fit_leaves_no_thread_behind(monkeypatch):
    started = []
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (started.append(thread), start(thread)))
    monkeypatch.setattr("tqdm.tqdm.monitor", None)
    MartingaleSinkhornCalibrator(spot=100, verbose=True).fit(heston_quotes(expiries=[0.25]))
    assert not [thread for thread in started if thread.is_alive()]


def test_bounds_and_the_callers_own_highs_choose_their_threads_apart(heston):
    def own_solve():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 3)
        highs.addVar(0, 1)
        return highs.run()

    try:
        for _ in range(2):
            assert 0 < heston.bounds(p.Digital(100, 1.0)).upper.value < 1
            assert own_solve() == highspy.HighsStatus.kOk
    finally:
        highspy.Highs.resetGlobalScheduler(True)


@pytest.mark.slow
def test_without_numbas_compiler_the_error_names_the_switch():
    program = "from mmotvol import *; MartingaleSinkhornCalibrator(spot=100).fit(QUOTES)".replace(
        "QUOTES", "{'maturity': [0.25], 'strike': [100], 'implied_vol': [0.2]}"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    result = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert "Unset NUMBA_DISABLE_JIT" in result.stderr
