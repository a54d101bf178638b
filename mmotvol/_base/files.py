"""Write a file whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def expanded(path: str | os.PathLike[str]) -> Path:
    """The path with ~ expanded. A name such as Excel's ~$quotes.xlsx names no user, and stays a file's."""
    full = Path(os.path.expanduser(path))
    return full.absolute() if str(full).startswith("~") else full


def check_target(path: str | os.PathLike[str]) -> Path:
    """The file that writing to ``path`` would replace. It is an error if that cannot or must not be done."""
    given = expanded(path)
    target = Path(os.path.realpath(given))
    if given.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder; name a file", str(path))
    if given.exists() and not given.is_file():
        raise OSError(errno.EINVAL, "This is a device or a pipe; name a regular file", str(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "The folder of this file does not exist", str(path))
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "This file or its folder is read-only", str(path))
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the place of ``path`` once the block has ended without an error."""
    target = check_target(path)
    draft = target.with_name(f".mmotvol-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):  # There is no old file, or its drive has no modes.
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None  # Not the draft's name.
    finally:
        draft.unlink(missing_ok=True)
