"""What Numba's cache lacks: it watches only a loop's own file, and raises when its disk fails it.

A loop also compiles in the helpers and constants of other files. So a digest of all its sources goes into the
name of its cache files, and code from other sources is never found.
"""

import contextlib
import functools
import getpass
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.runtime import rtsys

_DIGEST_LENGTH = 16
"""Hex digits: too many for two releases to share, and few enough for Windows' limit on a path."""
_IMPORT = re.compile(r"(?m)^[ \t]*(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))")
"""An absolute import; ruff refuses the others. Parsing every file instead would slow each start."""


def sources_digest(module: str) -> str | None:
    """A digest of a module and all that it imports from its package; None if it has no source file."""
    if not _source(module):
        return None
    modules = [module]
    for name in modules:  # The list grows as the imports are followed.
        modules += [imported for imported in _imports(name) if imported not in modules]
    sources = b"".join(map(_source, modules))
    return hashlib.sha256(numba.__version__.encode() + sources).hexdigest()[:_DIGEST_LENGTH]


@functools.cache
def _source(module: str) -> bytes:
    """Empty if the name is no module's."""
    package, *inner = module.split(".")
    for folder in getattr(sys.modules.get(package), "__path__", []):
        stem = os.path.join(folder, *inner)  # Making a Path for every imported name would slow each start.
        for path in (os.path.join(stem, "__init__.py"), f"{stem}.py"):
            with contextlib.suppress(OSError), open(path, "rb") as file:
                return file.read()
    return b""


@functools.cache
def _imports(module: str) -> list[str]:
    """The modules of its own package that a module imports."""
    names = set()
    for parent, members, plain in _IMPORT.findall(_source(module).decode()):
        names |= {parent or plain, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))}
    package = module.partition(".")[0]
    return sorted(name for name in names if name.partition(".")[0] == package and _source(name))


def load_or_compile(function: Callable[..., Any], arguments: Any, digest: str | None, **options: Any) -> Any:
    """Numba's dispatcher for one signature. A cache that fails costs a compilation, never the result."""
    loop = numba.njit(**options)(function)
    if digest is not None:
        function.__qualname__ = f"{function.__name__}_{digest}"  # Numba names the cache files after this.
        try:
            _enable_cache(loop)
            _load_without_compiler(loop)
            _compile_through_cache(loop, arguments)
        except OSError as error:
            _say_unsaved(error.strerror or str(error))
    return loop if loop.signatures else numba.njit([arguments], **options)(function)


def _load_without_compiler(loop: Any) -> None:
    """Numba would set up its whole compiler first, though code from the cache needs only the runtime."""
    rtsys.initialize(loop.targetctx)
    loop._cache.load_overload = loop._cache._load_overload


def _compile_through_cache(loop: Any, arguments: Any) -> None:
    try:
        loop.compile(arguments)
    except Exception:  # A damaged file can make the unpickler raise anything.
        if loop.signatures:  # It compiled, and only the saving failed.
            raise
        loop.recompile()  # With nothing compiled yet, this only empties the cache's index.
        loop.compile(arguments)


def _enable_cache(loop: Any) -> None:
    """Cache where Numba would, or else in a temporary folder that only this user can write to."""
    with contextlib.suppress(RuntimeError):  # Neither the install nor the user's cache folder can be written.
        loop.enable_caching()
        return
    config: Any = numba.config
    usual = config.CACHE_DIR
    try:
        config.CACHE_DIR = str(_private_temporary_folder())
        loop.enable_caching()
    except (OSError, RuntimeError):
        raise OSError("no folder can be written") from None
    finally:
        config.CACHE_DIR = usual


def _private_temporary_folder() -> Path:
    posix = hasattr(os, "getuid")
    folder = Path(tempfile.gettempdir()) / f"mmotvol-{os.getuid() if posix else getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if posix and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"Others could put code in {folder}.")
    return folder


@functools.cache
def _say_unsaved(cause: str) -> None:
    message = f"the kernels could not be saved ({cause}). Set NUMBA_CACHE_DIR to a folder with room."
    print(f"mmotvol: {message}", file=sys.stderr)
