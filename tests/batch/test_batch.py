import gzip
import os
import threading
import warnings
import zipfile

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from joblib.parallel import ThreadingBackend
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from mmotvol import MartingaleSinkhornCalibrator, StrikeKFold, calibrate_many, load
from mmotvol._native.threads import thread_count
from mmotvol.batch.dispatch import _settle
from mmotvol.cli import main

QUICK = MartingaleSinkhornCalibrator(n_steps=6)
KILLER = 666.0
CALLER = os.getpid()


def smile(vol=0.2, forward=100.0):
    strikes = forward * np.array([0.9, 0.95, 1.0, 1.05, 1.1])
    columns = {
        "maturity": 0.5,
        "strike": strikes,
        "implied_vol": vol + 0.01 * np.array([1, 0.5, 0, -0.4, -0.7]),
    }
    return pd.DataFrame(columns | {"forward": forward, "discount": 1.0})


def at_the_money(outcome):
    option = pd.DataFrame({"maturity": [0.5], "strike": outcome.model.curves_.forward(0.5)})
    return outcome.model.predict_implied_vol(option)[0]


def resumed(*args, **options):
    return [outcome.resumed for outcome in calibrate_many(*args, **options).values()]


def fragile(marker):
    """An estimator whose worker dies on the first fit of all, and on every fit of the chain at KILLER.

    The class is local, so that it travels by value to workers that cannot import this file.
    """

    class Fragile(MartingaleSinkhornCalibrator):
        def fit(self, quotes, y=None):
            assert os.getpid() != CALLER
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                if quotes["forward"].iloc[0] != KILLER:
                    warnings.warn(f"{thread_count()} threads", stacklevel=1)
                    return super().fit(quotes)
            os._exit(1)

    return Fragile(n_steps=6)


def test_a_bad_chain_yields_its_error_and_spoils_no_other(tmp_path):
    good, junk, absent = (tmp_path / name for name in ("good.csv", "junk.csv", "absent.csv"))
    smile(0.3).to_csv(good, index=False)
    junk.write_text("nothing,here\n")
    outcomes = calibrate_many([smile(0.2), smile().drop(columns="strike"), good, junk, absent], QUICK)
    assert list(outcomes) == [0, 1, str(good), str(junk), str(absent)]
    kinds = [outcome.error and outcome.error.split(":")[0] for outcome in outcomes.values()]
    assert kinds == [None, "QuoteError", None, "QuoteError", "FileNotFoundError"]
    assert outcomes[1].model is None
    assert [at_the_money(outcomes[name]) for name in (0, str(good))] == pytest.approx([0.2, 0.3], abs=1e-4)
    assert not QUICK.__sklearn_is_fitted__()


def test_warnings_stay_with_their_chain_and_survive_a_resume(tmp_path, recwarn):
    crossed = pd.concat([smile(0.3), smile(0.2).assign(maturity=0.6)], ignore_index=True)
    chains = {"crossed": crossed, "clean": smile(), "again": crossed}
    first, second = (calibrate_many(chains, QUICK, folder=tmp_path) for _ in range(2))
    assert "misses" in first["crossed"].warnings[0]
    assert first["again"].warnings == first["crossed"].warnings == second["crossed"].warnings
    assert (first["clean"].warnings, second["crossed"].resumed, len(recwarn)) == ((), True, 0)


