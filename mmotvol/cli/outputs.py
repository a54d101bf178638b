"""Where the commands may write, and tables that are safe to open in a spreadsheet."""

import os
import re
from argparse import Namespace
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from mmotvol._base.files import check_target, expanded, replacing
from mmotvol.cli.console import Console, UsageError
from mmotvol.reporting.pages.frame import HEAD
from mmotvol.storage.archive import DOCUMENT

Name = str | os.PathLike[str]
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_BEFORE_FORMULA = re.compile(r"(?P<cell_start>^|[;\t\r\n])(?=[\s\"]*[=+\-@])")
"""A spreadsheet set to another separator starts a cell after a semicolon, a tab or a line break."""
_KINDS_WITHOUT_TEXT = "biufmM"
"""NumPy's codes for booleans, numbers and times."""
_START_BYTES = 65_536
"""Enough of a file to hold any header line."""


class Kind(NamedTuple):
    """What a command writes: its ``name`` in a message, and a pattern for how such a file starts."""

    name: str
    start: bytes


MODEL = Kind("a model", rb"PK(?s:.{28})" + re.escape(DOCUMENT.encode()))
REPORT = Kind("a report", re.escape(HEAD.encode()))
ROWS = Kind("a table of rows", rb"row,(?=.*\bstatus,).*\bmarket_price,")
_TRADES = rb"line,name,product,quantity,.*%s.*,error\n"
_TABLES = {
    "marks": rb"underlying,.*,rr25,bf25,",
    "risk": _TRADES % rb"\btheta,rho\b",
    "scenarios": _TRADES % rb"\bspot=",
    "explain": _TRADES % rb"\bunexplained,total\b",
}
"""How the CSV of each of these commands starts."""
PRICES = Kind("a table of prices", rb"(?=.*\bmodel_price\b).*\bmodel_vol\b")
PATHS = Kind("paths", rb"\x93NUMPY|\d[.e][-+.,e\d]*(?:\n|$)")


def table_kind(args: Namespace) -> Kind:
    """That of the command's own table, as CSV or as JSON."""
    as_json = rb'\{\n  "command": "%s"' % args.command.encode()
    return Kind(f"a table of {args.command}", _TABLES[args.command] + b"|" + as_json)


class Output(NamedTuple):
    """A flag, its path or None, and the kind of file that it writes."""

    flag: str
    path: Name | None
    kind: Kind


def check_outputs(inputs: Iterable[Name | None], outputs: Iterable[Output], *, force: bool) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy something else."""
    taken = {_identity(path): f"the input {path}" for path in inputs if path is not None}
    for flag, path, kind in outputs:
        if path is None:
            continue
        identity = _identity(path)
        if identity in taken:
            raise UsageError(f"{flag} {path} would overwrite {taken[identity]}. Choose another name.")
        taken[identity] = f"the output of {flag}"
        if check_target(path).exists() and not force and not _is_empty_or(kind, path):
            raise UsageError(
                f"{flag} {path} would overwrite a file that does not hold {kind.name} by mmotvol. "
                "Choose another name, or add --force."
            )


def _is_empty_or(kind: Kind, path: Name) -> bool:
    with expanded(path).open("rb") as file:
        start = file.read(_START_BYTES)
    return not start or re.match(kind.start, start) is not None


def _identity(path: Name) -> Any:
    """Equal for all names of one file: its inode, or its real path where the drive has no inodes."""
    path = expanded(path)
    if path.exists() and path.stat().st_ino:
        return path.stat().st_dev, path.stat().st_ino
    return os.path.normcase(os.path.realpath(path))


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


def write_table(path: Name | None, table: pd.DataFrame, result: dict[str, Any], console: Console) -> None:
    """The ``table`` as CSV, or to a .json file the whole ``result``."""
    if path is not None and expanded(path).suffix.lower() == ".json":
        with replacing(path) as file:
            file.write(f"{console.json_of(result)}\n".encode())
    elif path is not None:
        write_csv(table, path)


def write_csv(table: pd.DataFrame, path: Name) -> None:
    with replacing(path) as file:
        file.write(csv_text(table).encode(errors="backslashreplace"))
