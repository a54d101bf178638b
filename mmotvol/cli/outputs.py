"""Where the commands may write, and tables that are safe to open in a spreadsheet."""

import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from mmotvol._base.files import check_target, expanded, replacing
from mmotvol.cli.console import UsageError

Name = str | os.PathLike[str]
MODEL_SUFFIXES = (".mmot",)
HTML_SUFFIXES = (".html", ".htm")
CSV_SUFFIXES = (".csv",)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_BEFORE_FORMULA = re.compile(r"(?P<cell_start>^|[;\t\r\n])(?=[\s\"]*[=+\-@])")
"""A spreadsheet set to another separator starts a cell after a semicolon, a tab or a line break."""
_KINDS_WITHOUT_TEXT = "biufmM"
"""NumPy's codes for booleans, numbers and times."""


class Output(NamedTuple):
    """A flag, its path or None, and the suffixes of the files that it may replace."""

    flag: str
    path: Name | None
    suffixes: tuple[str, ...]


def check_outputs(inputs: Iterable[Name | None], outputs: Iterable[Output]) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy something else."""
    taken = {_identity(path): f"the input {path}" for path in inputs if path is not None}
    for flag, path, suffixes in outputs:
        if path is None:
            continue
        identity = _identity(path)
        if identity in taken:
            raise UsageError(f"{flag} {path} would overwrite {taken[identity]}. Choose another name.")
        taken[identity] = f"the output of {flag}"
        target = check_target(path)
        has_content = target.exists() and target.stat().st_size > 0
        if has_content and target.suffix.lower() not in suffixes:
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
    safe = table.apply(_safe_column)
    safe.columns = pd.Index([_safe_cell(name) for name in table.columns])
    return safe.to_csv(index=False, lineterminator="\n")


def _safe_column(column: pd.Series) -> pd.Series:
    return column if column.dtype.kind in _KINDS_WITHOUT_TEXT else column.map(_safe_cell)


def _safe_cell(cell: Any) -> Any:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell.strip(" ")):
        return cell
    text = cell.replace("\r\n", "\n").replace("\r", "\n")
    return _BEFORE_FORMULA.sub(r"\g<cell_start>'", text)


def write_csv(table: pd.DataFrame, path: Name) -> None:
    with replacing(path) as file:
        file.write(csv_text(table).encode(errors="backslashreplace"))
