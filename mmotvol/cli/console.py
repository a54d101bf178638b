"""What the commands say: results on stdout, as text or JSON, and everything else on stderr."""

import enum
import json
import math
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

_KEYWORD = re.compile(
    r"\b(?P<distinctive>valuation_date|option_type|maturity_unit|strike_scale|dayfirst|dividend_yield"
    r"|price_penalty|martingale_penalty|reference_vol|n_steps|n_paths|max_iter|grid_width|grid_density)\b"
    r"|(?:\b[Pp]ass |one with )"
    r"(?P<asked_for>spot|rate|decimal|encoding|sheet|exercise|underlying|dividends)\b"
    r"|\b(?P<assigned>columns|underlying|sheet|decimal|exercise)="
    r"|\b(?P<attribute>report_)(?!\w)"
)
"""Python's keywords as the library's messages name them. Plain words count only where they are asked for."""
_IRREGULAR_FLAGS = {"columns": "--column", "dividends": "--dividend", "report_": "--rows, --report"}
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class Exit(enum.IntEnum):
    """The exit codes. The last two are a shell's for SIGINT and SIGPIPE."""

    OK = 0
    FAILED = 1
    USAGE = 2
    DOUBTFUL = 3
    INTERRUPTED = 130
    BROKEN_PIPE = 141


class UsageError(Exception):
    """Arguments that cannot be right, whatever the files hold."""


class Console:
    """``warnings`` are held back until the result or the error, so that they are not lost in the progress."""

    def __init__(self, *, as_json: bool) -> None:
        self.as_json = as_json
        self.quiet = False
        self.stdout = sys.stdout
        self.warnings: list[str] = []

    @property
    def shows_bars(self) -> bool:
        return not self.quiet and sys.stderr.isatty()

    def progress(self, message: str) -> None:
        if not self.quiet:
            _write(sys.stderr, message)

    def warn(self, message: str) -> None:
        _write(sys.stderr, f"warning: {with_flags(message)}")

    def finish(self, result: dict[str, Any], text: str) -> None:
        """Print the warnings, then the result in the form that was asked for."""
        for message in self.warnings:
            self.warn(message)
        if self.as_json:
            document = _nulls_for_non_finite(result | {"warnings": self.warnings})
            text = json.dumps(document, indent=2, allow_nan=False)
        if text:
            _write(self.stdout, text)

    def fail(self, message: str, code: Exit) -> Exit:
        self.finish({"error": message}, "")
        if code != Exit.USAGE:  # Those messages speak of flags already.
            message = with_flags(message)
        _write(sys.stderr, f"error: {message}")
        return code


def flag_name(keyword: str) -> str:
    """The flag that stands for a keyword of the library."""
    return _IRREGULAR_FLAGS.get(keyword, "--" + keyword.replace("_", "-"))


def with_flags(message: str) -> str:
    """Add the flags that stand for the keywords in a message of the library."""
    keywords = [
        found["distinctive"] or found["asked_for"] or found["assigned"] or found["attribute"]
        for found in _KEYWORD.finditer(message)
    ]
    flags = [flag_name(keyword) for keyword in dict.fromkeys(keywords)]
    return f"{message} (On the command line: {', '.join(flags)}.)" if flags else message


def labelled(lines: Mapping[str, Any]) -> str:
    """Two aligned columns; a line without a value is left out."""
    shown = {label: line for label, line in lines.items() if line is not None}
    width = max(map(len, shown))
    return "\n".join(f"{label:<{width}}  {line}" for label, line in shown.items())


def tabulated(rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str]) -> str:
    """The columns named in ``formats``, under their names."""
    table = [list(formats)]
    for row in rows:
        table.append([format(row[key], spec) for key, spec in formats.items()])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in table)


def _write(stream: TextIO, text: str) -> None:
    """Text from a file can neither steer the terminal nor fail to be encoded."""
    text = _CONTROL.sub(lambda control: ascii(control.group()).strip("'"), text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _nulls_for_non_finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _nulls_for_non_finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_nulls_for_non_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
