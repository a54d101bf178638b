import copy
import dataclasses
import datetime as dt
import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from mmotvol import MartingaleSinkhornCalibrator, load
from mmotvol.calibration.result import FitResult
from mmotvol.localvol.surface import LocalVol
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.market import Market
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import American, European, OneTouch
from mmotvol.stochastic.records import StochasticSection
from mmotvol.storage import archive, model_file, records

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def quotes():
    frame = heston_quotes(expiries=[0.25, 0.5], strikes=[85, 95, 105, 112])
    frame.loc[3, "implied_vol"] = np.nan
    return frame.set_axis([f"=row <{i}>" for i in range(len(frame))])


@pytest.fixture(scope="module")
def model(quotes):
    today = pd.Timestamp("2024-01-02 15:45", tz="America/New_York")
    dividends = [(dt.date(2024, 2, 15), 0.3), (0.4, 0.2)]
    estimator = MartingaleSinkhornCalibrator(spot=100, valuation_date=today, dividends=dividends, n_steps=6)
    return estimator.fit(quotes)


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "model.mmot")
    return tmp_path / "model.mmot"


def rewrite(path, change=None, **members):
    with zipfile.ZipFile(path) as source:
        contents = {name: source.read(name) for name in source.namelist()}
    document = json.loads(contents["model.json"])
    if change:
        change(document)
    contents["model.json"] = json.dumps(document)
    with zipfile.ZipFile(path, "w") as target:
        for name, data in (contents | members).items():
            target.writestr(name, data)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


FIELDS = StochasticSection.schema.fields


@pytest.mark.parametrize("record", FIELDS, ids=lambda record: record.__name__)
def test_every_field_of_a_record_is_stored(record):
    optional = records.OPTIONAL_FIT_FIELDS if issubclass(record, FitResult) else {}
    optional = records.OPTIONAL_MARKET_FIELDS if record is Market else optional
    optional = (
        {"_clock"} if record is Curves else optional
    )  # It is the model's, and only users' curves have it.
    assert {*FIELDS[record], *optional} == {field.name for field in dataclasses.fields(record)}


def test_every_parameter_and_local_vol_figure_is_stored():
    assert set(model_file.PARAMETERS) == set(MartingaleSinkhornCalibrator().get_params())
    from_the_fit = {"_surface", "_curves", "_clock", "_jump_times", "converged"}
    figures = {field.name for field in dataclasses.fields(LocalVol)} - from_the_fit
    assert set(records.LOCAL_VOL_FIELDS) == figures


def test_a_loaded_model_is_the_saved_one(model, path):
    loaded = load(path)
    rng = np.random.default_rng(0)
    assert loaded.get_params() == model.get_params()
    for name in ("report_", "history_", "arbitrage_"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(model, name), check_exact=True)
    assert (loaded.converged_, loaded.n_iter_) == (model.converged_, model.n_iter_)
    assert loaded.local_vol_.max_error == model.local_vol_.max_error
    t = rng.uniform(0.01, 0.9, 30)
    strike = rng.uniform(60, 150, 30)
    options = pd.DataFrame({"maturity": t, "strike": strike})
    np.testing.assert_array_equal(loaded.predict(options), model.predict(options))
    np.testing.assert_array_equal(loaded.local_vol_(t, strike), model.local_vol_(t, strike))
    for times in (None, [0.1, 0.33, 0.7]):
        paths = [each.sample_paths(200, times, random_state=1) for each in (loaded, model)]
        np.testing.assert_array_equal(*paths)


def test_a_loaded_model_has_the_same_values_and_sensitivities(model, path):
    loaded = load(path)
    put = American(100, 0.5, "put")
    assert loaded.price(put) == model.price(put)
    vegas = [each.quote_sensitivities(put) for each in (loaded, model)]
    pd.testing.assert_series_equal(*vegas, check_exact=True)
    assert vegas[0].abs().sum() > 0


def test_a_loaded_model_warm_starts_like_the_saved_one(model, path, quotes):
    moved = quotes.assign(implied_vol=quotes["implied_vol"] + 0.002)
    twins = load(path), pickle.loads(pickle.dumps(model))  # Neither keeps the lattice or the Hessian.
    refits = [each.set_params(warm_start=True).fit(moved) for each in twins]
    pd.testing.assert_frame_equal(refits[0].history_, refits[1].history_, check_exact=True)
    np.testing.assert_array_equal(*(each.predict(quotes) for each in refits))


