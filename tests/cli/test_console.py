"""The flags that messages recommend, and how a command ends on a full disk or a signal."""

import json
import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.cli import main
from mmotvol.cli.arguments import build_parser
from mmotvol.cli.console import with_flags
from mmotvol.cli.signals import Stopped, stopping_cleanly
from mmotvol.kernels import explaining_a_full_card

QUOTES = pd.DataFrame({"maturity": 0.5, "strike": [90, 100, 110], "implied_vol": [0.23, 0.2, 0.19]})
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def saved(folder):
    MartingaleSinkhornCalibrator(spot=100, n_steps=4).fit(QUOTES).save("saved.mmot")


@pytest.mark.parametrize(
    ("message", "flags"),
    [
        ("Check them, or pass exercise, rate and dividends.", "--exercise, --rate, --dividend"),
        ("Pass spot (with rate and dividend_yield if they are not 0).", "--spot, --rate, --dividend-yield"),
        ("Pass rate if it is not 0.5%, or dividends. Stale, or spot is wrong.", "--rate, --dividend"),
        ("Pass valuation_date and expiry='YYYY-MM-DD'.", "--valuation-date, --expiry"),
        ("Pass expiry to keep one.", "--expiry"),
        ("Pass columns={'expiry': HEADER}.", "--column"),
        ("Choose one with sheet.", "--sheet"),
        ("See report_[report_.note != ''].", "--rows, --report"),
        ("The spot, rate and expiry are odd. Give the spot, or more strikes per expiry.", None),
    ],
)
def test_keywords_become_flags_that_fit_accepts(message, flags, capsys):
    assert with_flags(message) == (f"{message} (On the command line: {flags}.)" if flags else message)
    with pytest.raises(SystemExit):
        build_parser().parse_args(["fit", "--help"])
    assert set(flags.split(", ") if flags else ()) <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("fit a.csv", " (On the command line: --rate, --n-steps, --rows, --report.)"),
        ("check a.csv", " (On the command line: --rate, --rows.)"),
        ("paths a.mmot -n 1", ""),
    ],
)
def test_a_command_recommends_only_its_own_flags(line, hint, monkeypatch, capsys):
    message = "Pass rate, raise n_steps or see report_."

    def run(args, console):
        warnings.warn(message, stacklevel=1)
        raise ValueError(message)

    monkeypatch.setattr(f"mmotvol.cli.commands.{line.split()[0]}.run", run)
    assert main(line.split()) == 1
    lines = capsys.readouterr().err.splitlines()
    assert lines == [f"warning: UserWarning: {message}{hint}", f"error: {message}{hint}"]


def test_a_full_card_is_an_error_that_names_the_flags(monkeypatch, capsys):
    @explaining_a_full_card()
    def run(args, console):
        raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 MiB.")

    monkeypatch.setattr("mmotvol.cli.commands.fit.run", run)
    assert main(["fit", "a.csv"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: The GPU is out of memory") and "--backend" in line


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("check absent.csv --json -q", "absent.csv"),
        ("price saved.mmot --strike 100 --maturity 0.5 --json", "No space left"),
        ("paths saved.mmot -n 3 -q", "No space left"),
    ],
)
def test_a_full_stdout_gets_one_line_of_error(saved, line, cause):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "mmotvol", *line.split()]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    (said,) = [said for said in done.stderr.splitlines() if "compiling" not in said]
    assert said.startswith("error: ") and cause in said
    assert done.returncode == 1


@posix_only
@pytest.mark.parametrize(("name", "code"), [("SIGTERM", 143), ("SIGHUP", 129)])
def test_a_signal_leaves_the_old_file_and_no_draft(saved, folder, name, code, monkeypatch, capsys):
    number = signal.Signals[name]
    if signal.getsignal(number) != signal.SIG_DFL:
        pytest.skip(f"the tests run with {name} handled or ignored")
    (folder / "paths.npy").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(number))
    assert main(["paths", "saved.mmot", "-n", "10", "-o", "paths.npy", "--json", "--force"]) == code
    assert name in json.loads(capsys.readouterr().out)["error"]
    assert sorted(os.listdir()) == ["paths.npy", "saved.mmot"]
    assert (folder / "paths.npy").read_text() == "old"
    assert signal.getsignal(number) == signal.SIG_DFL


@posix_only
def test_a_second_signal_does_not_cut_the_cleaning_short():
    cleaned = False
    with pytest.raises(Stopped), stopping_cleanly():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGTERM)
            cleaned = True
    assert cleaned


@posix_only
def test_a_signal_that_nohup_ignores_stays_ignored():
    previous = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with stopping_cleanly():
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGHUP, previous)


def test_a_command_runs_in_any_thread(saved):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(main, ["paths", "saved.mmot", "-n", "1", "-o", "paths.npy"]).result() == 0
