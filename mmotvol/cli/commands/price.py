"""``mmotvol price``: one product, or a table of European options."""

import warnings
from argparse import Namespace
from typing import Any

import pandas as pd

from mmotvol._base import checks
from mmotvol.cli.arguments import given, unique
from mmotvol.cli.console import Console, Exit, UsageError, flag_name, labelled, tabulated
from mmotvol.cli.inputs import is_joint
from mmotvol.cli.models import input_files, model_of, pricing_options
from mmotvol.cli.outputs import PRICES, Output, check_outputs, csv_text, write_csv
from mmotvol.pricing.bounds.results import Bound, Hedge
from mmotvol.products.tables.terms import build_product, kinds, term_value
from mmotvol.products.terms import Product
from mmotvol.readers.frames import in_schema
from mmotvol.readers.tables import Style, read_table
from mmotvol.readers.text.meanings import header_key
from mmotvol.reporting.pages.book import label_of

_COMMON_TERMS = ("strike", "maturity", "option_type")
"""The terms with a flag of their own; --term gives any other."""
_PRODUCT_FLAGS = (
    "strike",
    "maturity",
    "product",
    "term",
    "greeks",
    "dynamics",
    "bounds",
    "bounds_tolerance",
    "solve",
    "cash_flows",
    "past_fixings",
    "funding_spread",
    "method",
    "n_paths",
    "seed",
)
_VALUE_KEYS = ("strike", "maturity", "expiry", "valuationdate")
_PORTFOLIO_FORMATS = {
    "maturity": ".4f",
    "strike": ".8g",
    "option_type": "",
    "quantity": "+.6g",
    "price": ".6g",
}
_FLOW_FORMATS = {"date": "", "time": ".4f", "amount": ".6g", "value": ".6g", "chance_of_ending": ".2%"}


def run(args: Namespace, console: Console) -> Exit:
    if args.options is None:
        return _price_product(args, console)
    return _price_table(args, console)


def _price_product(args: Namespace, console: Console) -> Exit:
    if args.output is not None:
        raise UsageError("-o writes the table of --options. For one product, use --json.")
    if args.bounds_tolerance is not None and not args.bounds:
        raise UsageError("--bounds-tolerance needs --bounds.")
    if args.dynamics is not None and not args.greeks:
        raise UsageError("--dynamics needs --greeks.")
    if args.bounds and args.funding_spread:
        raise UsageError("--bounds hedges at the market's own rates, and takes no --funding-spread.")
    name, product = _product(args)
    model = model_of(args)
    if args.bounds and is_joint(model):
        raise UsageError("--bounds needs a model of one underlying.")
    options = pricing_options(
        args, model.names if is_joint(model) else [model.underlying_, *model._other_names]
    )
    solved = {}
    if args.solve is not None:
        term, target = args.solve
        solved[term] = model.solve(product, term, target, method=args.method, **options)
        product = product._with_term(term, solved[term])
    bounds = None
    if args.bounds:
        bounds = model.bounds(
            product, past_fixings=options.get("past_fixings"), tolerance=args.bounds_tolerance
        )
    valuation = model.price(product, **options, **given(args, ["method", "dynamics"]))

    result: dict[str, Any] = {
        "product": name,
        "value": valuation.value,
        "std_error": valuation.std_error,
        "method": valuation.method,
        "n_paths": valuation.n_paths,
    }
    lines = {"Product": repr(product), "Value": f"{valuation.value:.8g}"}
    for term, value in solved.items():
        result["solved"] = solved
        lines[f"Solved {term}"] = f"{value:.8g}"
    if valuation.n_paths:
        lines["Std error"] = f"{valuation.std_error:.2g} from {valuation.n_paths:,} paths"
    if args.greeks:
        for greek, figure in (("delta", valuation.delta), ("gamma", valuation.gamma)):
            by_name = figure.add_prefix(f"{greek}_").to_dict() if is_joint(model) else {greek: figure}
            result |= by_name
            lines |= {label_of(key): f"{value:.6g}" for key, value in by_name.items()}
    tables = []
    if args.cash_flows:
        flows = model.cash_flows(product, **options)
        flows["date"] = flows["date"].dt.strftime("%Y-%m-%d").fillna("")
        rows: list[Any] = flows.to_dict("records")
        result |= {"expected_life": flows.attrs["expected_life"], "cash_flows": rows}
        lines["Expected life"] = f"{flows.attrs['expected_life']:.3f} years"
        tables += [tabulated(rows, _FLOW_FORMATS)] if rows else []
    if bounds is not None:
        sides = {"lower": bounds.lower, "upper": bounds.upper}
        result["bounds"] = {side: _bound_record(bound) for side, bound in sides.items()}
        lines |= {f"{side.title()} bound": _bound_line(bound) for side, bound in sides.items()}
        tables += [_portfolio_text(side, bound.hedge) for side, bound in sides.items() if bound.hedge]
    console.finish(result, "\n\n".join([labelled(lines), *tables]))
    return Exit.OK


