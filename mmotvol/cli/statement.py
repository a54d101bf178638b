"""A book's figures by trade, by group and in total, as text, CSV, JSON or HTML."""

from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from mmotvol.cli.book import Desk
from mmotvol.cli.console import Console, Exit, UsageError, records, tabulated
from mmotvol.cli.models import input_files
from mmotvol.cli.outputs import REPORT, Output, check_outputs, table_kind, write_table
from mmotvol.products.tables.lines import Line
from mmotvol.readers.text.meanings import header_key
from mmotvol.reporting.pages.book import Statement, formats_of, write_book_report

_OWN_COLUMNS = ("line", "name", "product", "quantity", "multiplier", "underlying", "error")
_SHOWN_FILES = 4
"""More models than this are only counted in a report."""


def open_desk(args: Namespace, console: Console, is_pair: bool = False) -> Desk:
    """Once the outputs and the groups are known to be sound, since the work may be long."""
    outputs = [Output("-o", args.output, table_kind(args)), Output("--report", args.report, REPORT)]
    check_outputs([*input_files(args), args.book], outputs, force=args.force)
    desk = Desk(args, console, is_pair)
    _group_columns(desk, _trades(desk.lines, taken=()))
    return desk


def statement_of(desk: Desk, figures: pd.DataFrame, per_unit: Collection[str] = ()) -> Statement:
    """The figures that are ``per_unit`` of a spot have no sum over several underlyings."""
    trades = _trades(desk.lines, taken=figures.columns)
    by = _group_columns(desk, trades)
    trades = trades.join(figures, on="line")
    trades["error"] = pd.Series([line.error for line in desk.lines], dtype=object)
    names = list(figures.columns.drop("std_error", errors="ignore"))
    sound = trades[trades["error"].isna()]

    def summed(keys: list[Any]) -> pd.DataFrame:
        groups = sound.groupby(keys, sort=False)
        sums = groups[names].sum()
        if desk.has_several and "underlying" in sound:
            sums.loc[groups["underlying"].nunique() > 1, [name for name in names if name in per_unit]] = None
        return sums

    total = summed([pd.Series(0, sound.index)]).reindex([0], fill_value=0.0).iloc[0]
    keys = [_spelt_alike(sound[name]) for name in by]
    return Statement(trades, names, total, summed(keys).reset_index() if by else None)


def _spelt_alike(labels: pd.Series) -> pd.Series:
    """Those that differ only in case or spacing take the first one's spelling."""
    letters = labels.astype(str).str.normalize("NFKC").str.casefold().str.split().str.join(" ")
    return labels.groupby(letters).transform("first")


def _trades(lines: list[Line], taken: Collection[str]) -> pd.DataFrame:
    """A label whose header is ``taken`` by a figure gets another."""
    columns = {
        "line": [line.number for line in lines],
        "name": [line.name for line in lines],
        "product": [str(line.kind).strip() for line in lines],
        "quantity": [line.quantity for line in lines],
    }
    table = pd.DataFrame(columns)
    if any(line.multiplier != 1 for line in lines if line.error is None):
        table["multiplier"] = [line.multiplier for line in lines]
    if any(line.underlying for line in lines):
        table["underlying"] = [line.underlying for line in lines]
    for header in lines[0].labels:
        is_taken = header in taken or header in _OWN_COLUMNS
        table[f"book_{header}" if is_taken else header] = [str(line.labels[header]) for line in lines]
    return table


def _group_columns(desk: Desk, trades: pd.DataFrame) -> list[str]:
    columns = {header_key(name): name for name in trades.columns}
    if unknown := [name for name in desk.args.by or [] if header_key(name) not in columns]:
        raise UsageError(
            f"--by {unknown[0]} is no column of the book. Choose from {', '.join(trades.columns)}."
        )
    asked = list(dict.fromkeys(columns[header_key(name)] for name in desk.args.by or []))
    return asked or (["underlying"] if desk.has_several and "underlying" in trades else [])


def text_of(desk: Desk, statement: Statement, are_alike: bool) -> str:
    """The trades, unless --by asks for groups; any groups; and the total."""
    trades, names, total, _ = statement
    parts = [] if desk.args.by else [trades.set_index("name")]
    parts.append(statement.group_sums.rename(index="total {}".format))
    parts.append(total.to_frame(statement.total_label).T)
    table = pd.concat(parts)
    has_errors = "std_error" in table and table["std_error"].any()
    formats = formats_of(table[names], are_alike) | ({"std_error": ",.2g"} if has_errors else {})
    table["trade"] = [" ".join(name.split()) for name in table.index]
    return tabulated(records(table[["trade", *formats]]), {"trade": ""} | formats)


def write_report(
    desk: Desk, subject: str, statement: Statement, sections: list[str], **own_facts: str
) -> None:
    args = desk.args
    files = [Path(saved.path).name for saved in desk.day.today.values()]
    facts = {
        "Model": ", ".join(files) if len(files) <= _SHOWN_FILES else f"{len(files):,} files",
        "Valuation date": str(desk.date or args.valuation_date or "not given"),
        "Spot": "; ".join(f"{name} {spot:,.7g}".strip() for name, spot in desk.spots.items()),
        "Dynamics": getattr(args, "dynamics", None),
        "Correlation": None if args.correlation is None else Path(str(args.correlation)).name,
        "Funding spread": args.funding_spread and f"{args.funding_spread:g}",
    }
    known = {label: str(fact) for label, fact in (facts | own_facts).items() if fact not in (None, "")}
    notes = [*desk.day.errors, *desk.console.warnings]
    write_book_report(args.report, f"{subject} of {Path(args.book).name}", notes, known, statement, sections)


def finish(desk: Desk, statement: Statement, text: str, **result: Any) -> Exit:
    """Write -o, report what failed, and print. The ``result`` is the command's own part of the JSON."""
    args = desk.args
    result = {
        "command": args.command,
        "valuation_date": desk.date and desk.date.isoformat(),
        **result,
        "trades": records(statement.trades),
        "groups": [] if statement.groups is None else records(statement.groups),
        "total": statement.total.to_dict(),
        "failed": statement.n_failed,
        "unread": desk.day.errors,
    }
    write_table(args.output, statement.trades, result, desk.console)
    for error in desk.day.errors:
        desk.console.error(error)
    for message, bad in statement.trades.groupby("error", sort=False):
        place = f"line {bad['line'].iloc[0]}"
        trade = place if bad["name"].iloc[0] == place else f"{bad['name'].iloc[0]} ({place})"
        more = f" and {len(bad) - 1:,} more" if len(bad) > 1 else ""
        desk.console.error(f"{trade}{more}: {message}")
    desk.console.finish(result, text)
    return Exit.FAILED if statement.n_failed or desk.day.errors else Exit.OK
