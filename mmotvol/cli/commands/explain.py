"""``mmotvol explain``: each trade's P&L since the model before, by its causes."""

from argparse import Namespace

import pandas as pd

from mmotvol.cli.book import Part
from mmotvol.cli.console import Console, Exit, UsageError
from mmotvol.cli.inputs import one_underlying
from mmotvol.cli.statement import finish, open_desk, statement_of, text_of, write_report
from mmotvol.pricing.risk.explain import CAUSES
from mmotvol.reporting.pages.book import explain_sections


def run(args: Namespace, console: Console) -> Exit:
    desk = open_desk(args, console, is_pair=True)
    before = desk.day.before
    if not before:
        raise UsageError("explain needs two models of an underlying: give both files, or a folder of days.")

    def explain(part: Part) -> pd.DataFrame:
        if part.name not in before:
            raise ValueError(f"{part.name} has no earlier model.")
        earlier = one_underlying(before[part.name].path)
        if type(earlier) is not type(part.model):
            raise ValueError("One of the two models has a stochastic factor, and the other has none.")
        table = earlier.explain(part.book, part.model, method=args.method, **part.options)
        return table[[*CAUSES, "total", "std_error"]]

    statement = statement_of(desk, desk.figures(explain))
    since = {name: saved.date and saved.date.isoformat() for name, saved in before.items()}
    dates = "; ".join(sorted({str(saved.date or saved.path) for saved in before.values()}))
    console.progress(f"Explained since {dates}")
    if args.report is not None:
        write_report(desk, "P&L", statement, explain_sections(statement), Since=dates)
    return finish(desk, statement, text_of(desk, statement, are_alike=True), since=since)
