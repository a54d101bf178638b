"""``mmotvol demo``: the paper's example, from quotes to a price, with no input."""

from argparse import Namespace

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.cli.console import Console, Exit, labelled
from mmotvol.cli.outputs import MODEL, REPORT, Output, check_outputs
from mmotvol.estimator import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import ssvi_quotes
from mmotvol.reporting.pages.fit import write_report
from mmotvol.reporting.summary import fit_figures, fit_in_words

N_PATHS = 100_000
"""Enough for a standard error under one percent of the price, without a wait."""
STRIKE = 100.0
MATURITY = 1.0
FIXINGS = 12
"""The calls are the textbook's: struck at the spot, for a year, and averaged monthly."""


def run(args: Namespace, console: Console) -> Exit:
    outputs = [Output("-o", args.output, MODEL), Output("--report", args.report, REPORT)]
    check_outputs([], outputs, force=args.force)
    console.progress("Calibrating to the paper's SSVI surface")
    model = MartingaleSinkhornCalibrator().fit(ssvi_quotes())
    if args.output is not None:
        model.save(args.output)
    if args.report is not None:
        console.progress(f"Writing {args.report}")
        write_report(model, args.report, title="The paper's SSVI surface", notes=console.warnings)

    console.progress(f"Drawing {N_PATHS:,} paths")
    fixing_times = MATURITY * np.arange(1, FIXINGS + 1) / FIXINGS
    paths = model.sample_paths(N_PATHS, fixing_times, random_state=0)
    european = _call_estimate(model, paths[:, -1])
    asian = _call_estimate(model, paths.mean(axis=1))
    call = pd.DataFrame({"maturity": [MATURITY], "strike": STRIKE, "option_type": "call"})
    european["exact"] = float(model.predict(call)[0])

    figures = fit_figures(model._fit)
    result = {"model": args.output, "report": args.report, **figures, "european": european, "asian": asian}
    fit_lines = fit_in_words(model._fit) | {"Model": args.output, "Report": args.report}
    heading = f"Calls at {STRIKE:g} for {MATURITY:g} year, from {N_PATHS:,} paths"
    price_lines = {
        "European": f"{_with_error(european)}; the chain's exact price is {european['exact']:.3f}",
        "Asian": f"{_with_error(asian)}, on the average of {FIXINGS} fixings",
    }
    console.finish(result, f"{labelled(fit_lines)}\n\n{heading}\n{labelled(price_lines)}")
    return Exit.OK if figures["converged"] else Exit.DOUBTFUL


def _call_estimate(model: MartingaleSinkhornCalibrator, underlying: Floats) -> dict[str, float]:
    """The Monte Carlo value of a call on ``underlying``, which has one entry for each path."""
    payoff = model.curves_.discount(MATURITY) * np.maximum(underlying - STRIKE, 0)
    return {"value": float(payoff.mean()), "std_error": float(payoff.std(ddof=1) / N_PATHS**0.5)}


def _with_error(estimate: dict[str, float]) -> str:
    return f"{estimate['value']:.3f} +/- {estimate['std_error']:.3f}"
