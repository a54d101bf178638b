"""What several commands read: a saved model, and a product's terms as flags or cells."""

import dataclasses
import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import mmotvol
from mmotvol import products
from mmotvol._base.checks import is_number
from mmotvol.cli.arguments import MARKET, given
from mmotvol.cli.console import UsageError
from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.errors import warn
from mmotvol.market.forwards.carry import plain_rate
from mmotvol.market.quotes.times import LONGEST_USUAL_YEARS, are_one_time
from mmotvol.products.terms import Product
from mmotvol.readers.tables import Style
from mmotvol.readers.text.stamps import tenor_years
from mmotvol.readers.times.counts import PER_YEAR, unit_in_header

if TYPE_CHECKING:  # `mmotvol check` is spared the estimators.
    from mmotvol.estimator.base import AnyCalibrator

_NEEDED_DESPITE_DEFAULTS = {"european": ["strike", "maturity"], "lookback": ["maturity"]}
LIST_TERMS = ("exercise_dates", "past_fixings", "fixings", "observations", "monitoring")
_ALLOW_PERCENT = ("forward-start", "cliquet", "variance-swap", "autocallable")
"""The products whose terms are shares of a spot, returns or vols."""
_COMMA_IN_DIGITS = re.compile(r"(?<![\d.])(?=(\d+),(\d+))")
_FIXING_JUMP = 2.0
"""A spot seldom doubles or halves from one fixing to the next."""
_TRADING_DAYS = re.compile(r"trading[- _]days(?::(?P<count>\d+))?")
_WORDS = {"true": True, "false": False, "none": None, "c": "call", "p": "put"}


def dated_model(args: Namespace) -> "AnyCalibrator":
    """The saved model. --valuation-date supplies a date that it lacks, and cannot change its own."""
    model = mmotvol.load(args.model)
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
        options["rate"] = plain_rate(mmotvol.load(path))
    return options


def rate_file(args: Namespace) -> Path | None:
    return args.rate if isinstance(args.rate, Path) else None


def term_value(kind: str, term: str, cell: Any, style: Style, header: str = "") -> Any:
    """A word, a number, a date, some trading days or a list. A ``header`` may state its unit."""
    text = str(cell).strip().lower()
    if found := _TRADING_DAYS.fullmatch(text):
        return products.TradingDays(int(found["count"]) if found["count"] else None)
    if text in _WORDS:
        return _WORDS[text]
    if term == "past_fixings":
        _check_commas("" if ";" in text else text, style)
        return list(map(style.number, style.items(cell)))
    is_count = re.fullmatch(rf"\d{{1,7}}(\{style.decimal or '.'}0+)?", text) and term != "exercise_dates"
    if term in LIST_TERMS and not is_count and re.search(r"\d", text):
        return list(map(style.time, style.items(cell)))
    value = style.time(cell) if term in ("maturity", "start") else style.number(cell)
    if not is_number(value):
        return value
    if term in ("maturity", "start") and np.isnan(tenor_years(cell)):
        return _years(term, value, header)
    if "%" not in text + header:
        return value
    if not isinstance(cell, str) and abs(value) <= 1:  # A spreadsheet stores 2% as 0.02.
        raise ValueError(
            f"{value:g} under {header!r} could be a decimal. Give decimals, with no % above them."
        )
    if kind not in _ALLOW_PERCENT or term in ("notional", "initial_level", "last_fixing"):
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


def terms_of(name: str) -> dict[str, dataclasses.Field[Any]]:
    """The fields of the product of this name, except a payoff function, which text cannot give."""
    return {field.name: field for field in dataclasses.fields(_class_of(name)) if field.name != "payoff"}


def build_product(name: str, terms: dict[str, Any], spell_term: Callable[[str], str] = str) -> Product:
    """``spell_term`` names a missing term as the user would give it: as a flag or as a column."""
    fields = terms_of(name)
    if unknown := [term for term in terms if term not in fields]:
        raise ValueError(f"The product {name} has no term {unknown[0]}. Its terms are {', '.join(fields)}.")
    needed = [term for term, field in fields.items() if field.default is dataclasses.MISSING]
    needed += _NEEDED_DESPITE_DEFAULTS.get(name, [])
    if missing := [term for term in needed if term not in terms]:
        raise ValueError(f"The product {name} needs {' and '.join(map(spell_term, missing))}.")
    return _class_of(name)(**terms)


def _class_of(name: str) -> Any:
    return getattr(products, name.title().replace("-", ""))