def test_saving_a_loaded_model_gives_the_same_bytes(path, tmp_path):
    load(path).save(tmp_path / "again.mmot")
    assert (tmp_path / "again.mmot").read_bytes() == path.read_bytes()


def test_findings_are_read_and_not_worked_out_again(model, path, monkeypatch):
    monkeypatch.delattr("mmotvol.calibration.result.implied_std")
    loaded = load(path)
    pd.testing.assert_frame_equal(loaded.report_, model.report_)
    assert loaded.local_vol_.mean_error == model.local_vol_.mean_error


def test_an_empty_history_is_stored(model, tmp_path):
    bare = copy.copy(model)
    bare._result = dataclasses.replace(model._fit, history=model._fit.history[:0])
    bare.save(tmp_path / "bare.mmot")
    pd.testing.assert_frame_equal(load(tmp_path / "bare.mmot").history_, bare.history_)


@pytest.mark.parametrize("version", range(1, model_file.VERSION + 1))
def test_the_file_of_every_release_still_opens(version):
    model = load(FIXTURES / f"model_v{version}.mmot")
    expected = json.loads((FIXTURES / f"model_v{version}.json").read_text())
    options = pd.DataFrame(expected["options"])
    # Another processor rounds the compiled loops differently.
    np.testing.assert_allclose(model.predict(options), expected["prices"], rtol=1e-11)
    vols = getattr(model, "calibrator_", model).local_vol_(options["maturity"], options["strike"])
    np.testing.assert_allclose(vols, expected["local_vols"], rtol=1e-11)
    # A stochastic-local vol's own paths are its chain's only up to version 4.
    drawn, key = (model, "paths") if version <= 4 else (model.calibrator_, "local_paths")
    np.testing.assert_allclose(drawn.sample_paths(6, random_state=7), expected[key], rtol=1e-11)
    assert model.report_["status"].tolist() == expected["status"]
    assert [list(label) for label in model.report_.index] == expected["index"]


def test_a_file_of_version_1_keeps_calendar_time_and_its_paths(tmp_path):
    load(FIXTURES / "model_v1.mmot").save(tmp_path / "again.mmot")
    for model in load(FIXTURES / "model_v1.mmot"), load(tmp_path / "again.mmot"):
        assert (model.clock, model.events) == ("calendar", None)
        assert model.clock_.variance_time(0.123) == 0.123
        assert model.events_.empty
        np.testing.assert_array_equal(model._fit.model.walker(np.array([0.25, 0.5])).times, model.times_)


def test_a_file_of_version_3_keeps_its_factor_and_leverage():
    model = load(FIXTURES / "model_v3.mmot")
    expected = json.loads((FIXTURES / "model_v3.json").read_text())
    assert (model.factor.rho, model.mixing, model.calibrator.clock) == (-0.3, 0.5, "XNYS")
    leverages = model.leverage_(expected["options"]["maturity"], expected["options"]["strike"])
    np.testing.assert_allclose(leverages, expected["leverages"], rtol=1e-11)
    _, variances = model.sample_paths(6, random_state=7, return_variance=True)
    np.testing.assert_allclose(variances, expected["variances"], rtol=1e-11)


@pytest.mark.parametrize("version", [3, 4, 5])
def test_the_document_and_not_its_version_says_which_kind_of_model_it_holds(version, tmp_path):
    original = FIXTURES / f"model_v{version}.mmot"
    (path := tmp_path / "local.mmot").write_bytes(original.read_bytes())
    rewrite(path, lambda document: document.pop("stochastic"))
    local = load(path)
    assert type(local) is MartingaleSinkhornCalibrator
    pd.testing.assert_frame_equal(local.report_, load(original).calibrator_.report_)


@pytest.mark.parametrize(("version", "cash"), [(1, 0.0), (2, 0.0), (3, 0.0), (4, 0.5)])
def test_a_dividend_is_cash_from_version_4_on(version, cash):
    assert load(FIXTURES / f"model_v{version}.mmot").curves_.dividend_cash.tolist() == [cash]


