"""``mmotvol risk``: the value and the Greeks of each trade of a book."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from mmotvol.cli.book import Line, read_book
from mmotvol.cli.console import Console, Exit, UsageError, tabulated
from mmotvol.cli.inputs import input_files, is_joint, model_of, pricing_options
from mmotvol.cli.outputs import REPORT, RISK, Output, check_outputs, write_csv
from mmotvol.pricing.risk.shifts.shift import check_dynamics
from mmotvol.products import Book
from mmotvol.reporting.pages.risk import (
    EXPIRY_BUCKETS,
    FIGURE_FORMAT,
    MONEYNESS_BUCKETS,
    rounded,
    write_risk_report,
)


def run(args: Namespace, console: Console) -> Exit:
    try:
        check_dynamics(args.dynamics)
    except ValueError as error:
        raise UsageError(str(error)) from None
    outputs = [Output("-o", args.output, RISK), Output("--report", args.report, REPORT)]
    check_outputs([*input_files(args), args.book], outputs, force=args.force)
    model = model_of(args)
    lines = read_book(args)
    options = pricing_options(args, model)

    def risk(book: Any) -> pd.DataFrame:
        """A lone product is only being tried, and may lack the method."""
        method = args.method if isinstance(book, Book) else None
        return model.risk(book, method=method, dynamics=args.dynamics, **options)

    # A bad flag fails here, and would otherwise be blamed on each trade.
    figures = list(risk(Book({})).columns.drop("std_error"))
    _try_each(lines, model._binder(options.get("past_fixings"), funding_spread=0.0))
    table = _table(lines, _risk_of_sound_trades(lines, risk))
    total = table[figures].sum()

    if args.output is not None:
        write_csv(table, args.output)
    if args.report is not None:
        _write_report(model, _book(lines), table, figures, options, args, console)
    for line in lines:
        if line.error is not None:
            console.error(f"{line.name} (line {line.number}): {line.error}")
    n_failed = int(table["error"].notna().sum())
    trades = table.astype(object).where(table.notna(), None).to_dict("records")
    result = {"dynamics": args.dynamics, "trades": trades, "total": total.to_dict(), "failed": n_failed}
    console.finish(result, _text(table, total, n_failed))
    return Exit.FAILED if n_failed else Exit.OK


def _book(lines: list[Line]) -> Book:
    """The trades without an error, by line number, since names may repeat."""
    return Book({line.number: line.position for line in lines if line.error is None})


def _try_each(lines: list[Line], job: Callable[[Any], object]) -> None:
    """Mark the trades whose product the job fails on."""
    for line in lines:
        if line.error is None and line.position is not None:
            try:
                job(line.position[1])
            except ValueError as error:
                line.error = str(error)


def _risk_of_sound_trades(lines: list[Line], risk: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """Price the trades together, to share the shifted models. If that fails, find the bad ones singly."""
    try:
        return risk(_book(lines))
    except ValueError:
        _try_each(lines, risk)
        return risk(_book(lines))


def _table(lines: list[Line], figures: pd.DataFrame) -> pd.DataFrame:
    """A row for each line, in which a bad trade has an error in place of its figures."""
    columns = {
        "line": [line.number for line in lines],
        "name": [line.name for line in lines],
        "product": [line.kind for line in lines],
        "quantity": [line.position[0] if line.position else math.nan for line in lines],
    }
    table = pd.DataFrame(columns).join(figures, on="line")
    return table.assign(error=pd.Series([line.error for line in lines], dtype=object))


def _text(table: pd.DataFrame, total: pd.Series, n_failed: int) -> str:
    """The standard errors show only if some trade has one."""
    columns = [*total.index, *(["std_error"] if table["std_error"].any() else [])]

    def shown(name: str, figures: pd.Series) -> dict[str, str]:
        cells = {
            key: "-" if pd.isna(figures.get(key)) else format(rounded(figures[key]), FIGURE_FORMAT)
            for key in columns
        }
        return {"trade": " ".join(name.split()), **cells}

    rows = [shown(row["name"], row) for _, row in table.iterrows()]
    rows.append(shown(f"total without {n_failed:,} bad" if n_failed else "total", total))
    return tabulated(rows, dict.fromkeys(["trade", *columns], ""))


def _write_report(
    model: Any,
    book: Book,
    table: pd.DataFrame,
    figures: list[str],
    options: dict[str, Any],
    args: Namespace,
    console: Console,
) -> None:
    vegas = None
    if not is_joint(model):
        buckets = {"expiry_buckets": EXPIRY_BUCKETS, "moneyness_buckets": MONEYNESS_BUCKETS}
        vegas = model._vegas_by_quote(book, **buckets, **options)
        if vegas is None:
            warnings.warn("The report has no vega buckets, which only a local vol gives.", stacklevel=1)
    try:
        scenarios = model.scenarios(book, dynamics=args.dynamics, **options)
    except ValueError as error:  # A market with a very low vol cannot lose two points.
        warnings.warn(f"The report has no scenarios. {error}", stacklevel=1)
        scenarios = None
    members = model.models if is_joint(model) else {"": model}
    spots = (f"{name} {member.curves_.spot:,.7g}".strip() for name, member in members.items())
    facts = {
        "Model": ", ".join(Path(path).name for _, path in args.models),
        "Valuation date": str(next(iter(members.values()))._fit.model.valuation_date or "not given"),
        "Spot": "; ".join(spots),
        "Dynamics": str(args.dynamics),
    }
    if args.correlation is not None:
        facts["Correlation"] = Path(str(args.correlation)).name
    if args.funding_spread:
        facts["Funding spread"] = f"{args.funding_spread:g}"
    title = f"Risk of {Path(args.book).name}"
    write_risk_report(args.report, title, console.warnings, facts, table, figures, scenarios, vegas)
