"""Keep a compiled loop on disk for as long as no source that it may use has changed.

Numba watches only the loop's own file, though it compiles in the helpers and constants of others. This
module rests on Numba's private ``FunctionCache``, which is why pyproject.toml caps Numba's version.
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
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

_DIGEST_LENGTH = 16
"""Hex digits: too many for two releases to share, and few enough for Windows' limit on a path."""
_IMPORT = re.compile(rb"(?m)^[ \t]*(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))")
"""An absolute import; ruff refuses the others. Parsing every file instead would slow each start."""


def sources_digest(module: str) -> str | None:
    """A digest of a module and all that it imports from its package; None if the sources are not there."""
    package = module.partition(".")[0]
    folders = getattr(sys.modules.get(package), "__path__", None)
    if not folders:
        return None
    root = Path(folders[0]).parent
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in sources or name.partition(".")[0] != package:
            continue
        if (found := _read_module(root, name)) is not None:
            sources[name], imported = found
            waiting += imported
    if module not in sources:
        return None
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:_DIGEST_LENGTH]


@functools.cache
def _read_module(root: Path, name: str) -> tuple[bytes, list[str]] | None:
    """The hash of a module's source and the names that it imports, of which some are not modules."""
    stem = root.joinpath(*name.split("."))
    for path in (stem / "__init__.py", stem.with_suffix(".py")):
        with contextlib.suppress(OSError):
            source = path.read_bytes()
            return hashlib.sha256(source).digest(), _imported_names(source)
    return None


def _imported_names(source: bytes) -> list[str]:
    names = []
    for parent, members, plain in _IMPORT.findall(source):
        names.append(parent or plain)
        names += [parent + b"." + member for member in re.findall(rb"\w+", members)]
    return [name.decode() for name in names]


class _KernelCache(FunctionCache):
    """A failure to read or write costs a compilation, never the result."""

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        super().__init__(function)
        # The digest is in the files' names. Numba writes the index before the code, so under one name a full
        # disk could leave a new index that points to old code.
        name = f"{self._impl.filename_base}-{digest}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged file can make the unpickler raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:  # Saving first reads the index, which may be damaged and read-only.
            _say_unsaved(getattr(error, "strerror", None) or type(error).__name__)


@functools.cache
def _say_unsaved(cause: str) -> None:
    message = f"the kernels could not be saved ({cause}). Set NUMBA_CACHE_DIR to a folder with room."
    print(f"mmotvol: {message}", file=sys.stderr)


def kernel_cache(function: Callable[..., Any], digest: str | None) -> Any:
    """The cache of a loop: where Numba would put it, else in a private temporary folder, else none."""
    if digest is None:
        return NullCache()
    with contextlib.suppress(RuntimeError):  # Neither the install nor the user's cache folder can be written.
        return _KernelCache(function, digest)
    if (folder := _private_temporary_folder()) is not None:
        config: Any = numba.config
        usual = config.CACHE_DIR
        config.CACHE_DIR = str(folder)
        try:
            with contextlib.suppress(RuntimeError):
                return _KernelCache(function, digest)
        finally:
            config.CACHE_DIR = usual
    _say_unsaved("no folder can be written")
    return NullCache()


def _private_temporary_folder() -> Path | None:
    """The cache holds code, so a folder that anyone else can write to is not used."""
    try:
        posix = hasattr(os, "getuid")
        folder = Path(tempfile.gettempdir()) / f"mmotvol-{os.getuid() if posix else getpass.getuser()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return None if posix and (status.st_uid != os.getuid() or status.st_mode & 0o022) else folder
