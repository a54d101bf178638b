"""``mmotvol scenarios``: each trade's P&L under a grid of moves of the market."""

from argparse import Namespace
from typing import Any

import pandas as pd

from mmotvol.cli.arguments import MOVES, given
from mmotvol.cli.book import Part
from mmotvol.cli.console import Console, Exit, tabulated
from mmotvol.cli.models import check_dynamics_flag
from mmotvol.cli.statement import finish, open_desk, statement_of, write_report
from mmotvol.pricing.risk.scenarios import SPOT_MOVES, VOL_MOVES, Grid
from mmotvol.reporting.pages.book import formats_of, scenario_sections


def run(args: Namespace, console: Console) -> Exit:
    check_dynamics_flag(args)
    desk = open_desk(args, console)
    asked = {name.removesuffix("_shift"): moves for name, moves in given(args, MOVES).items()}
    moves = asked | {"spot": args.spot or SPOT_MOVES, "vol": args.vol or VOL_MOVES}
    grid = Grid(**moves)
    labels = [" ".join(f"{name}={move}" for name, move in cell.items()) for cell in grid.cells]

    def profits(part: Part) -> pd.DataFrame:
        table = part.model.scenarios(
            part.book, **moves, by_trade=True, dynamics=args.dynamics, **part.options
        )
        return pd.DataFrame(table.to_numpy().reshape(-1, len(labels)), list(part.book), labels)

    def in_grid(row: pd.Series) -> pd.DataFrame:
        return grid.table(row.to_numpy(float)[None], trades=None)

    statement = statement_of(desk, desk.figures(profits))
    if args.report is not None:
        write_report(desk, "Scenarios", statement, scenario_sections(statement, in_grid(statement.total)))

    sums = [*(statement.group_sums.iterrows() if args.by else []), (statement.total_label, statement.total)]
    text = "\n\n".join(f"{title}\n{_text(in_grid(row))}" for title, row in sums)
    cells = [
        cell | {"column": label, "total": statement.total[label]}
        for cell, label in zip(grid.cells, labels, strict=True)
    ]
    return finish(desk, statement, text, dynamics=args.dynamics, scenarios=cells)


def _text(table: pd.DataFrame) -> str:
    table = table.rename(columns=lambda vol: f"vol={vol:g}")
    formats = dict.fromkeys(map(str, table.index.names), "") | formats_of(table, are_alike=True)
    rows: list[Any] = table.reset_index().to_dict("records")
    return tabulated(rows, formats)
