"""Numbers and words as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.errors import QuoteError

Cells = NDArray[np.object_]

_BLANKS = {"", "-", "--", "—", ".", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "<na>"}
_UNIT = r"(?:[$€£¥]|us\$|usd|eur|gbp|chf|jpy|btc|eth|pts?|points?)"
_UNITS = re.compile(rf"^{_UNIT}|(?:{_UNIT}|%)$")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?")


def word(cell: Any) -> str:
    """A cell as plain lower-case text; empty for the usual ways to write "no value"."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().lower()
    return "" if text in _BLANKS or text.startswith("#") else text


def each(cells: Cells, parse: Callable[[Any], Any], dtype: Any = object) -> Any:
    """Parse each distinct cell once."""
    codes, values = pd.factorize(cells)
    return np.array([*map(parse, values), parse("")], dtype=dtype)[codes]


def decimal_marks(columns: Mapping[str, Cells]) -> dict[str, str]:
    """Each column's decimal mark. One with only numbers like 1,234 or 1.234 follows the others."""
    votes = {name: _votes(cells) for name, cells in columns.items()}
    marks = {}
    for name, vote in votes.items():
        points = len(vote["."])
        commas = len(vote[","])
        if min(points, commas) > 0.1 * max(points, commas):
            raise QuoteError(
                f"The {name} column mixes decimal points ({vote['.'][0]!r}) and decimal commas "
                f"({vote[','][0]!r}). Make them agree, or pass decimal='.' or decimal=','."
            )
        if points or commas:
            marks[name] = "," if commas > points else "."
    shown = set(marks.values())
    for name, vote in votes.items():
        open_ended = [text for text in vote["either"] if shown or "," in text]
        if name not in marks and len(shown) != 1 and open_ended:
            raise QuoteError(
                f"{open_ended[0]!r} in the {name} column could hold a decimal mark or a thousands mark. "
                "Pass decimal='.' or decimal=','."
            )
    return {name: marks.get(name, max(shown, default=".")) for name in columns}


def _votes(cells: Cells) -> dict[str, list[str]]:
    votes: dict[str, list[str]] = {".": [], ",": [], "either": []}
    for text in (_bare(cell) for cell in pd.unique(cells) if isinstance(cell, str)):
        marks = re.findall(r"[.,]", text)
        if not marks or not _NUMBER.fullmatch(text):
            continue
        if not _GROUPED[marks[-1]].fullmatch(text):
            votes[marks[-1]] += [text] if marks.count(marks[-1]) == 1 else []  # not a date like 01.02.2024
        else:
            votes["either" if len(marks) == 1 else "." if marks[0] == "," else ","].append(text)
    return votes


def to_number(cell: Any, decimal: str) -> float:
    """The number in a cell, or NaN. Currency and percent signs are ignored."""
    if isinstance(cell, Real | Decimal):
        return float(cell)
    text = _bare(cell)
    if not _NUMBER.fullmatch(text):
        return np.nan
    thousands = "," if decimal == "." else "."
    if thousands in text and not _GROUPED[thousands].fullmatch(text.partition(decimal)[0]):
        return np.nan
    try:
        return float(text.replace(thousands, "").replace(decimal, "."))
    except ValueError:
        return np.nan


def to_numbers(cells: Cells, decimal: str) -> tuple[Floats, Bools]:
    """A column's numbers, and where it holds something that is neither a number nor a blank."""
    values = each(cells, lambda cell: to_number(cell, decimal), float)
    unreadable = np.isnan(values)
    unreadable[unreadable] = each(cells[unreadable], lambda cell: word(cell) != "", bool)
    return values, unreadable


def has_percent_sign(cells: Cells) -> bool:
    """Whether any cell is written with a percent sign."""
    return any(isinstance(cell, str) and word(cell).endswith("%") for cell in pd.unique(cells))


def _bare(cell: Any) -> str:
    text = re.sub(r"[\s'\u2019]", "", word(cell)).replace("\u2212", "-")
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):
        return "-" + _UNITS.sub("", negative[1] or negative[2])
    return _UNITS.sub("", text)
