"""What the commands say: results on stdout, as text or JSON, and everything else on stderr."""

import contextlib
import enum
import json
import math
import os
import re
import sys
from collections.abc import Container, Mapping, Sequence
from typing import Any, TextIO

_CLEAR_KEYWORD = re.compile(
    r"\b(?:valuation_date|option_type|maturity_unit|strike_scale|symbol_pattern|dayfirst|dividend_yield|price_penalty"
    r"|martingale_penalty|reference_vol|n_steps|n_paths|past_fixings|funding_spread|max_iter"
    r"|grid_width|grid_density|report_)\b"
    r"|\b(?:columns|underlying|sheet|decimal|exercise|expiry|rate|dividends|clock|force|exchange)(?==)"
)
"""A keyword of the library that is no English word, or that is followed by "="."""
_REQUEST = re.compile(r"\b(?:[Pp]ass|[Pp]assing|[Gg]ive|one with) .*?(?:\.\s|$)")
"""A request in a message, such as "Pass rate and dividends.", up to its full stop."""
_REQUESTED_WORD = re.compile(
    r"(?:^\w+|\band|\bor|\bwith|,) "
    r"(spot|rate|dividends|expiry|decimal|encoding|sheet|exercise|underlying|events|exchange|backend|device)\b"
)
"""A keyword that is also an English word. It counts only as an item of a request."""
_IRREGULAR_FLAGS = {"columns": "--column", "dividends": "--dividend", "events": "--event"}
_FLAGS_FOR_ATTRIBUTE = {"report_": ("rows", "report")}
"""The options that write out a fitted attribute."""
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class Exit(enum.IntEnum):
    """The exit codes. Those above 128 are a shell's for SIGHUP, SIGINT, SIGPIPE and SIGTERM."""

    OK = 0
    FAILED = 1
    USAGE = 2
    DOUBTFUL = 3
    HUNG_UP = 129
    INTERRUPTED = 130
    BROKEN_PIPE = 141
    TERMINATED = 143


class UsageError(Exception):
    """Arguments that cannot be right, whatever the files hold."""


class Console:
    """The output of one command.

    ``warnings`` are held back until the result or the error, so that they are not lost in the progress.
    ``options`` are the keywords that the command has flags for, and no message recommends another flag.
    """

    def __init__(self, *, as_json: bool) -> None:
        self.as_json = as_json
        self.quiet = False
        self.stdout = sys.stdout
        self.options: Container[str] = ()
        self.warnings: list[str] = []
        self._n_shown = 0

    @property
    def shows_bars(self) -> bool:
        return not self.quiet and sys.stderr.isatty()

    def progress(self, message: str) -> None:
        if not self.quiet:
            _write(sys.stderr, message)

    def warn(self, message: str) -> None:
        _write(sys.stderr, f"warning: {with_flags(message, self.options)}")

    def error(self, message: str) -> None:
        """Report an error that does not end the command."""
        _write(sys.stderr, f"error: {with_flags(message, self.options)}")

    def finish(self, result: dict[str, Any], text: str) -> None:
        """Print the warnings, then the result in the form that was asked for."""
        self._show_warnings()
        if self.as_json:
            text = self.json_of(result)
        if text:
            _write(self.stdout, text)

    def json_of(self, result: dict[str, Any]) -> str:
        document = _nulls_for_non_finite(result | {"warnings": self.warnings})
        return json.dumps(document, indent=2, allow_nan=False)

    def fail(self, message: str, code: Exit) -> Exit:
        """Report an error on whichever streams can still be written: one of them may be its cause."""
        speaks_of_flags = code == Exit.USAGE
        line = message if speaks_of_flags else with_flags(message, self.options)
        with contextlib.suppress(OSError):
            self._show_warnings()
            _write(sys.stderr, f"error: {line}")
        with contextlib.suppress(OSError):
            self.finish({"error": message}, "")
        self.drop_unwritable_output()
        return code

    def drop_unwritable_output(self) -> None:
        """Discard what cannot be flushed. Python would try again at exit, and change the exit code."""
        for stream in self.stdout, sys.stderr:
            try:
                stream.flush()
            except OSError:
                with open(os.devnull, "wb") as nowhere:
                    os.dup2(nowhere.fileno(), stream.fileno())

    def _show_warnings(self) -> None:
        """Each is shown once, even if the result after them fails and an error follows."""
        unshown = self.warnings[self._n_shown :]
        self._n_shown = len(self.warnings)
        for message in unshown:
            self.warn(message)


def flag_name(keyword: str) -> str:
    """The flag that stands for a keyword of the library."""
    return _IRREGULAR_FLAGS.get(keyword, "--" + keyword.replace("_", "-"))


def with_flags(message: str, options: Container[str] | None = None) -> str:
    """Add the flags for the keywords in a message of the library; with ``options``, only for those."""
    places = {found.start(): found[0] for found in _CLEAR_KEYWORD.finditer(message)}
    for request in _REQUEST.finditer(message):
        places |= {
            request.start() + found.start(1): found[1] for found in _REQUESTED_WORD.finditer(request[0])
        }
    keywords = dict.fromkeys(places[start] for start in sorted(places))
    names = [name for keyword in keywords for name in _FLAGS_FOR_ATTRIBUTE.get(keyword, [keyword])]
    flags = [flag_name(name) for name in names if options is None or name in options]
    return f"{message} (On the command line: {', '.join(flags)}.)" if flags else message


def labelled(lines: Mapping[str, Any]) -> str:
    """Two aligned columns; a line without a value is left out."""
    shown = {label: line for label, line in lines.items() if line is not None}
    width = max(map(len, shown))
    return "\n".join(f"{label:<{width}}  {line}" for label, line in shown.items())


def records(table: Any) -> list[Any]:
    """A DataFrame's rows, with dates as text and None for what is missing."""
    dates = {name: column.map(str) for name, column in table.items() if column.dtype.kind == "M"}
    return table.assign(**dates).astype(object).where(table.notna(), None).to_dict("records")


def tabulated(rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str]) -> str:
    """The columns named in ``formats``, under their names."""
    import pandas as pd

    cells = [
        ["-" if row[key] is None else format(row[key], spec) for key, spec in formats.items()] for row in rows
    ]
    widths = [1 + max(map(len, column)) for column in zip(formats, *cells, strict=True)]
    return pd.DataFrame(cells, columns=list(formats)).to_string(index=False, col_space=widths)


def _write(stream: TextIO, text: str) -> None:
    """Escape control codes and what the stream cannot encode, since the text may come from a file."""
    text = _CONTROL.sub(lambda control: ascii(control.group()).strip("'"), text)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _nulls_for_non_finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _nulls_for_non_finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_nulls_for_non_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
