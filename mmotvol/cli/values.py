"""From the text of a flag to its value. A function's name appears in argparse's error about a bad text."""

import argparse
import math
import os
import re
from pathlib import Path

_COMPACT_DATE = re.compile(r"\d{8}")
"""Such as 20240315, which is not a number of years or of anything else."""


def count(text: str) -> int:
    """A positive whole number, which may be written as 1e6."""
    value = float(text)
    if not 1 <= value < math.inf or not value.is_integer():
        raise ValueError(text)
    return int(value)


def seed(text: str) -> int:
    value = int(text)
    if value < 0:
        raise ValueError(text)
    return value


def times(text: str) -> list[str]:
    """They stay text, since dates and tenors are the library's to read."""
    return text.split(",")


def moves(text: str) -> list[float]:
    """Decimals or percentages, each once."""
    parts = [part.strip() for part in text.split(",")]
    return list(dict.fromkeys(float(f"{part[:-1]}e-2" if part.endswith("%") else part) for part in parts))


def days(text: str) -> list[int | str]:
    """Counts of days or dates, each once."""
    return list(dict.fromkeys(_count_or_date(part.strip()) for part in text.split(",")))


def _count_or_date(text: str) -> int | str:
    return int(text) if text.isdigit() and not _COMPACT_DATE.fullmatch(text) else text


def years_or_date(text: str) -> float | str:
    """A date stays text, for the library to read."""
    return text if _COMPACT_DATE.fullmatch(text) else number_or_word(text)


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not two parts joined by '='")
    return name, value


def term_and_price(text: str) -> tuple[str, float]:
    term, price = pair(text)
    return term.replace("-", "_"), float(price)


def rate(text: str) -> float | tuple[float | str, float]:
    """A flat rate, or one pillar of a curve."""
    return _dated(text) if "=" in text else float(text)


def rate_or_model(text: str) -> float | tuple[float | str, float] | Path:
    """A ``rate``, or the file of a saved model."""
    is_file = text.lower().endswith(".mmot") or (
        isinstance(number_or_word(text), str) and os.path.isfile(text)
    )
    return Path(text) if is_file else rate(text)


def named_file(text: str) -> tuple[str, str]:
    """NAME=FILE, or a file or a folder, whose name is then empty."""
    return pair(text) if "=" in text and not os.path.exists(text) else ("", text)


def number_or_file(text: str) -> float | str:
    value = number_or_word(text)
    if isinstance(value, str) and not os.path.isfile(os.path.expanduser(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a decimal, such as 0.7, nor a file")
    return value


def quanto(text: str) -> tuple[str, tuple[float, float]]:
    name, listed = pair(text)
    fx_vol, correlation = map(float, listed.split(","))
    return name, (fx_vol, correlation)


def dividend(text: str) -> tuple[float | str, float]:
    return _dated(text)


def factor(text: str) -> tuple[str, dict[str, float]]:
    """A factor's name, and any parameters after a colon."""
    name, _, listed = text.lower().partition(":")
    pairs = [pair(part.strip()) for part in listed.split(",")] if listed else []
    if len(dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} gives a parameter twice")
    return name.strip(), {key.strip(): float(value) for key, value in pairs}


def event(text: str) -> float | str | tuple[float | str, float]:
    """A time or a date, with or without a move."""
    return _dated(text) if "=" in text else years_or_date(text)


def _dated(text: str) -> tuple[float | str, float]:
    """WHEN=NUMBER."""
    when, number = pair(text)
    return years_or_date(when), float(number)