def test_only_the_same_quotes_and_parameters_count_as_finished(tmp_path):
    file = tmp_path / "quotes.csv"
    options = {"folder": tmp_path / "models"}
    smile().to_csv(file, index=False)
    first = calibrate_many([file, smile()], QUICK, **options)
    assert resumed([file, smile()], QUICK, **options) == [True, True]
    assert resumed([file, smile(0.2 + 1e-15)], QUICK, **options) == [True, False]
    stamp = file.stat()
    file.write_text(file.read_text().replace("0.21", "0.22"))
    os.utime(file, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert resumed([file, smile().set_axis(list("abcde"))], QUICK, **options) == [False, False]
    assert resumed([file], QUICK, read_options={"spot": 100.0}, **options) == [False]
    other = MartingaleSinkhornCalibrator(n_steps=7)
    assert resumed([file], other, read_options={"spot": 100.0}, **options) == [False]
    with pytest.raises(ValueError, match="has been replaced"):
        _ = first[str(file)].model
    assert at_the_money(first[1]) == pytest.approx(0.2, abs=1e-4)


def test_a_model_of_another_day_is_kept_unless_forced(tmp_path):
    file = tmp_path / "today.csv"

    def run(day, vol, **options):
        smile(vol).assign(valuation_date=day).to_csv(file, index=False)
        calibrate_many([file], QUICK, folder=tmp_path / "models", **options)
        models = sorted((tmp_path / "models").iterdir())
        return [round(float(load(path).local_vol_(0.1, 100)), 1) for path in models]

    assert run("2024-03-11", 0.2) == [0.2]
    assert run("2024-03-11 16:00", 0.3) == [0.3]
    assert run("2024-03-12", 0.4) == [0.3, 0.4]
    assert run("2024-03-13", 0.5, force=True) == [0.3, 0.5]
    assert len(list((tmp_path / "models").glob("today-*-2024-03-11.mmot"))) == 1


def test_a_model_that_no_batch_wrote_is_spared_unless_forced(tmp_path):
    outcome = calibrate_many({"a": smile()}, QUICK, folder=tmp_path)["a"]
    clone(QUICK).fit(smile(0.3)).save(outcome.path)
    mine = outcome.path.read_bytes()
    assert "force=True" in calibrate_many({"a": smile()}, QUICK, folder=tmp_path)["a"].error
    assert outcome.path.read_bytes() == mine
    assert calibrate_many({"a": smile()}, QUICK, folder=tmp_path, force=True)["a"].error is None


def test_a_function_as_reference_never_counts_as_finished(tmp_path):
    estimator = MartingaleSinkhornCalibrator(n_steps=6, reference_vol=lambda t, spot: 0.2)
    first, second = (calibrate_many([smile()], estimator, folder=tmp_path)[0] for _ in range(2))
    assert "reference_vol is a function" in first.warnings[-1]
    assert (second.resumed, second.error) == (False, None)


def test_an_interrupted_run_resumes_and_a_damaged_model_is_fitted_again(tmp_path):
    class Interrupted(MartingaleSinkhornCalibrator):
        def fit(self, quotes, y=None):
            if quotes["forward"].iloc[0] == KILLER:
                raise KeyboardInterrupt
            return super().fit(quotes)

    chains = [smile(0.2), smile(0.3), smile(forward=KILLER)]
    with pytest.raises(KeyboardInterrupt):
        calibrate_many(chains, Interrupted(n_steps=6), folder=tmp_path)
    _, second = sorted(tmp_path.iterdir())
    second.write_bytes(second.read_bytes()[:-100])
    outcomes = calibrate_many(chains, QUICK, folder=tmp_path)
    assert [outcome.resumed for outcome in outcomes.values()] == [True, False, False]
    assert "damaged" in outcomes[1].warnings[0]
    assert at_the_money(outcomes[1]) == pytest.approx(0.3, abs=1e-4)


def test_names_neither_collide_nor_leave_the_folder(tmp_path):
    files = [tmp_path / day / "spx.csv" for day in ("monday", "tuesday")]
    for file, vol in zip(files, (0.2, 0.3), strict=True):
        file.parent.mkdir()
        smile(vol).to_csv(file, index=False)
    folder = tmp_path / "models"
    outcomes = [calibrate_many([file], QUICK, folder=folder)[str(file)] for file in files]
    assert [at_the_money(outcome) for outcome in outcomes] == pytest.approx([0.2, 0.3], abs=1e-4)
    outcomes += calibrate_many(
        dict.fromkeys(["../a", "a", "A", ("a", 1)], smile()), QUICK, folder=folder
    ).values()
    assert {outcome.path for outcome in outcomes} == set(folder.iterdir())
    assert len({outcome.path.name.lower() for outcome in outcomes}) == 6


def test_scenarios_start_from_a_fitted_estimator_and_leave_it_alone():
    base = MartingaleSinkhornCalibrator(n_steps=6, warm_start=True).fit(smile())
    before = base._fit
    outcomes = calibrate_many([smile(0.21), smile(0.19)], base)
    assert base._fit is before
    np.testing.assert_array_equal(outcomes[1].model.predict(smile()), base.fit(smile(0.19)).predict(smile()))


def test_only_the_same_warm_start_counts_as_finished(tmp_path):
    cold = MartingaleSinkhornCalibrator(n_steps=6, warm_start=True)
    low, high = (clone(cold).fit(smile(vol)) for vol in (0.19, 0.21))
    high.save(tmp_path / "high.mmot")
    starts = [cold, cold, low, low, high, load(tmp_path / "high.mmot"), cold]
    was_resumed = [resumed([smile()], start, folder=tmp_path / "models")[0] for start in starts]
    assert was_resumed == [False, True, False, True, False, True, False]


def test_every_kind_of_table_is_fitted_and_resumed_by_its_contents(tmp_path):
    def tables(vol):
        frame = smile(vol)
        return [pl.from_pandas(frame), pa.table(frame), frame.to_dict("list"), frame.to_dict("records")]

    ragged = {"maturity": [0.5, 0.5], "strike": [100.0]}
    *good, bad = calibrate_many([*tables(0.3), ragged], QUICK, folder=tmp_path).values()
    assert [at_the_money(outcome) for outcome in good] == pytest.approx([0.3] * 4, abs=1e-4)
    assert "do not make a table" in bad.error
    assert resumed(tables(0.3), QUICK, folder=tmp_path) == [True] * 4
    assert resumed(tables(0.2), QUICK, folder=tmp_path) == [False] * 4


def test_json_and_compressed_files_are_fitted_and_named_by_their_stem(tmp_path):
    files = [tmp_path / name for name in ("spx.json", "spx.csv.gz", "spx.zip")]
    smile(0.2).to_json(files[0], orient="records")
    files[1].write_bytes(gzip.compress(smile(0.3).to_csv(index=False).encode()))
    with zipfile.ZipFile(files[2], "w") as archive:
        archive.writestr("quotes.csv", smile(0.4).to_csv(index=False))
    outcomes = calibrate_many(files, QUICK, folder=tmp_path / "models").values()
    assert [at_the_money(outcome) for outcome in outcomes] == pytest.approx([0.2, 0.3, 0.4], abs=1e-4)
    assert {outcome.path.name.partition("-")[0] for outcome in outcomes} == {"spx"}
    assert resumed(files, QUICK, folder=tmp_path / "models") == [True] * 3


def test_a_backend_that_returns_only_lists_fits_every_chain():
    class ListsOnly(ThreadingBackend):
        supports_return_generator = False

    vols = [0.2, 0.25, 0.3, 0.35, 0.4]
    with joblib.parallel_config(backend=ListsOnly(), n_jobs=2):
        outcomes = calibrate_many(map(smile, vols), QUICK).values()
    assert [at_the_money(outcome) for outcome in outcomes] == pytest.approx(vols, abs=1e-4)


@pytest.mark.parametrize(
    ("chains", "options", "message"),
    [
        ("quotes.csv", {}, "list or a mapping"),
        (smile(), {}, "list or a mapping"),
        (pl.from_pandas(smile()), {}, "list or a mapping"),
        (smile().to_dict("list"), {}, "put it in a list"),
        (smile().to_dict("records"), {}, "put it in a list"),
        ([None], {}, "path or a DataFrame"),
        (["a.csv", "a.csv"], {}, "listed twice"),
        (["a.csv", "./a.csv"], {"folder": "models"}, "same chain"),
        ([smile()], {"read_options": {"sep": ";"}}, "read_quotes takes only"),
        ([smile()], {"n_jobs": 0}, "n_jobs"),
        ([smile()], {"estimator": MartingaleSinkhornCalibrator(tol=-1)}, "tol must be"),
    ],
)
def test_a_mistake_in_the_call_is_raised(chains, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((TypeError, ValueError), match=message):
        calibrate_many(chains, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seed", range(20))
def test_exactly_the_killers_are_blamed(seed):
    rng = np.random.default_rng(seed)
    numbers = list(range(rng.integers(1, 40)))
    killers = {number for number in numbers if rng.random() < 0.15}
    width = rng.integers(1, 9)

    def run(pending):
        while pending:
            together = pending[:width]
            pending[:] = pending[width:]
            if killers.intersection(together):
                return dict.fromkeys(together, "dead")
            yield from ((number, "done") for number in together)
        return {}

    assert sorted(_settle(run, numbers)) == [(n, "dead" if n in killers else "done") for n in numbers]


def check_survival(folder, **options):
    chains = {"low": smile(0.2), "killer": smile(forward=KILLER), "high": smile(0.3)}
    outcomes = calibrate_many(chains, fragile(folder / "died"), folder=folder / "models", **options)
    assert "even when it ran alone" in outcomes.pop("killer").error
    assert [at_the_money(outcome) for outcome in outcomes.values()] == pytest.approx([0.2, 0.3], abs=1e-4)
    assert len(list((folder / "models").iterdir())) == 2
    return {outcome.warnings for outcome in outcomes.values()}


@pytest.mark.slow
def test_killed_loky_workers_lose_nothing_and_share_the_cores(tmp_path, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    share = max(joblib.cpu_count() // 2, 1)
    assert check_survival(tmp_path, n_jobs=2) == {(f"UserWarning: {share} threads",)}


@pytest.mark.slow
def test_the_multiprocessing_backend_loses_nothing_to_killed_workers(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        assert check_survival(tmp_path) == {("UserWarning: 1 threads",)}


@pytest.fixture(scope="module")
def cluster_client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    import dask

    workers = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    workers["local_directory"] = str(tmp_path_factory.mktemp("dask"))
    # No dashboard and no fixed port.
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    settings = {
        # Dask gives up on a task at its first dead worker.
        "distributed.scheduler.allowed-failures": 0,
        # By default the cluster retires a worker that is absent 15 s after a death, even from a second death.
        "distributed.deploy.lost-worker-timeout": "1h",
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(host="127.0.0.1", **workers, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def client(cluster_client):
    cluster_client.wait_for_workers(2, timeout=120)
    return cluster_client


@pytest.mark.slow
def test_killed_dask_workers_lose_nothing_and_share_the_cores(client, tmp_path):
    with joblib.parallel_config(backend="dask"):
        assert check_survival(tmp_path) == {("UserWarning: 1 threads",)}


@pytest.mark.slow
def test_a_cluster_gives_the_models_of_a_serial_run(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # The workers stand elsewhere, and could not open this name.
    smile(0.25).to_csv("quotes.csv", index=False)
    chains = [smile(), "quotes.csv", smile().iloc[:0], smile().assign(lock=threading.Lock())]
    with joblib.parallel_config(backend="dask"):
        remote = calibrate_many(chains, QUICK)
    for name, outcome in calibrate_many(chains[:2], QUICK).items():
        np.testing.assert_array_equal(remote[name].model.predict(smile()), outcome.model.predict(smile()))
    assert "empty" in remote[2].error
    assert "serialize" in remote[3].error


@pytest.mark.slow
def test_grid_search_runs_on_the_cluster(client):
    search = GridSearchCV(QUICK, {"price_penalty": [0.1, 1.0]}, cv=StrikeKFold(2), error_score="raise")
    serial = search.fit(smile()).cv_results_["mean_test_score"]
    with joblib.parallel_config(backend="dask"):
        before = client.cluster.scheduler.n_tasks
        remote = search.set_params(n_jobs=-1).fit(smile()).cv_results_["mean_test_score"]
    assert client.cluster.scheduler.n_tasks > before
    np.testing.assert_array_equal(remote, serial)


@pytest.mark.slow
def test_the_command_line_runs_on_the_cluster(client, tmp_path):
    smile().to_csv(tmp_path / "a.csv", index=False)
    before = client.cluster.scheduler.n_tasks
    words = ["fit", tmp_path / "a.csv", "-o", tmp_path / "models", "--scheduler", client.scheduler.address]
    assert main(list(map(str, words))) == 0
    assert client.cluster.scheduler.n_tasks == before + 1
    (path,) = (tmp_path / "models").iterdir()
    assert load(path).converged_