def test_a_file_of_version_5_keeps_its_later_vols_and_its_gap():
    model = load(FIXTURES / "model_v5.mmot")
    expected = json.loads((FIXTURES / "model_v5.json").read_text())["later_local_vols"]
    np.testing.assert_allclose(model.calibrator_.local_vol_([3.0, 150.0], 60.0), expected, rtol=1e-11)
    np.testing.assert_array_equal(model.clock_.gap_edges, model.clock_.event_edges)
    assert len(model.clock_.gap_edges) == 2


@pytest.mark.parametrize(
    ("version", "call", "touch"), [(2, 14.4182014004, 0.35414735), (3, 14.3749095627, 0.34893699)]
)
def test_an_earlier_file_keeps_its_extrapolation_and_has_no_gap(version, call, touch):
    """The values are those of the release which wrote it."""
    model = load(FIXTURES / f"model_v{version}.mmot")
    assert model.price(European(110, 3.0)).value == pytest.approx(call, rel=1e-9)
    assert model.price(OneTouch(92, 0.2)).value == pytest.approx(touch, rel=1e-6)


def test_a_file_without_cash_dividends_keeps_its_american_call():
    """The value is that of the release which wrote it."""
    model = load(FIXTURES / "model_v2.mmot")
    assert model.price(American(85, 0.3)).value == pytest.approx(16.345133, abs=1e-5)


def test_a_file_of_version_2_keeps_its_clock_and_events():
    model = load(FIXTURES / "model_v2.mmot")
    assert (model.clock_.exchange, model.events_.given_move.item()) == ("XNYS", 0.04)
    assert model.clock_.weekend_weight == pytest.approx(0.04, rel=0.1)


def test_a_file_with_the_optional_table_of_expiries_still_opens():
    """The fixture is the model of make_model.py, as saved when that table was added."""
    expiries = load(FIXTURES / "model_v1_expiries.mmot").expiries_
    assert set(expiries.forward_source) == set(expiries.discount_source) == {"parameters"}
    np.testing.assert_allclose(expiries.rate, 0.03)
    assert list(expiries.dividends) == [0.0, 0.5]


def test_a_file_that_kept_no_sources_still_lists_its_forwards():
    model = load(FIXTURES / "model_v1.mmot")
    expiries = model.expiries_
    assert list(expiries.maturity) == list(model.curves_.times)
    np.testing.assert_array_equal(expiries.forward, model.curves_.forwards)
    assert set(expiries.forward_source) == {"not recorded"}
    assert expiries.forward_uncertainty.isna().all()


def test_a_function_is_not_dropped_silently(quotes, tmp_path):
    def flat(t, spot):
        return 0.2

    model = MartingaleSinkhornCalibrator(reference_vol=flat, n_steps=6).fit(quotes)
    with pytest.warns(UserWarning, match="reference_vol is a function") as caught:
        model.save(tmp_path / "model.mmot")
    assert caught[0].filename == __file__
    loaded = load(tmp_path / "model.mmot")
    np.testing.assert_array_equal(loaded.predict(quotes), model.predict(quotes))
    with pytest.raises(ValueError, match="the function flat"):
        loaded.fit(quotes)
    refit = loaded.set_params(reference_vol=flat).fit(quotes)
    np.testing.assert_array_equal(refit.predict(quotes), model.predict(quotes))


def test_a_failed_save_leaves_the_old_file_and_no_other(model, path, quotes, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(NotFittedError):
        MartingaleSinkhornCalibrator().save(path)
    with pytest.raises(TypeError, match="index"):
        copy.copy(model).fit(quotes.set_axis([object() for _ in quotes.index])).save(path)
    with pytest.raises(TypeError, match="parameter dividends"):
        copy.copy(model).set_params(dividends={0.1, 0.2}).save(path)

    def disk_full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        copy.copy(model).set_params(tol=1).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links, modes and pipes")
def test_saving_keeps_links_and_modes_and_replaces_only_files(model, path, tmp_path):
    path.chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    copy.copy(model).set_params(tol=1).save(tmp_path / "link")
    assert (load(path).tol, path.stat().st_mode & 0o777) == (1, 0o600)
    os.mkfifo(tmp_path / "pipe")
    for name, message in {"pipe": "regular file", "": "is a folder", "no/model": "does not exist"}.items():
        with pytest.raises(OSError, match=message):
            model.save(tmp_path / name)


def test_a_file_cut_anywhere_is_refused(path):
    data = path.read_bytes()
    for length in [1, 4, len(data) - 1, *np.random.default_rng(0).integers(1, len(data), 20)]:
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="damaged or cut short"):
            load(path)


