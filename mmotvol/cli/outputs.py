"""Where the commands may write, and tables that are safe to open in a spreadsheet."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from mmotvol._base.files import check_target, expanded, replacing
from mmotvol.cli.console import UsageError

Name = str | os.PathLike[str]
MODEL = (".mmot",)
HTML = (".html", ".htm")
CSV = (".csv",)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A spreadsheet set to another separator starts a cell after a semicolon, a tab or a line break.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")


def check_outputs(inputs: Iterable[Name | None], outputs: Mapping[str, tuple[Any, tuple[str, ...]]]) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy something else.

    ``outputs`` gives each flag's path, or None, and the suffixes of the files that it may replace.
    """
    taken = {_identity(path): f"the input {path}" for path in inputs if path is not None}
    for flag, (path, suffixes) in outputs.items():
        if path is None:
            continue
        if (identity := _identity(path)) in taken:
            raise UsageError(f"{flag} {path} would overwrite {taken[identity]}. Choose another name.")
        taken[identity] = f"the output of {flag}"
        target = check_target(path)
        if target.exists() and target.stat().st_size and target.suffix.lower() not in suffixes:
            raise UsageError(
                f"{flag} {path} would overwrite a file that is not a {suffixes[0]} file. "
                "Choose another name, or remove it first."
            )


def _identity(path: Name) -> Any:
    """Equal for all names of one file, links and other letter case included."""
    path = expanded(path)
    if not path.exists():
        return os.path.normcase(os.path.realpath(path))
    return path.stat().st_dev, path.stat().st_ino


def csv_text(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers stay numbers."""
    safe = table.apply(lambda column: column if column.dtype.kind in "biufmM" else column.map(_as_text))
    safe.columns = pd.Index([_as_text(name) for name in table.columns])
    return safe.to_csv(index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell.strip(" ")):
        return cell
    return _FORMULA.sub(r"\1'", cell.replace("\r\n", "\n").replace("\r", "\n"))


def write_csv(table: pd.DataFrame, path: Name) -> None:
    with replacing(path) as file:
        file.write(csv_text(table).encode(errors="backslashreplace"))
