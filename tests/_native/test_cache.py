"""The kernel cache, on a small package of its own, each run in a new process as after an upgrade."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mmotvol
from mmotvol._native.cache import sources_digest

pytestmark = pytest.mark.slow

SOURCES = {
    "__init__.py": "",
    "unused.py": "",
    "constants.py": "FACTOR = 2.0\n",
    "callee.py": """
from mmotvol._native.compiler import inlined
from toy import constants

@inlined
def scaled(x):
    return constants.FACTOR * x + 0.0
""",
    "kernel.py": """
from mmotvol._native.compiler import compiled
from toy.callee import (
    scaled,
)

@compiled("float")
def loop(x):
    return scaled(x)
""",
}
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
"""
"""Room for the cache's index, but not for the code."""
READ_ONLY = """
import tempfile
tempfile.tempdir = {temporary!r}
usual = tempfile.TemporaryFile
def probe(dir):
    if not dir.startswith({writable!r}):
        raise PermissionError(13, "Permission denied")
    return usual(dir=dir)
tempfile.TemporaryFile = probe
"""
"""Numba tries each folder with a temporary file. Modes would not stop a test that runs as root."""


class Toy:
    def __init__(self, folder):
        self.folder = folder
        self.cache = folder / "cache"
        (folder / "toy").mkdir()
        for name, source in SOURCES.items():
            (folder / "toy" / name).write_text(source)

    def edit(self, name, old, new):
        (self.folder / "toy" / name).write_text(SOURCES[name].replace(old, new))

    def run(self, prelude=""):
        """The loop's value at 1. What was said about it is kept in ``said``."""
        program = f"{prelude}\nfrom toy.kernel import loop\nprint(loop(1.0))"
        path = os.pathsep.join([str(self.folder), str(Path(mmotvol.__file__).parents[1])])
        environment = os.environ | {"NUMBA_CACHE_DIR": str(self.cache), "PYTHONPATH": path}
        command = [sys.executable, "-B", "-c", program]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        self.said = result.stderr
        return float(result.stdout)


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path)


def test_a_loop_is_compiled_again_only_when_a_source_of_it_changes(toy):
    assert toy.run() == 2
    toy.edit("unused.py", "", "UNUSED = 1")
    assert toy.run() == 2
    assert toy.said == ""
    toy.edit("callee.py", "+ 0.0", "+ 10.0")
    assert toy.run() == 12
    toy.edit("constants.py", "2.0", "3.0")
    assert toy.run() == 13
    assert "compiling" in toy.said


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits on file size")
def test_a_full_disk_neither_stops_a_loop_nor_leaves_old_code_in_use(toy):
    assert toy.run() == 2
    toy.edit("constants.py", "2.0", "3.0")
    assert toy.run(FULL_DISK) == 3
    assert "could not be saved" in toy.said
    assert toy.run() == 3


AHEAD = """
from mmotvol._native import ahead
from toy.kernel import first, loop
ahead.thread_count = lambda: {cores}
{fault}
with ahead.compiling_ahead(loop):
    first(1.0)
    process = ahead.current.get().process
    loop(1.0)
    assert sum(loop.build().stats.cache_hits.values()) == {hits}
assert (process is not None) == {starts}
assert process is None or process.returncode is not None
"""


@pytest.mark.parametrize(
    ("cores", "fault", "starts", "hits"),
    [(2, "", True, 1), (1, "", False, 0), (2, "ahead._PROGRAM = 'raise SystemExit(1)'", True, 0)],
    ids=["two cores", "one core", "a process that fails"],
)
def test_a_later_loop_is_compiled_beside_the_first(toy, cores, fault, starts, hits):
    toy.edit("kernel.py", "@compiled", '@compiled("float")\ndef first(x):\n    return x\n\n@compiled')
    assert toy.run(AHEAD.format(cores=cores, fault=fault, starts=starts, hits=hits)) == 2
    if hits:
        assert toy.run(AHEAD.format(cores=cores, fault=fault, starts=False, hits=1)) == 2
        assert toy.said == ""


def test_a_damaged_cache_is_replaced(toy):
    assert toy.run() == 2
    for suffix in ("nbi", "nbc"):
        (damaged,) = toy.cache.rglob(f"*.{suffix}")
        damaged.write_bytes(damaged.read_bytes()[:40])
        assert toy.run() == 2
        assert "compiling" in toy.said
        assert toy.run() == 2
        assert toy.said == ""


def test_a_loop_runs_where_no_folder_can_be_written(toy):
    assert toy.run(READ_ONLY.format(temporary=str(toy.folder), writable=())) == 2
    assert "no folder can be written" in toy.said


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_a_read_only_install_caches_in_a_temporary_folder_while_that_is_private(toy):
    private = toy.folder / f"mmotvol-{os.getuid()}"
    read_only = READ_ONLY.format(temporary=str(toy.folder), writable=str(private))
    assert toy.run(read_only) == 2
    assert toy.run(read_only) == 2
    assert toy.said == ""
    private.chmod(0o777)
    assert toy.run(read_only) == 2
    assert "compiling" in toy.said


def test_the_real_kernels_depend_on_the_simd_vectors(tmp_path):
    shutil.copytree(
        Path(mmotvol.__file__).parent, tmp_path / "mmotvol", ignore=shutil.ignore_patterns("*.nb?")
    )
    modules = ["mmotvol.kernels.cpu.loops", "mmotvol.localvol.dupire", "mmotvol.model.paths.sampling"]
    program = f"from mmotvol._native.cache import sources_digest; print(*map(sources_digest, {modules}))"

    def digests():
        return subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).split()

    before = digests()
    assert before == list(map(sources_digest, modules))
    with open(tmp_path / "mmotvol" / "_native" / "simd.py", "a") as file:
        file.write("# A later release.\n")
    assert set(digests()).isdisjoint(before)
