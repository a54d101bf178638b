"""``make gpu-check`` and its timings, as far as they run without a GPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[2]


def run(*command):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", "PYTHONPATH": str(ROOT), "MAKEFLAGS": ""}
    environment["OMP_NUM_THREADS"] = "1"  # On tiny tensors, torch's threads only wait for each other.
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_it_installs_nothing():
    """Even where every environment is out of date."""
    commands = run("make", "--silent", "--dry-run", "--always-make", "gpu-check", "PYTHON=mine").stdout
    assert "mine -m pytest -m cuda" in commands
    assert all(line.startswith("mine ") for line in commands.splitlines())
    assert "pip" not in commands
    assert "venv" not in commands


def test_without_a_gpu_it_says_so_and_fails():
    result = run("make", "gpu-check", f"PYTHON={sys.executable}")
    assert result.returncode != 0
    assert "There is no GPU" in result.stderr
    assert "pytest" not in result.stdout


def test_each_kind_of_fit_is_timed_beside_the_cpus():
    result = run(sys.executable, "benchmarks/devices.py", "--tiny", "--device", "cpu", "--backends", "torch")
    assert result.returncode == 0, result.stderr
    _, *rows = (line.split("|")[1:-1] for line in result.stdout.splitlines() if line.startswith("| "))
    cells = {(fit.strip(), backend.strip()): figures for fit, backend, *figures in rows}
    for fit in "paper", "sinkhorn", "uniform", "index", "stochastic", "vix", "moments":
        seconds, from_the_cpu, between_runs = map(float, cells[fit, "torch"])
        assert min(seconds, float(cells[fit, "cpu"][0])) > 0
        assert from_the_cpu <= 1e-8
        assert between_runs == 0
