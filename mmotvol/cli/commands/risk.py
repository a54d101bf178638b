"""``mmotvol risk``: the value and the Greeks of each trade of a book."""

import warnings
from argparse import Namespace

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

    statement = statement_of(desk, desk.figures(risk), _PER_UNIT_OF_SPOT if args.units == "plain" else ())
    if args.report is not None:
        write_report(
            desk, "Risk", statement, risk_sections(statement, args.units, _scenarios(desk), _vegas(desk))
        )
    text = text_of(desk, statement, are_alike=args.units == "desk")
    return finish(desk, statement, text, dynamics=args.dynamics, units=args.units)


def _scenarios(desk: Desk) -> pd.DataFrame | None:
    try:
        tables = [
            part.model.scenarios(part.book, dynamics=desk.args.dynamics, **part.options)
            for part in desk.parts()
        ]
    except ValueError as error:  # A market with a very low vol cannot lose two points.
        warnings.warn(f"The report has no scenarios. {error}", stacklevel=1)
        return None
    return sum(tables[1:], tables[0]) if tables else None


def _vegas(desk: Desk) -> pd.Series | None:
    if desk.joint is not None:
        return None
    buckets = {"expiry_buckets": EXPIRY_BUCKETS, "moneyness_buckets": MONEYNESS_BUCKETS}
    vegas = [part.model._vegas_by_quote(part.book, **buckets, **part.options) for part in desk.parts()]
    if any(each is None for each in vegas):
        warnings.warn("The report has no vega buckets, which only a local vol gives.", stacklevel=1)
        return None
    return sum(vegas[1:], vegas[0]) if vegas else None
