"""A product from its name and its terms, as flags or cells give them."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mmotvol import products
from mmotvol._base.checks import is_number
from mmotvol.market.errors import warn
from mmotvol.market.quotes.times import LONGEST_USUAL_YEARS
from mmotvol.products.swaps import Swap
from mmotvol.products.terms import Product
from mmotvol.readers.tables import Style
from mmotvol.readers.text.stamps import tenor_years
from mmotvol.readers.times.counts import PER_YEAR, unit_in_header

_NEEDED_DESPITE_DEFAULTS = {"european": ["strike", "maturity"], "lookback": ["maturity"]}
_ONLY_LISTS = ("exercise_dates", "payment_dates")
"""Under any other term, a whole number is a count of dates."""
_LEVELS_AND_AMOUNTS = re.compile(
    r"(lower_|upper_)?barrier|.*notional|cash|rebate|initial_level|last_fixing|running_extreme"
)
_COMMA_IN_DIGITS = re.compile(r"(?<![\d.])(?=(\d+),(\d+))")
_FIXING_JUMP = 2.0
"""A spot seldom doubles or halves from one fixing to the next."""
_TRADING_DAYS = re.compile(r"trading[- _]days(?::(?P<count>\d+))?")
_NAME_AND_LEVEL = re.compile(r"(.+?)\s*[=:]\s*([^=:]+)$")
_WORDS = {"true": True, "false": False, "none": None, "c": "call", "p": "put"}


@functools.cache
def kinds() -> dict[str, Any]:
    """The products by their names in lower case with dashes, but for those that need a Python function."""
    return {
        re.sub(r"(?<=.)(?=[A-Z])", "-", name).lower(): kind
        for name in products.__all__
        if issubclass(kind := getattr(products, name), Product)
        and kind.__module__ != products.TermSheet.__module__
    }


@functools.cache
def list_terms() -> set[str]:
    return {
        name for kind in kinds() for name, field in terms_of(kind).items() if "Sequence" in str(field.type)
    }


def term_value(kind: str, term: str, cell: Any, style: Style, header: str = "") -> Any:
    """A word, a number, a date, some trading days or a list. A ``header`` may state its unit."""
    if term == "underlying":
        return str(cell).strip()
    if term == "initial_level" and _NAME_AND_LEVEL.search(str(cell)):
        return _levels(style.items(cell), style)
    text = str(cell).strip().lower()
    if found := _TRADING_DAYS.fullmatch(text):
        return products.TradingDays(int(found["count"]) if found["count"] else None)
    if text in _WORDS:
        return _WORDS[text]
    if term == "past_fixings":
        _check_commas("" if ";" in text else text, style)
        return list(map(style.number, style.items(cell)))
    if term == "autocall_barrier" and len(shares := style.items(cell)) > 1:
        return [_number(kind, term, share, style, header) for share in shares]
    is_count = re.fullmatch(rf"\d{{1,7}}(\{style.decimal or '.'}0+)?", text) and term not in _ONLY_LISTS
    if term in list_terms() and term != "autocall_barrier" and not is_count and re.search(r"\d", text):
        return list(map(style.time, style.items(cell)))
    return _number(kind, term, cell, style, header)


def _levels(items: list[str], style: Style) -> dict[str, Any]:
    levels = {found[1]: style.number(found[2]) for item in items if (found := _NAME_AND_LEVEL.match(item))}
    if len(levels) < len(items) or "%" in "".join(items):
        raise ValueError("initial_level must give each name and its level once, as in SPY=755; QQQ=725.")
    return levels


def _number(kind: str, term: str, cell: Any, style: Style, header: str) -> Any:
    """Or a date. What is neither comes back as text, for the product to refuse."""
    value = style.time(cell) if term in ("maturity", "start") else style.number(cell)
    if not is_number(value):
        return value
    if term in ("maturity", "start") and np.isnan(tenor_years(cell)):
        return _years(term, value, header)
    if "%" not in f"{cell}{header}":
        return value
    if not isinstance(cell, str) and abs(value) <= 1:  # A spreadsheet stores 2% as 0.02.
        raise ValueError(
            f"{value:g} under {header!r} could be a decimal. Give decimals, with no % above them."
        )
    if _LEVELS_AND_AMOUNTS.fullmatch(term) or (term == "strike" and not issubclass(kinds()[kind], Swap)):
        raise ValueError(f"{term} is a level or an amount, and cannot be in percent.")
    return value / 100


def _years(term: str, count: float, header: str) -> float:
    unit = unit_in_header(header)
    if unit is None and count > LONGEST_USUAL_YEARS and count % 1 == 0:
        warn(f"A {term} of {count:g} is read as years. For days, write {count:g}D.")
    return count / PER_YEAR[unit or "years"]


def _check_commas(text: str, style: Style) -> None:
    """A comma may separate two spots, or be a decimal or a thousands mark inside one."""
    for first, second in _COMMA_IN_DIGITS.findall(text):
        are_alike = int(first) / _FIXING_JUMP < int(second) < int(first) * _FIXING_JUMP
        if are_alike and style.decimal == ",":
            raise ValueError(
                f"In past_fixings, {first},{second} could be one spot or two. End each with ';'."
            )
        if not are_alike and style.decimal != ",":
            warn(
                f"In past_fixings, {first},{second} is read as two spots. Write it with no comma if it is "
                "one, or put a space after the comma if they are two."
            )
            return


@functools.cache
def terms_of(name: str) -> dict[str, dataclasses.Field[Any]]:
    """The fields of the product of this name, except a payoff function, which text cannot give."""
    return {field.name: field for field in kinds()[name]._fields() if field.name != "payoff"}


def build_product(name: str, terms: dict[str, Any], spell_term: Callable[[str], str] = str) -> Product:
    """``spell_term`` names a missing term as the user would give it: as a flag or as a column."""
    fields = terms_of(name)
    if unknown := [term for term in terms if term not in fields]:
        raise ValueError(f"The product {name} has no term {unknown[0]}. Its terms are {', '.join(fields)}.")
    needed = [term for term, field in fields.items() if field.default is dataclasses.MISSING]
    needed += _NEEDED_DESPITE_DEFAULTS.get(name, [])
    if missing := [term for term in needed if term not in terms]:
        raise ValueError(f"The product {name} needs {' and '.join(map(spell_term, missing))}.")
    return kinds()[name](**terms)
