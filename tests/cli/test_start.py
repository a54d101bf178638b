"""A command imports only what it needs, and tunes only a process of its own."""

import gc
import os
import subprocess
import sys

import pytest

from mmotvol.cli import main
from mmotvol.market.synthetic import sample_chain_path

PROGRAM = """
import gc, sys
from mmotvol.cli import main
assert main() == 0 and gc.isenabled()
print(*sys.modules)
"""
NOT_FOR_A_FIT = {
    "QuantLib",
    "matplotlib",
    "mmotvol.batch",
    "mmotvol.pricing.bounds",
    "mmotvol.stochastic",
    "mmotvol.transport.general",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "unneeded"), [("fit", NOT_FOR_A_FIT), ("check", {*NOT_FOR_A_FIT, "sklearn"})]
)
def test_a_command_imports_only_what_it_needs(command, unneeded):
    arguments = [sys.executable, "-c", PROGRAM, command, str(sample_chain_path()), "--quiet"]
    modules = set(subprocess.run(arguments, capture_output=True, text=True, check=True).stdout.split())
    assert "mmotvol.readers" in modules
    assert not modules & unneeded


def test_a_callers_process_is_left_as_it_was(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    frozen = gc.get_freeze_count()
    assert main(["check", str(sample_chain_path()), "--quiet"]) == 0
    assert gc.get_freeze_count() <= frozen
    assert "OPENBLAS_NUM_THREADS" not in os.environ
