"""``mmotvol price``: one product, or a table of European options."""

import csv
import dataclasses
import re
import warnings
from argparse import Namespace
from typing import Any

import pandas as pd

from mmotvol import products
from mmotvol._base.files import expanded
from mmotvol.cli.arguments import given, unique
from mmotvol.cli.console import Console, Exit, UsageError, flag_name, labelled
from mmotvol.cli.outputs import CSV_SUFFIXES, Output, check_outputs, csv_text, write_csv
from mmotvol.cli.values import COMPACT_DATE, years_or_date
from mmotvol.estimator import MartingaleSinkhornCalibrator, load
from mmotvol.market.dates import to_timestamp
from mmotvol.market.quotes.times import are_one_time
from mmotvol.readers.frames import in_schema

_COMMON_TERMS = ("strike", "maturity", "option_type")
"""The terms with a flag of their own; --term gives any other."""
_PRODUCT_FLAGS = ("strike", "maturity", "product", "term", "greeks", "n_paths", "seed")
_NEEDED_DESPITE_DEFAULTS = {"european": ["strike", "maturity"], "lookback": ["maturity"]}
_TRADING_DAYS = re.compile(r"trading-days(?::(?P<count>\d+))?")
_WORDS = {"true": True, "false": False, "none": None}


def run(args: Namespace, console: Console) -> Exit:
    if args.options is None:
        return _price_product(args, console)
    return _price_table(args, console)


def _dated_model(args: Namespace) -> MartingaleSinkhornCalibrator:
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


def _price_product(args: Namespace, console: Console) -> Exit:
    if args.output is not None:
        raise UsageError("-o writes the table of --options. For one product, use --json.")
    name = args.product or "european"
    product = _build_product(name, _terms(args))
    model = _dated_model(args)
    sampling = {"n_paths": args.n_paths, "random_state": args.seed}
    sampling = {keyword: value for keyword, value in sampling.items() if value is not None}
    valuation = model.price(product, **sampling)

    result = {
        "product": name,
        "value": valuation.value,
        "std_error": valuation.std_error,
        "method": valuation.method,
        "n_paths": valuation.n_paths,
    }
    lines = {"Product": repr(product), "Value": f"{valuation.value:.8g}"}
    if valuation.n_paths:
        lines["Std error"] = f"{valuation.std_error:.2g} from {valuation.n_paths:,} paths"
    if args.greeks:
        result |= {"delta": valuation.delta, "gamma": valuation.gamma}
        lines |= {"Delta": f"{valuation.delta:.6g}", "Gamma": f"{valuation.gamma:.6g}"}
    console.finish(result, labelled(lines))
    return Exit.OK


def _terms(args: Namespace) -> dict[str, Any]:
    pairs = list(given(args, _COMMON_TERMS).items())
    for term, text in args.term or []:
        pairs.append((term.replace("-", "_"), _term_value(text)))
    return unique(pairs, "--term")


def _term_value(text: str) -> Any:
    """A word, a count, a number, a date or some trading days; or, if it has a comma, a list of times."""
    if found := _TRADING_DAYS.fullmatch(text.lower()):
        try:
            return products.TradingDays(int(found["count"]) if found["count"] else None)
        except ValueError as error:
            raise UsageError(str(error)) from None
    if "," in text:
        return [years_or_date(part) for part in text.removesuffix(",").split(",")]
    if text.isdecimal() and not COMPACT_DATE.fullmatch(text):
        return int(text)
    return _WORDS.get(text.lower(), years_or_date(text))


def _build_product(name: str, terms: dict[str, Any]) -> Any:
    product_class = getattr(products, name.title().replace("-", ""))
    fields = {field.name: field for field in dataclasses.fields(product_class) if field.name != "payoff"}
    if unknown := [term for term in terms if term not in fields]:
        raise UsageError(f"The product {name} has no term {unknown[0]}. Its terms are {', '.join(fields)}.")
    needed = [term for term, field in fields.items() if field.default is dataclasses.MISSING]
    needed += _NEEDED_DESPITE_DEFAULTS.get(name, [])
    if missing := [term for term in needed if term not in terms]:
        flags = [flag_name(term) if term in _COMMON_TERMS else f"--term {term}=VALUE" for term in missing]
        raise UsageError(f"The product {name} needs {' and '.join(flags)}.")
    try:
        return product_class(**terms)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from None


def _price_table(args: Namespace, console: Console) -> Exit:
    if extra := list(given(args, _PRODUCT_FLAGS)):
        raise UsageError(f"{flag_name(extra[0])} is for one product, and cannot be used with --options.")
    check_outputs([args.model, args.options], [Output("-o", args.output, CSV_SUFFIXES)])
    model = _dated_model(args)
    table = _read_table(args.options)

    options = _with_types(in_schema(table, model._fit.model.valuation_date, "options"), args.option_type)
    new_columns = {"model_price": model.predict(options), "model_vol": model.predict_implied_vol(options)}
    if replaced := [name for name in new_columns if name in table]:
        warnings.warn(f"The output has new values in {' and '.join(replaced)}.", stacklevel=1)
    priced = table.assign(**new_columns)

    summary = ""
    if args.output is not None:
        write_csv(priced, args.output)
        summary = f"{len(priced):,} options priced into {args.output}"
    elif not console.as_json:
        console.stdout.write(csv_text(priced))
        console.stdout.flush()
    as_lists = {name: values.tolist() for name, values in new_columns.items()}
    console.finish({"output": args.output, **as_lists}, summary)
    return Exit.OK


def _with_types(options: pd.DataFrame, default: str | None) -> pd.DataFrame:
    """The options, with the type of --option-type in the rows that state none."""
    types = options.reindex(columns=["option_type"])["option_type"].astype("string").fillna("")
    is_blank = types.str.strip() == ""
    if default is not None:
        return options.assign(option_type=types.mask(is_blank, default))
    if is_blank.any():
        warnings.warn("Rows without an 'option_type' are priced on the out-of-the-money side.", stacklevel=1)
    return options


def _read_table(name: str) -> pd.DataFrame:
    """Every cell as text, so that the user's own columns come out as they went in; labelled by line."""
    try:
        with expanded(name).open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file, strict=True)
            rows = {reader.line_num: row for row in reader if any(row)}  # noqa: B035
    except (UnicodeError, csv.Error) as error:
        raise ValueError(f"{name} is not a CSV file in UTF-8 ({error}).") from None
    if len(rows) < 2:
        raise ValueError(f"{name} has no options. It needs a header line, and a line for each option.")
    header = rows.pop(min(rows))
    if len(set(header)) < len(header):
        raise ValueError(f"The header of {name} repeats a name. Give each column its own.")
    for line, row in rows.items():
        if len(row) != len(header):
            raise ValueError(
                f"Line {line} of {name} has {len(row)} cells, but the header has {len(header)}. "
                "Separate cells with commas, and write decimals with a point."
            )
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=object)
