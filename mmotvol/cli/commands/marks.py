"""``mmotvol marks``: each underlying's marks, with their change from its model before."""

from argparse import Namespace

import pandas as pd

from mmotvol.cli.console import Console, Exit, records, tabulated
from mmotvol.cli.inputs import asked_times, one_underlying
from mmotvol.cli.models import loaded
from mmotvol.cli.outputs import REPORT, Output, check_outputs, table_kind, write_table
from mmotvol.cli.saved import Day, day_of, model_files
from mmotvol.reporting.pages.marks import COLUMNS, write_marks_report


def run(args: Namespace, console: Console) -> Exit:
    outputs = [Output("-o", args.output, table_kind(args)), Output("--report", args.report, REPORT)]
    check_outputs([path for _, path in model_files(args)], outputs, force=args.force)
    day = day_of(args)
    errors = list(day.errors)
    tables = {}
    for count, name in enumerate(day.today, start=1):
        if len(day.today) > 1:
            console.progress(f"{name} ({count:,} of {len(day.today):,})")
        try:
            tables[name] = _marks(name, day, args)
        except ValueError as error:
            if not tables and count == len(day.today):
                raise
            errors.append(f"{name}: {error}")

    titles = {name: _title(name, day) for name in tables}
    if args.report is not None:
        write_marks_report(
            args.report, [*errors, *console.warnings], {titles[name]: tables[name] for name in tables}
        )
    flat = {name: table.reset_index(drop=table.index.name is None) for name, table in tables.items()}
    joined = pd.concat(flat, names=["underlying"]).reset_index("underlying")
    result = {"command": args.command, "marks": records(joined), "errors": errors}
    write_table(args.output, joined, result, console)
    for message in errors:
        console.error(message)
    console.finish(result, "\n\n".join(f"{titles[name]}\n{_text(table)}" for name, table in flat.items()))
    return Exit.FAILED if errors else Exit.OK


def _marks(name: str, day: Day, args: Namespace) -> pd.DataFrame:
    model = loaded(day.today[name], args, may_be_joint=False)
    since = one_underlying(day.before[name].path) if name in day.before else None
    return model.marks(asked_times(args.times), since=since)


def _title(name: str, day: Day) -> str:
    today = day.today[name]
    title = f"{name or today.path} on {today.date}" if today.date else name or today.path
    return f"{title}, since {day.before[name].date or day.before[name].path}" if name in day.before else title


def _text(table: pd.DataFrame) -> str:
    formats = {name: column.number_format for name, column in COLUMNS.items() if name in table}
    return tabulated(records(table), formats)
