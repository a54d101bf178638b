"""Numbers and words as people and spreadsheets write them."""

import contextlib
import re
import sys
import unicodedata
from collections.abc import Callable, Mapping
from decimal import Decimal
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.errors import QuoteError

Cells = NDArray[np.object_]

_BLANKS = {"", "-", "--", "—", ".", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "<na>", "<empty>"}
_UNIT = r"(?:[$€£¥]|us\$|usd|eur|gbp|chf|jpy|btc|eth|pts?|points?)"
_UNITS = re.compile(rf"^{_UNIT}|(?:{_UNIT}|%)$")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?")
_IN_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
"""For each mark: a whole number that it divides into thousands."""
_OTHER_MARK = {".": ",", ",": "."}
_SPACES_AND_APOSTROPHES = re.compile(r"[\s'\u2019]")
_PLAIN_CHARACTERS = re.compile(r"[-0-9.\n]*")
"""Nearly every column is written as a program writes it, and is then read whole, several times as fast."""
_CLEAR_POINT = re.compile(r"\.(?!\d{3}\b)")
_TWO_POINTS = re.compile(r"\.[^.\0]*+\.")
_ACCOUNTING_NEGATIVE = re.compile(r"\((?P<bracketed>.+)\)|(?P<before_minus>.+)-")

_SAMPLED_CELLS = 25
"""Enough to outvote a few futures, notes and totals."""
_MAX_STRAY_MARKS = 0.1
"""Per number with a column's usual decimal mark. A judgement: a few are typos, more are two sources mixed."""


def word(cell: object) -> str:
    """A cell as plain lower-case text; empty for the usual ways to write "no value"."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().lower()
    return "" if text in _BLANKS or text.startswith("#") else text


def blanks(count: int) -> Cells:
    return np.full(count, "", object)


def sample(cells: Any) -> Any:
    """Cells spread down a column, which tell what it holds."""
    return cells[:: max(1, len(cells) // _SAMPLED_CELLS)]


def parse_each(cells: Cells, parse: Callable[[Any], Any], dtype: Any = object) -> Any:
    """An array of ``parse(cell)``, for which each distinct cell is parsed once."""
    codes, distinct = pd.factorize(cells)
    parsed = [parse(cell) for cell in distinct]
    parsed.append(parse(""))  # for missing cells, whose code is -1
    return np.array(parsed, dtype=dtype)[codes]


def decimal_marks(columns: Mapping[str, Cells]) -> dict[str, str]:
    """Each column's decimal mark. One with only numbers like 1,234 or 1.234 follows the others."""
    text = "\0".join(map(str, chain.from_iterable(pd.unique(cells).tolist() for cells in columns.values())))
    if text.isascii() and "," not in text and _CLEAR_POINT.search(text) and not _TWO_POINTS.search(text):
        return dict.fromkeys(columns, ".")
    evidence = {name: _by_mark(cells) for name, cells in columns.items()}
    marks = {}
    for name, found in evidence.items():
        rare, usual = sorted(",.", key=lambda mark: len(found[mark]))
        if len(found[rare]) > _MAX_STRAY_MARKS * len(found[usual]):
            raise QuoteError(
                f"The {name} column mixes decimal points ({found['.'][0]!r}) and decimal commas "
                f"({found[','][0]!r}). Make them agree, or pass decimal='.' or decimal=','."
            )
        if found[usual]:
            marks[name] = usual
    shown = set(marks.values())
    for name in columns:
        # With nothing to go by, 1.234 is read as Python would read it, but nobody writes 5 as 5.000.
        unclear = [text for text in evidence[name]["?"] if shown or "," in text or text.endswith("0")]
        if unclear and name not in marks and len(shown) != 1:
            raise QuoteError(
                f"{unclear[0]!r} in the {name} column could hold a decimal mark or a thousands mark. "
                "Pass decimal='.' or decimal=','."
            )
    return {name: marks.get(name, "," if shown == {","} else ".") for name in columns}


def _by_mark(cells: Cells) -> dict[str, list[str]]:
    """The numbers that show each decimal mark, and under "?" those like 1,234."""
    showing: dict[str, list[str]] = {".": [], ",": [], "?": []}
    texts = (_bare_number(cell) for cell in pd.unique(cells) if isinstance(cell, str))
    for text in filter(_NUMBER.fullmatch, texts):
        marks = re.findall(r"[.,]", text)
        if marks and _IN_THOUSANDS[marks[-1]].fullmatch(text):
            showing["?" if len(marks) == 1 else _OTHER_MARK[marks[-1]]].append(text)
        elif marks and marks.count(marks[-1]) == 1:  # Not a date like 01.02.2024.
            showing[marks[-1]].append(text)
    return showing


def to_number(cell: object, decimal: str) -> float:
    """The number in a cell, or NaN. Currency and percent signs are ignored."""
    if isinstance(cell, Real | Decimal):
        return np.nan if isinstance(cell, int) and abs(cell) > sys.float_info.max else float(cell)
    text = _bare_number(cell)
    if not _NUMBER.fullmatch(text):
        return np.nan
    thousands = _OTHER_MARK[decimal]
    whole_part, _, _ = text.partition(decimal)
    if thousands in text and not _IN_THOUSANDS[thousands].fullmatch(whole_part):
        return np.nan
    try:
        return float(text.replace(thousands, "").replace(decimal, "."))
    except ValueError:
        return np.nan


def is_number(cell: object) -> bool:
    """Whether a cell is a finite number, with either decimal mark."""
    return bool(np.isfinite(to_number(cell, ".")) or np.isfinite(to_number(cell, ",")))


def to_numbers(cells: Cells, decimal: str) -> tuple[Floats, Bools]:
    """A column's numbers, and where it holds something that is neither a number nor a blank."""
    codes, distinct = pd.factorize(cells)
    texts = [*distinct.tolist(), ""]  # The last is for missing cells, whose code is -1.
    with contextlib.suppress(TypeError, ValueError):  # A cell is no text, or is a date such as 2024-03-15.
        if decimal == "." and _PLAIN_CHARACTERS.fullmatch("\n".join(texts)):
            values = np.array([text or "nan" for text in texts], float)
            return values[codes], np.zeros(len(cells), bool)
    values = np.array([to_number(cell, decimal) for cell in texts])
    unreadable = [np.isnan(value) and word(cell) != "" for value, cell in zip(values, texts, strict=True)]
    return values[codes], np.array(unreadable, bool)[codes]


def percent_signs(cells: Cells) -> Bools:
    """Which cells are written with a percent sign."""
    return parse_each(cells, lambda cell: isinstance(cell, str) and "%" in cell, bool)


def _bare_number(cell: object) -> str:
    """A cell's text without spaces or units, and with a negative sign as a hyphen in front."""
    text = _SPACES_AND_APOSTROPHES.sub("", word(cell)).replace("\N{MINUS SIGN}", "-")
    if negative := _ACCOUNTING_NEGATIVE.fullmatch(text):
        return "-" + _UNITS.sub("", negative["bracketed"] or negative["before_minus"])
    return _UNITS.sub("", text)