def test_a_flipped_bit_is_refused_or_changes_nothing(path):
    data = path.read_bytes()
    rng = np.random.default_rng(1)
    refused = 0
    directory = data.index(b"PK\x01\x02")
    for place in [*rng.integers(0, directory, 30), *rng.integers(directory, len(data), 70)]:
        damaged = bytearray(data)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            loaded = load(path)
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
        else:
            model_file.write(file := io.BytesIO(), loaded._saved)
            assert file.getvalue() == data
    assert refused > 30


@pytest.mark.parametrize("data", [b"", b"strike,price\n", b"\x80\x04N.", "npz", "zip"])
def test_a_foreign_file_is_refused(data, tmp_path):
    path = tmp_path / "other.npz"
    if data == "npz":
        np.savez(path, x=[1])
    elif data == "zip":
        with zipfile.ZipFile(path, "w") as file:
            file.writestr("model.json", '{"layers": []}')
    else:
        path.write_bytes(data)
    with pytest.raises(ValueError, match="not a model file"):
        load(path)


def test_a_newer_version_asks_for_an_upgrade(path):
    rewrite(
        path, lambda document: document.update(version=model_file.VERSION + 1, written_by="9.0", fit=None)
    )
    with pytest.raises(ValueError, match=r"written by mmotvol 9\.0.*upgrade"):
        load(path)


def test_a_newer_kind_of_model_does_not_pass_for_its_local_vol(path):
    rewrite(path, lambda document: document.update(jumps={"fit": document["fit"]}))
    with pytest.raises(ValueError, match=r"holds a 'jumps' model.*upgrade"):
        load(path)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_DOCUMENT_BYTES", "MAX_MEMBERS"])
def test_an_oversized_file_is_neither_read_nor_written(model, path, limit, monkeypatch):
    monkeypatch.setattr(archive, limit, 10)
    for action in (load, model.save):
        with pytest.raises(ValueError, match="too large"):
            action(path)


def test_the_unpacked_size_counts(path, monkeypatch):
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as file:
        file.writestr("zeros.npy", bytes(5_000_000))
    monkeypatch.setattr(archive, "MAX_BYTES", 2 * path.stat().st_size)
    with pytest.raises(ValueError, match="too large"):
        load(path)


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("model/chain/starts", lambda array: npy(array + 10_000), "chain"),
        ("model/chain/bands", lambda array: npy(array * np.nan), "chain"),
        ("model/chain/times", lambda array: npy(array[:-1]), "chain"),
        ("model/surface/slabs/0/coefficients", lambda array: npy(array[:0]), "local vol"),
        ("model/curves/forwards", lambda array: npy(-array), "curves"),
        ("market/target", lambda array: npy(array + 1), "quotes"),
        ("market/strike", lambda array: npy(array.astype(object)), "not a plain array"),
        ("market/strike", lambda array: npy(array.astype("f4")), "not floats"),
        ("market/strike", lambda array: npy(array).replace(b"(8,)", b"(9,)"), "size that it states"),
    ],
)
def test_inconsistent_arrays_are_refused(path, member, change, message):
    with np.load(path) as arrays:
        array = arrays[f"fit/{member}"]
    rewrite(path, **{f"fit/{member}.npy": change(array)})
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda document: document["fit"].pop("converged"),
        lambda document: document["fit"]["model"].update(extra=1),
        lambda document: document["fit"]["model"].update(smoothing="much"),
        lambda document: document["parameters"].update(spot={"object": "Thing"}),
        lambda document: document["parameters"].update(colour="red"),
        lambda document: document.update(local_vol_converged="yes"),
        lambda document: document.update(version="1"),
    ],
)
def test_an_inconsistent_document_is_refused(path, change):
    rewrite(path, change)
    with pytest.raises(ValueError, match="damaged"):
        load(path)
