"""What several commands read: a saved model, a CSV file, and a product's terms as text."""

import csv
import dataclasses
import re
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mmotvol import products
from mmotvol._base.files import expanded
from mmotvol.cli.arguments import MARKET, given
from mmotvol.cli.console import UsageError
from mmotvol.cli.values import COMPACT_DATE, years_or_date
from mmotvol.estimator import AnyCalibrator, load
from mmotvol.market.dates import to_timestamp
from mmotvol.market.forwards.carry import plain_rate
from mmotvol.market.quotes.times import are_one_time

_NEEDED_DESPITE_DEFAULTS = {"european": ["strike", "maturity"], "lookback": ["maturity"]}
_LIST_TERMS = ("exercise_dates", "past_fixings")
"""These are lists even without a comma."""
_GROUPED = re.compile(r"(?<![\d.])(?=([1-9]\d{0,2}),(\d{3})(?!\d))")
"""Finds each two neighbours in a list that could be one number with a thousands separator."""
_FIXING_JUMP = 2.0
"""A spot seldom doubles or halves from one fixing to the next."""
_TRADING_DAYS = re.compile(r"trading-days(?::(?P<count>\d+))?")
_WORDS = {"true": True, "false": False, "none": None}


def dated_model(args: Namespace) -> AnyCalibrator:
    """The saved model. --valuation-date names its time 0 if the fit did not, and cannot move it."""
    model = load(args.model)
    if args.valuation_date is None:
        return model
    stamp = to_timestamp(args.valuation_date, "valuation_date")
    fit = model._fit
    own = fit.model.valuation_date
    if own is None:
        model._result = dataclasses.replace(fit, model=dataclasses.replace(fit.model, valuation_date=stamp))
    elif not are_one_time(own, stamp):
        raise UsageError(f"The model prices as of {own} only. Leave out --valuation-date, or fit again.")
    return model


def market_options(args: Namespace) -> dict[str, Any]:
    """The calibrator's market data. A model file as the rate becomes its zero rates."""
    options = given(args, MARKET)
    if (path := rate_file(args)) is not None:
        options["rate"] = plain_rate(load(path))
    return options


def rate_file(args: Namespace) -> Path | None:
    return args.rate if isinstance(args.rate, Path) else None


def read_rows(name: str, item: str) -> tuple[list[str], dict[int, list[str]]]:
    """The header, and the cells of each other line by its number. Each line holds one ``item``."""
    try:
        with expanded(name).open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file, strict=True)
            rows = {reader.line_num: row for row in reader if "".join(row).strip()}  # noqa: B035
    except (UnicodeError, csv.Error) as error:
        raise ValueError(f"{name} is not a CSV file in UTF-8 ({error}).") from None
    if len(rows) < 2:
        raise ValueError(f"{name} has no {item}s. It needs a header line, and a line for each {item}.")
    header = rows.pop(min(rows))
    return header, rows


def check_header(name: str, header: list[str]) -> None:
    if len(set(header)) < len(header):
        raise ValueError(f"The header of {name} repeats a name. Give each column its own.")


def check_width(name: str, line: int, row: list[str], header: list[str]) -> None:
    if len(row) != len(header):
        raise ValueError(
            f"Line {line} of {name} has {len(row)} cells, but the header has {len(header)}. "
            "Separate cells with commas, and write decimals with a point."
        )


def term_value(term: str, text: str) -> Any:
    """A word, a count, a number, a date or some trading days; or, if it has a comma, a list."""
    if found := _TRADING_DAYS.fullmatch(text.lower()):
        return products.TradingDays(int(found["count"]) if found["count"] else None)
    if term == "past_fixings":
        _warn_if_grouped(text)
    if "," in text or term in _LIST_TERMS:
        return [years_or_date(part.strip()) for part in text.removesuffix(",").split(",")]
    if text.isdecimal() and not COMPACT_DATE.fullmatch(text):
        return int(text)
    return _WORDS.get(text.lower(), years_or_date(text))


def _warn_if_grouped(text: str) -> None:
    for first, second in _GROUPED.findall(text):
        if not 1 / _FIXING_JUMP < int(second) / int(first) < _FIXING_JUMP:
            warnings.warn(
                f"In past_fixings, {first},{second} is read as two spots. Write {first}{second} if it is "
                "one, or put a space after the comma if they are two.",
                stacklevel=1,
            )
            return


def terms_of(name: str) -> dict[str, dataclasses.Field[Any]]:
    """Those of the product of this name that text can give."""
    return {field.name: field for field in dataclasses.fields(_class_of(name)) if field.name != "payoff"}


def build_product(name: str, terms: dict[str, Any], asking_for: Callable[[str], str] = str) -> Any:
    """``asking_for`` spells a term that is missing as the user would give it."""
    fields = terms_of(name)
    if unknown := [term for term in terms if term not in fields]:
        raise ValueError(f"The product {name} has no term {unknown[0]}. Its terms are {', '.join(fields)}.")
    needed = [term for term, field in fields.items() if field.default is dataclasses.MISSING]
    needed += _NEEDED_DESPITE_DEFAULTS.get(name, [])
    if missing := [term for term in needed if term not in terms]:
        raise ValueError(f"The product {name} needs {' and '.join(map(asking_for, missing))}.")
    return _class_of(name)(**terms)


def _class_of(name: str) -> Any:
    return getattr(products, name.title().replace("-", ""))
