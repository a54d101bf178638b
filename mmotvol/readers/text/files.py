"""Open a text file, a workbook or a Parquet file as grids of cells."""

import codecs
import io
import re
from collections.abc import Callable, Mapping
from typing import Any

from mmotvol.market import limits
from mmotvol.market.errors import QuoteError
from mmotvol.readers.text.delimited import delimited_grid
from mmotvol.readers.text.documents import is_json, load_json
from mmotvol.readers.text.grids import AnyGrid, Grid, tidy
from mmotvol.readers.text.sources import ZIP_SIGNATURE, Source, read_source

_PARQUET_SIGNATURE = b"PAR1"
_UNREAD_FORMATS = (
    (0, b"\xd0\xcf\x11\xe0", "an old .xls file, or a workbook with a password"),
    (0, b"%PDF", "a PDF file"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with Zstandard"),
    (0, b"7z\xbc\xaf", "a 7z archive"),
    (0, b"Rar!\x1a", "a RAR archive"),
    (257, b"ustar", "a tar archive"),
    (0, b"<!DOCTYPE", "a web page"),
    (0, b"<!doctype", "a web page"),
    (0, b"<html", "a web page"),
)
"""Where each one's signature stands, the signature, and what to call such a file."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""UTF-32 comes first, since its little-endian mark starts with that of UTF-16."""
_MARKDOWN_FENCE = re.compile(r"(?m)^```[^\r\n]*")

_ENCODING_SAMPLE = 200
"""Bytes that tell UTF-16 without a mark. A line or two is enough, since nearly every character shows it."""
_MAX_BYTES_PER_ZERO = 3
"""ASCII in UTF-16 has a zero in every two bytes, and other text has none; 3 allows for other scripts."""


def read_grids(
    source: Source, encoding: str | None, json_grid: Callable[[Any], Grid]
) -> Mapping[str, AnyGrid]:
    """The non-empty rows of each sheet, by its name, or "" for a file without sheets.

    The format is told from the content. ``json_grid`` finds the rows in a JSON document.
    """
    content = read_source(source)
    if isinstance(content, bytes):
        if content.startswith(ZIP_SIGNATURE):
            return _workbook(content)
        if content.startswith(_PARQUET_SIGNATURE):
            return {"": _parquet(content)}
        _refuse_unread_formats(content)
        content = _decode(content, encoding)
    text = content.lstrip("\ufeff")
    if "```" in text:
        text = _MARKDOWN_FENCE.sub("", text)
    return {"": json_grid(load_json(text)) if is_json(text) else delimited_grid(text)}


def _refuse_unread_formats(data: bytes) -> None:
    for offset, signature, name in _UNREAD_FORMATS:
        if data.startswith(signature, offset):
            raise QuoteError(f"The file is {name}. Save the quotes as CSV, JSON, xlsx or Parquet.")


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
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark or by the zero bytes; None for other text."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:_ENCODING_SAMPLE]
    if sample.count(0) > len(sample) / _MAX_BYTES_PER_ZERO:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None


def _workbook(data: bytes) -> dict[str, Grid]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # writers often record them wrongly
        return {sheet.title: tidy(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}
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
        limits.check_cells(file.metadata.num_rows, file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        limits.check_size(sum(group.total_byte_size for group in groups))
        table = file.read()
        columns = [column.to_pylist() for column in table.columns]
    except QuoteError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise QuoteError(f"The Parquet file is damaged ({error}). Export it again.") from None
    rows = zip(*columns, strict=True)
    return tidy([table.column_names, *rows])
