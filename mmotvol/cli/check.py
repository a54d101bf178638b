"""``mmotvol check``: what a fit would make of a file's quotes."""

from argparse import Namespace

import numpy as np
import pandas as pd

from mmotvol._base.files import expanded
from mmotvol.cli.arguments import MARKET, given, read_options
from mmotvol.cli.console import Console, Exit, labelled, tabulated
from mmotvol.cli.outputs import CSV, check_outputs, write_csv
from mmotvol.market.cleaning.arbitrage import find_arbitrage
from mmotvol.market.prepare import prepare_quotes
from mmotvol.readers import read_quotes
from mmotvol.reporting.summary import in_words, quote_figures

SHOWN_VIOLATIONS = 10


def run(args: Namespace, console: Console) -> Exit:
    check_outputs([args.file], {"--rows": (args.rows, CSV)})
    console.progress(f"Reading {args.file}")
    market = prepare_quotes(read_quotes(expanded(args.file), **read_options(args)), **given(args, MARKET))
    arbitrage = find_arbitrage(market)
    if args.rows is not None:
        columns = {
            "row": np.arange(len(market.status)),
            "status": market.status,
            "maturity": market.maturity,
            "strike": market.strike,
            "option_type": np.where(market.is_call, "call", "put"),
            "bid": market.bid,
            "ask": market.ask,
            "market_price": market.price,
            "arbitrage": pd.Series(arbitrage["kind"].to_numpy(), arbitrage["row"].to_numpy()),
        }
        write_csv(pd.DataFrame(columns, index=range(len(market.status))), args.rows)

    figures = quote_figures(market, arbitrage)
    curves = market.curves
    pillars = [
        {
            "maturity": float(t),
            "forward": curves.forward(t),
            "discount": curves.discount(t),
            "used": int(used),
        }
        for t, used in zip(*np.unique(market.targets.maturity, return_counts=True), strict=True)
    ]
    violations = arbitrage.sort_values("size", ascending=False, kind="stable").to_dict("records")
    parts = [
        labelled(in_words(figures) | {"Rows": args.rows}),
        tabulated(pillars, {"maturity": ".5f", "forward": "#.7g", "discount": ".5f", "used": ","}),
    ]
    if violations:
        formats = {"kind": "", "maturity": ".5f", "strike": ".7g", "size": ".4g", "row": ""}
        parts.append("The largest arbitrage:\n" + tabulated(violations[:SHOWN_VIOLATIONS], formats))  # type: ignore
    result = {"file": args.file} | figures | {"curves": pillars, "violations": violations}
    console.finish(result, "\n\n".join(parts))
    return Exit.DOUBTFUL if args.strict and violations else Exit.OK
