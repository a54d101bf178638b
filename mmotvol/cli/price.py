"""``mmotvol price``: one product, or a table of European options."""

import csv
import dataclasses
import warnings
from argparse import Namespace
from typing import Any

import pandas as pd

from mmotvol import products
from mmotvol._base.files import expanded
from mmotvol.cli.arguments import given, unique, years_or_date
from mmotvol.cli.console import Console, Exit, UsageError, labelled
from mmotvol.cli.outputs import CSV, check_outputs, csv_text, write_csv
from mmotvol.estimator import load

_COMMON_TERMS = dict.fromkeys(["strike", "maturity", "option_type"])
_PRODUCT_FLAGS = dict.fromkeys(["product", "term", "greeks", "n_paths", "seed"])
_WORDS = {"true": True, "false": False, "none": None}


def run(args: Namespace, console: Console) -> Exit:
    if args.options is not None:
        if extra := list(given(args, _COMMON_TERMS, _PRODUCT_FLAGS)):
            raise UsageError(f"{_flag(extra[0])} is for one product, and cannot be used with --options.")
        return _table(args, console)
    if args.output is not None:
        raise UsageError("-o writes the table of --options. For one product, use --json.")
    product = _product(args)
    model = load(args.model)
    effort = {"n_paths": args.n_paths, "random_state": args.seed}
    valuation = model.price(product, **{name: value for name, value in effort.items() if value is not None})
    result = {
        "product": args.product or "european",
        "value": valuation.value,
        "std_error": valuation.std_error,
    }
    result |= {"method": valuation.method, "n_paths": valuation.n_paths}
    lines = {"Product": repr(product), "Value": f"{valuation.value:.8g}"}
    if valuation.n_paths:
        lines["Std error"] = f"{valuation.std_error:.2g} from {valuation.n_paths:,} paths"
    if args.greeks:
        result |= {"delta": valuation.delta, "gamma": valuation.gamma}
        lines |= {"Delta": f"{valuation.delta:.6g}", "Gamma": f"{valuation.gamma:.6g}"}
    console.finish(result, labelled(lines))
    return Exit.OK


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _product(args: Namespace) -> Any:
    name = args.product or "european"
    kind = getattr(products, name.title().replace("-", ""))
    pairs = [(term.replace("-", "_"), _term(text)) for term, text in args.term or []]
    terms = unique([*given(args, _COMMON_TERMS).items(), *pairs], "--term")
    fields = {field.name: field for field in dataclasses.fields(kind) if field.name != "payoff"}
    if unknown := [term for term in terms if term not in fields]:
        raise UsageError(f"The product {name} has no term {unknown[0]}. Its terms are {', '.join(fields)}.")
    needed = [term for term, field in fields.items() if field.default is dataclasses.MISSING]
    needed += {"european": ["strike", "maturity"], "lookback": ["maturity"]}.get(name, [])
    if missing := [term for term in needed if term not in terms]:
        flags = (_flag(term) if term in _COMMON_TERMS else f"--term {term}=VALUE" for term in missing)
        raise UsageError(f"The product {name} needs {' and '.join(flags)}.")
    try:
        return kind(**terms)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from None


def _term(text: str) -> Any:
    """A word, a count, a number or a date; or, if it has a comma, a list of times."""
    if "," in text:
        return [years_or_date(part) for part in text.removesuffix(",").split(",")]
    if text.isdecimal() and len(text) != 8:
        return int(text)
    return _WORDS.get(text.lower(), years_or_date(text))


def _table(args: Namespace, console: Console) -> Exit:
    check_outputs([args.model, args.options], {"-o": (args.output, CSV)})
    model = load(args.model)
    table = _read_table(args.options)
    options = table.rename(columns=lambda name: name.strip().lower())
    if "option_type" not in options or (options["option_type"].map(str.strip) == "").to_numpy().any():
        warnings.warn("Rows without an 'option_type' are priced on the out-of-the-money side.", stacklevel=1)
    results = {"model_price": model.predict(options), "model_vol": model.predict_implied_vol(options)}
    if replaced := [name for name in results if name in table]:
        warnings.warn(f"The output has new values in {' and '.join(replaced)}.", stacklevel=1)
    priced = table.assign(**results)
    if args.output is not None:
        write_csv(priced, args.output)
    elif not console.as_json:
        console.stdout.write(csv_text(priced))
        console.stdout.flush()
    summary = "" if args.output is None else f"{len(priced):,} options priced into {args.output}"
    console.finish({"output": args.output} | {name: x.tolist() for name, x in results.items()}, summary)
    return Exit.OK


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
    return pd.DataFrame(list(rows.values()), list(rows), header, dtype=object)