def _bound_record(bound: Bound) -> dict[str, Any]:
    portfolio = bound.hedge
    held = portfolio and {"cash": portfolio.cash, "options": portfolio.options.to_dict("records")}
    return {"value": bound.value, "gap": bound.gap, "hedge": held}


def _bound_line(bound: Bound) -> str:
    if bound.hedge is None:
        return "none: the payoff outgrows every hedge"
    return f"{bound.value:.8g}, within {bound.gap:.2g} of a model"


def _portfolio_text(side: str, portfolio: Hedge) -> str:
    rows: list[Any] = portfolio.options.to_dict("records")
    title = f"{side.title()} hedge: {portfolio.cash:.8g} in cash, forwards, and"
    return f"{title}\n{tabulated(rows, _PORTFOLIO_FORMATS)}" if rows else f"{title} no options"


def _product(args: Namespace) -> tuple[str, Product]:
    pairs = list(given(args, _COMMON_TERMS).items())
    try:
        name = checks.choice("--product", args.product or "european", *kinds())
        for flag_term, text in args.term or []:
            term = flag_term.replace("-", "_")
            pairs.append((term, term_value(name, term, text, Style(args.decimal, args.dayfirst))))
        return name, build_product(name, unique(pairs, "--term"), spell_term=_flag_of)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from None


def _flag_of(term: str) -> str:
    return flag_name(term) if term in _COMMON_TERMS else f"--term {term}=VALUE"


def _price_table(args: Namespace, console: Console) -> Exit:
    if extra := list(given(args, _PRODUCT_FLAGS)):
        raise UsageError(f"{flag_name(extra[0])} is for one product, and cannot be used with --options.")
    check_outputs([*input_files(args), args.options], [Output("-o", args.output, PRICES)], force=args.force)
    model = model_of(args)
    if is_joint(model):
        raise UsageError("--options needs a model of one underlying.")
    table, options = _read_table(args)

    options = _with_types(in_schema(options, model._fit.model.valuation_date, "options"), args.option_type)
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


def _read_table(args: Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two tables by line number: the cells as written, for the output, and the same with values parsed."""
    table = read_table(args.options, "strike", encoding=args.encoding, sheet=args.sheet)
    names = list(filter(None, table.header))
    if len(set(names)) < len(names):
        raise ValueError(f"The header of {args.options} repeats a name. Give each column its own.")
    for line in table.rows:
        table.check_width(line)
    columns = {at: table.column(at) for at in range(len(table.header))}
    cells = pd.DataFrame(columns, index=list(table.rows), dtype=object).set_axis(table.header, axis=1)
    places = {header: at for at, header in enumerate(table.header) if header_key(header) in _VALUE_KEYS}
    style = table.style(places, (), Style(args.decimal, args.dayfirst))
    read = {header: style.number if header_key(header) == "strike" else style.time for header in places}
    return cells, cells.assign(**{header: cells[header].map(read[header]) for header in places})
