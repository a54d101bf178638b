"""Open a text file, a workbook or a Parquet file as grids of cells."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mmotvol.market import limits
from mmotvol.market.errors import QuoteError

Grid = list[list[Any]]

_SEPARATORS = "\t;|,"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;]*m|[\x00\ufeff\u200b]")


def read_grids(path: Path, encoding: str | None) -> dict[str, Grid]:
    """The non-empty rows of each sheet, by its name. The format is told from the content."""
    if path.is_dir():
        raise QuoteError(f"{path} is a folder. Give the path of one file of quotes.")
    with path.open("rb") as file:
        _check_size(path.stat().st_size)
        data = file.read(limits.MAX_FILE_BYTES + 1)
    _check_size(len(data))
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data)
    if data.startswith(b"PAR1"):
        return {"": _parquet(data)}
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise QuoteError("This is an old .xls, a compressed or a PDF file. Save it as CSV, xlsx or Parquet.")
    return {"": _delimited(_decode(data, encoding))}


def _check_size(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise QuoteError(
            f"The file holds more than the limit of {limits.MAX_FILE_BYTES / 1e6:g} MB. "
            "Keep one underlying at one moment."
        )


def _tidy(rows: Iterable[Iterable[Any]]) -> Grid:
    grid = []
    for row in rows:
        cells = [cell.strip() if isinstance(cell, str) else "" if cell is None else cell for cell in row]
        if cells.count("") < len(cells):
            grid.append(cells)
            limits.check_rows(len(grid) - limits.TITLE_ROWS)
    return grid


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise QuoteError(
                f"The file is not readable as {encoding} text ({error}). Pass encoding."
            ) from None
    # Digits, dates and symbols are ASCII, so they read the same in every legacy code page.
    return data.decode("cp1252", errors="replace")


def _delimited(text: str) -> Grid:
    text = _TERMINAL_CODES.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
    limits.check_rows(text.count("\n") // 2 - limits.TITLE_ROWS)  # some exports leave every other line empty
    text = re.sub(r"(?m)^```.*\n?", "", text)
    if declared := re.match(r'(?i)\s*"?sep=(.)"?\s*\n', text):
        separator = declared[1]
        text = text[declared.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _regularity(text[:50_000], candidate))
        if not _regularity(text[:50_000], separator):
            separator = " "
    try:
        return _tidy(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise QuoteError(
            f"The file is not a readable table ({error}). Check for an unclosed quote."
        ) from None


def _regularity(sample: str, separator: str) -> int:
    """How many lines the separator cuts into the same number of fields."""
    widths = Counter(map(len, csv.reader(io.StringIO(sample), delimiter=separator, skipinitialspace=True)))
    return max((lines for width, lines in widths.items() if width > 1), default=0)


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
    return _tidy([table.column_names, *zip(*(column.to_pylist() for column in table.columns), strict=True)])
