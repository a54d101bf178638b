"""Open a text file, a workbook or a Parquet file as grids of cells."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mmotvol.market import limits
from mmotvol.market.errors import QuoteError

Grid = list[list[Any]]

_ZIP_SIGNATURE = b"PK\x03\x04"
_PARQUET_SIGNATURE = b"PAR1"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_GZIP_SIGNATURE = b"\x1f\x8b"
_PDF_SIGNATURE = b"%PDF"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""UTF-32 comes first, since its little-endian mark starts with that of UTF-16."""
_SEPARATORS = "\t;|,"
"""The earlier wins a tie, so the comma is last: it may be a decimal mark."""
_COLOURS_AND_INVISIBLES = re.compile(r"\x1b\[[0-9;]*m|[\x00\ufeff\u200b]")
_MARKDOWN_FENCE = re.compile(r"(?m)^```.*\n?")
_DECLARED_SEPARATOR = re.compile(r'(?i)\s*"?sep=(?P<separator>.)"?\s*\n')

_ENCODING_SAMPLE = 200
"""Bytes that tell UTF-16 without a mark. A line or two is enough, since nearly every character shows it."""
_MAX_BYTES_PER_ZERO = 3
"""ASCII in UTF-16 has a zero in every two bytes, and other text has none; 3 allows for other scripts."""
_SEPARATOR_SAMPLE = 50_000
"""Characters that tell the separator: enough rows to outnumber a title, and few enough to try each on."""


def read_grids(path: Path, encoding: str | None) -> dict[str, Grid]:
    """The non-empty rows of each sheet, by its name, or "" for a file without sheets.

    The format is told from the content.
    """
    if path.is_dir():
        raise QuoteError(f"{path} is a folder. Give the path of one file of quotes.")
    with path.open("rb") as file:
        _check_size(path.stat().st_size)
        data = file.read(limits.MAX_FILE_BYTES + 1)
    _check_size(len(data))
    if data.startswith(_ZIP_SIGNATURE):
        return _workbook(data)
    if data.startswith(_PARQUET_SIGNATURE):
        return {"": _parquet(data)}
    if data.startswith((_XLS_SIGNATURE, _GZIP_SIGNATURE, _PDF_SIGNATURE)):
        raise QuoteError("This is an old .xls, a compressed or a PDF file. Save it as CSV, xlsx or Parquet.")
    return {"": _delimited(_decode(data, encoding))}


def _check_size(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise QuoteError(
            f"The file holds more than the limit of {limits.MAX_FILE_BYTES / 1e6:g} MB. "
            "Keep one underlying at one moment."
        )


def _tidy(rows: Iterable[Iterable[Any]]) -> Grid:
    """The rows that hold something, with text stripped and "" for an empty cell."""
    grid = []
    for row in rows:
        cells = [_tidy_cell(cell) for cell in row]
        if cells.count("") < len(cells):
            grid.append(cells)
            limits.check_rows(len(grid) - limits.TITLE_ROWS)
    return grid


def _tidy_cell(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.strip()
    return "" if cell is None else cell


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise QuoteError(
                f"The file is not readable as {encoding} text ({error}). Pass encoding."
            ) from None
    # Digits, dates and symbols are ASCII, so they read the same in every legacy code page.
    return data.decode("cp1252", errors="replace")


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark or by the zero bytes; None for other text."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:_ENCODING_SAMPLE]
    if sample.count(0) > len(sample) / _MAX_BYTES_PER_ZERO:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None


def _delimited(text: str) -> Grid:
    text = _COLOURS_AND_INVISIBLES.sub("", text)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    limits.check_rows(text.count("\n") // 2 - limits.TITLE_ROWS)  # some exports leave every other line empty
    text = _MARKDOWN_FENCE.sub("", text)
    if declared := _DECLARED_SEPARATOR.match(text):
        separator = declared["separator"]
        text = text[declared.end() :]
    else:
        separator = _likeliest_separator(text[:_SEPARATOR_SAMPLE])
    try:
        return _tidy(_split(text, separator))
    except csv.Error as error:
        raise QuoteError(
            f"The file is not a readable table ({error}). Check for an unclosed quote."
        ) from None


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


def _workbook(data: bytes) -> dict[str, Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # writers often record them wrongly
        return {sheet.title: _tidy(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}
    except QuoteError:
        raise
    except Exception as error:  # openpyxl has no exception type of its own for a damaged file
        raise QuoteError(
            f"The file is a zip archive but not a readable workbook ({error}). Unpack it, or save it again."
        ) from None


def _parquet(data: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        limits.check_rows(file.metadata.num_rows)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise QuoteError(f"The Parquet file is damaged ({error}). Export it again.") from None
    columns = [column.to_pylist() for column in table.columns]
    rows = zip(*columns, strict=True)
    return _tidy([table.column_names, *rows])
