"""``mmotvol check``: what a fit would make of a file's quotes."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.files import expanded
from mmotvol.cli.arguments import read_options
from mmotvol.cli.console import Console, Exit, labelled, records, tabulated
from mmotvol.cli.inputs import market_options, rate_file
from mmotvol.cli.outputs import ROWS, Output, check_outputs, write_csv
from mmotvol.market.cleaning.arbitrage import find_arbitrage
from mmotvol.market.prepare import Market, prepare_quotes
from mmotvol.readers import read_quotes
from mmotvol.reporting.summary import in_words, quote_figures
from mmotvol.reporting.tables import named_expiries, named_rows

_SHOWN_VIOLATIONS = 10
"""The largest few fit a screen and show what is wrong; --json and --rows give the rest."""
_CURVE_HEADINGS = {
    "forward_uncertainty": "forward +/-",
    "forward_source": "forward from",
    "rate_uncertainty": "rate +/-",
    "discount_source": "rate from",
}
_CURVE_FORMATS = {
    "maturity": ".5f",
    "forward": "#.7g",
    "forward +/-": ".2g",
    "forward from": "",
    "discount": ".5f",
    "rate": ".2%",
    "rate +/-": ".2%",
    "rate from": "",
    "used": ",",
}
_VIOLATION_FORMATS = {"kind": "", "maturity": ".5f", "strike": ".7g", "size": ".4g", "row": ""}


def run(args: Namespace, console: Console) -> Exit:
    check_outputs([args.file, rate_file(args)], [Output("--rows", args.rows, ROWS)], force=args.force)
    console.progress(f"Reading {args.file}")
    quotes = read_quotes(expanded(args.file), **read_options(args))
    market = prepare_quotes(quotes, **market_options(args))
    arbitrage = find_arbitrage(market)
    if args.rows is not None:
        write_csv(_row_table(market, arbitrage), args.rows)

    figures = quote_figures(market, arbitrage)
    curves = _curves_by_expiry(market)
    violations: list[Any] = arbitrage.sort_values("size", ascending=False, kind="stable").to_dict("records")
    shown = records(curves.rename(columns=_CURVE_HEADINGS))
    formats = ({"expiry": ""} if "expiry" in curves else {}) | _CURVE_FORMATS
    paragraphs = [labelled(in_words(figures) | {"Rows": args.rows}), tabulated(shown, formats)]
    if violations:
        largest = tabulated(violations[:_SHOWN_VIOLATIONS], _VIOLATION_FORMATS)
        paragraphs.append(f"The largest arbitrage:\n{largest}")
    result = {"file": args.file, **figures, "curves": records(curves), "violations": violations}
    console.finish(result, "\n\n".join(paragraphs))
    return Exit.DOUBTFUL if args.strict and violations else Exit.OK


def _row_table(market: Market, arbitrage: pd.DataFrame) -> pd.DataFrame:
    n_rows = len(market.status)
    columns = {
        "row": np.arange(n_rows),
        "status": market.status,
        "maturity": market.maturity,
        "strike": market.strike,
        "option_type": np.where(market.is_call, "call", "put"),
        "bid": market.bid,
        "ask": market.ask,
        "market_price": market.price,
        "arbitrage": pd.Series(arbitrage["kind"].to_numpy(), index=arbitrage["row"].to_numpy()),
    }
    return named_rows(pd.DataFrame(columns, index=range(n_rows)), market, market.clock)


def _curves_by_expiry(market: Market) -> pd.DataFrame:
    _, used = np.unique(market.targets.maturity, return_counts=True)
    return named_expiries(market, market.clock).assign(used=used)
