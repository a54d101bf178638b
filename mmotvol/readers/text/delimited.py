"""Delimited text as a grid."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile

import pandas as pd

from mmotvol.market import limits
from mmotvol.market.errors import QuoteError
from mmotvol.readers.text.cells import Cells
from mmotvol.readers.text.grids import AnyGrid, BlockGrid, Grid

_SEPARATORS = "\t;|,"
"""The earlier wins a tie, so the comma is last: it may be a decimal mark."""
_RARE_BLANKS = "\t\v\f\x1c\x1d\x1e\x1f"
_COLOURS_AND_INVISIBLES = re.compile(r"\x1b\[[0-9;]*m|[\x00\ufeff\u200b]")
_DECLARED_SEPARATOR = re.compile(r'(?i)\s*"?sep=(?P<separator>.)"?\s*\n')
_FILLED_LINE = re.compile(r"\n[^\w\n]*+\w")
_NUMBER_CELL = re.compile(r'(?:^|[\s;|,"])[\d.]*\d(?:$|[\s;|,"])')

_SEPARATOR_SAMPLE = 50_000
"""Characters that tell the separator: enough rows to outnumber a title, and few enough to try each on."""
_FEWEST_BLOCK_LINES = 1000
"""Fewer are split in less time than pandas takes to set up a frame."""


def delimited_grid(text: str) -> AnyGrid:
    """The rows that hold something, cut at the separator that the text declares or shows."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    _check_lines(text)
    if any(character in text for character in "\x1b\x00\ufeff\u200b"):
        text = _COLOURS_AND_INVISIBLES.sub("", text)
    try:
        if declared := _DECLARED_SEPARATOR.match(text):
            separator = declared["separator"]
            text = text[declared.end() :]
        else:
            separator = _likeliest_separator(text[:_SEPARATOR_SAMPLE])
        rows, block = _rows(text, separator)
    except (csv.Error, ValueError) as error:
        raise QuoteError(
            f"The file is not a readable table ({error}). Check for an unclosed quote."
        ) from None
    n_rows = len(rows) + (0 if block is None else len(block))
    has_broken_cell = n_rows <= text.count("\n", 0, -1)
    head = list(filter(any, rows))
    grid = head if block is None else BlockGrid(head, block)
    if has_broken_cell:
        _check_quotes_are_closed(grid, separator)
    return grid


def _check_lines(text: str) -> None:
    """Refuse too many rows by counting lines, which takes a fraction of the time of cutting them up."""
    n_breaks = text.count("\n")
    if n_breaks <= limits.MAX_ROWS:
        return
    limits.check_rows(n_breaks // 2 - limits.TITLE_ROWS)  # some exports leave every other line empty
    n_filled = sum(1 for _ in _FILLED_LINE.finditer("\n" + text))
    lines = text[:_SEPARATOR_SAMPLE].split("\n")[:-1]
    early_lines = islice((line for line in lines if re.search(r"\w", line)), limits.TITLE_ROWS)
    wordy = [number for number, line in enumerate(early_lines, 1) if not _NUMBER_CELL.search(line)]
    header_line = max(wordy, default=1)
    limits.check_rows(n_filled - header_line)


def _check_quotes_are_closed(grid: AnyGrid, separator: str) -> None:
    """A stray quote makes one cell of the rows that follow it, and they would be lost without a sign."""
    usual_width = Counter(map(len, grid)).most_common(1)[0][0] if grid else 0
    for number, row in enumerate(grid, 1):
        for cell in row:
            later_lines = cell.split("\n")[1:] if "\n" in cell else ()
            if any(line.count(separator) >= max(1, usual_width - 1) for line in later_lines):
                raise QuoteError(f"Row {number} has an unclosed quote, which takes in other rows. Remove it.")


def _rows(text: str, separator: str) -> tuple[Grid, Cells | None]:
    """The stripped cells, with any block at their end kept apart.

    Below the last quotation mark, which is often in a title, ``str.split`` will do.
    """
    plain_from = text.find("\n", text.rfind('"')) + 1 if '"' in text else 0
    plain = text[plain_from:]
    if '"' not in plain and separator != " " and _has_usual_blanks(plain, separator):
        *head, after_head = _split(text[:plain_from] + "\n", separator)
        if not after_head:  # Or an open cell has taken in the added line.
            rows, block = _plain_rows(plain, separator)
            return _stripped(head) + rows, block
    return _stripped(_split(text, separator)), None


def _has_usual_blanks(text: str, separator: str) -> bool:
    """Whether spaces and line feeds are all of its white space, besides the separator."""
    return text.isascii() and not any(blank in text for blank in _RARE_BLANKS.replace(separator, ""))


def _plain_rows(text: str, separator: str) -> tuple[Grid, Cells | None]:
    """Of text with usual blanks and no quotation marks. Most padding is one space after the separator."""
    text = text.replace(separator + " ", separator)
    lines = text.splitlines()
    edge = rf"[{re.escape(separator)}\n]"
    if text.startswith(" ") or re.search(rf" (?:{edge}|$|(?<={edge} ))", text):
        return _stripped(line.split(separator) for line in lines), None
    start = _block_start(lines, separator)
    rows = [line.split(separator) for line in lines[:start]]
    return rows, _block(lines[start:], separator) if start < len(lines) else None


def _block_start(lines: list[str], separator: str) -> int:
    """From this line on, all have as many cells as the last, and none is empty. Past the end if few do."""
    n_separators = lines[-1].count(separator) if lines else 0
    fitting = takewhile(lambda line: 0 < line.count(separator) == n_separators < len(line), reversed(lines))
    n_fitting = len(list(fitting))
    return len(lines) - n_fitting if n_fitting >= _FEWEST_BLOCK_LINES else len(lines)


def _block(lines: list[str], separator: str) -> Cells:
    """pandas makes each distinct cell of a column only once, which also speeds every later pass over it."""
    content = io.BytesIO("\n".join(lines).encode())
    cells = pd.read_csv(content, sep=separator, header=None, dtype=object, na_filter=False, low_memory=False)
    return cells.to_numpy()


def _stripped(rows: Iterable[list[str]]) -> Grid:
    return [list(map(str.strip, row)) for row in rows]


def _split(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _likeliest_separator(sample: str) -> str:
    """A space, if none of the others cuts any line."""
    best = max(_SEPARATORS, key=lambda separator: _regularity(sample, separator))
    return best if _regularity(sample, best) > 0 else " "


def _regularity(sample: str, separator: str) -> int:
    """How many lines the separator cuts into the same number of fields."""
    lines_by_width = Counter(len(row) for row in _split(sample, separator))
    return max((lines for width, lines in lines_by_width.items() if width > 1), default=0)
