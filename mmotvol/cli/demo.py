"""``mmotvol demo``: the paper's example, from quotes to a price, with no input."""

from argparse import Namespace

import numpy as np
import pandas as pd

from mmotvol.cli.console import Console, Exit, labelled
from mmotvol.cli.outputs import HTML, MODEL, check_outputs
from mmotvol.estimator import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import ssvi_quotes
from mmotvol.reporting.report import write_report
from mmotvol.reporting.summary import fit_figures, in_words

N_PATHS = 100_000
STRIKE = 100.0
MATURITY = 1.0
FIXINGS = 12


def run(args: Namespace, console: Console) -> Exit:
    check_outputs([], {"-o": (args.output, MODEL), "--report": (args.report, HTML)})
    console.progress("Calibrating to the paper's SSVI surface")
    model = MartingaleSinkhornCalibrator().fit(ssvi_quotes())
    if args.output is not None:
        model.save(args.output)
    if args.report is not None:
        console.progress(f"Writing {args.report}")
        write_report(model, args.report, title="The paper's SSVI surface", notes=console.warnings)

    console.progress(f"Drawing {N_PATHS:,} paths")
    paths = model.sample_paths(N_PATHS, MATURITY * np.arange(1, FIXINGS + 1) / FIXINGS, random_state=0)
    prices = {}
    for name, level in (("european", paths[:, -1]), ("asian", paths.mean(axis=1))):
        payoff = model.curves_.discount(MATURITY) * np.maximum(level - STRIKE, 0)
        prices[name] = {"value": float(payoff.mean()), "std_error": float(payoff.std(ddof=1) / N_PATHS**0.5)}
    call = pd.DataFrame({"maturity": [MATURITY], "strike": STRIKE, "option_type": "call"})
    prices["european"]["exact"] = float(model.predict(call)[0])

    figures = fit_figures(model._fit)
    estimate = "{value:.3f} +/- {std_error:.3f}"
    lines = {
        "European": (estimate + "; the chain's exact price is {exact:.3f}").format(**prices["european"]),
        "Asian": estimate.format(**prices["asian"]) + f", on the average of {FIXINGS} fixings",
    }
    console.finish(
        {"model": args.output, "report": args.report} | figures | prices,
        labelled(in_words(figures) | {"Model": args.output, "Report": args.report})
        + f"\n\nCalls at {STRIKE:g} for {MATURITY:g} year, from {N_PATHS:,} paths\n{labelled(lines)}",
    )
    return Exit.OK if figures["converged"] else Exit.DOUBTFUL
