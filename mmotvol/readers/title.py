"""The spot and the time stamp that some vendors print above the table."""

import re

import numpy as np
import pandas as pd

from mmotvol.readers.text.cells import to_number, word
from mmotvol.readers.text.files import Grid
from mmotvol.readers.text.stamps import to_stamp

_SPOT = re.compile(r"(?:last|spot|underlying)(?: price)?\s*(?:[:=]\s*(.*))?")
_LABELLED = re.compile(r"\b(date|datum|fecha|data|as of|as at)\b")
_NOT_THE_QUOTES = re.compile(r"expir|matur|export|creat|generat|print|download")


def title_spot(title: Grid, decimal: str) -> float | None:
    """The number labelled "Last" or "Spot", or the one after a name like "SPX (S&P 500 INDEX)"."""
    for row in title:
        for cell, following in zip(row, [*row[1:], ""], strict=True):
            labelled = _SPOT.fullmatch(word(cell))
            if labelled or re.fullmatch(r"\S+ \(.+\)", word(cell)):
                text = labelled[1] if labelled and labelled[1] else following
                for mark in (decimal, "."):  # a spreadsheet leaves "Last: 3900.86" alone, being text
                    if np.isfinite(spot := to_number(text, mark)) and spot > 0:
                        return spot
    return None


def title_stamp(title: Grid, dayfirst: bool | None) -> pd.Timestamp | None:
    """The moment of the quotes. A line labelled as the date, or with a time of day, comes first."""
    lines = [word(" ".join(map(str, row)).lstrip("#")) for row in title]
    lines = [
        line for line in lines if not _NOT_THE_QUOTES.search(line) and not re.fullmatch(r"[\d.,\s]*", line)
    ]
    lines.sort(key=lambda line: not (_LABELLED.search(line) or re.search(r"\d:\d\d", line)))
    return next((stamp for line in lines if (stamp := to_stamp(line, dayfirst)) is not None), None)


def title_names_an_index(title: Grid) -> bool:
    """Whether the title calls the underlying an index, as opposed to a fund that tracks one."""
    text = word(" ".join(str(cell) for row in title for cell in row))
    return bool(re.search(r"^\^|\bindex\b", text)) and not re.search(
        r"\b(etf|etn|fund|trust|ishares)\b", text
    )
