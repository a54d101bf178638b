"""``mmotvol risk``: the value and the Greeks of each trade of a book."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import pandas as pd

from mmotvol.cli.book import Desk, Part
from mmotvol.cli.console import Console, Exit
from mmotvol.cli.models import check_dynamics_flag
from mmotvol.cli.statement import finish, open_desk, statement_of, text_of, write_report
from mmotvol.reporting.pages.book import EXPIRY_BUCKETS, MONEYNESS_BUCKETS, risk_sections

_PER_UNIT_OF_SPOT = ("delta", "gamma", "vanna")


def run(args: Namespace, console: Console) -> Exit:
    check_dynamics_flag(args)
    desk = open_desk(args, console)
    asked = {name: getattr(args, name) for name in ("greeks", "units", "method", "dynamics")}

    def risk(part: Part) -> pd.DataFrame:
        return part.model.risk(part.book, **asked, **part.options)

    def scenarios(part: Part) -> pd.DataFrame:
        return part.model.scenarios(part.book, dynamics=args.dynamics, **part.options)

    statement = statement_of(desk, desk.figures(risk), _PER_UNIT_OF_SPOT if args.units == "plain" else ())
    if args.report is not None:
        vegas = _summed(desk, _vegas, "vega buckets") if desk.joint is None else None
        sections = risk_sections(statement, args.units, _summed(desk, scenarios, "scenarios"), vegas)
        write_report(desk, "Risk", statement, sections)
    text = text_of(desk, statement, are_alike=args.units == "desk")
    return finish(desk, statement, text, dynamics=args.dynamics, units=args.units)


def _summed(desk: Desk, compute: Callable[[Part], Any], what: str) -> Any:
    """Over the underlyings. The report does without it if it fails, as a fall of a very low vol does."""
    try:
        tables = list(map(compute, desk.parts()))
    except ValueError as error:
        warnings.warn(f"The report has no {what}. {error}", stacklevel=1)
        return None
    return sum(tables) if tables else None


def _vegas(part: Part) -> pd.Series:
    buckets = {"expiry_buckets": EXPIRY_BUCKETS, "moneyness_buckets": MONEYNESS_BUCKETS}
    if (vegas := part.model._vegas_by_quote(part.book, **buckets, **part.options)) is None:
        raise ValueError("Only a local vol gives them.")
    return vegas
