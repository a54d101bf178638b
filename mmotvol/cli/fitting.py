"""What a fit of one file and a fit of many share: the estimator, the reports and the exit code.

What only some flags need is named through ``mmotvol``, which imports it on first use.
"""

import dataclasses
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mmotvol
from mmotvol.cli.arguments import SOLVER, given
from mmotvol.cli.console import Console, Exit, UsageError
from mmotvol.cli.inputs import market_options, one_underlying
from mmotvol.cli.outputs import REPORT, ROWS, Output, write_csv
from mmotvol.estimator import MartingaleSinkhornCalibrator
from mmotvol.estimator.base import AnyCalibrator
from mmotvol.factors import Factor, Heston


def estimator_of(args: Namespace) -> AnyCalibrator:
    local = _local_estimator(args)
    is_stochastic = args.factor is not None or args.mixing is not None
    if args.vix is not None:
        if is_stochastic:
            raise UsageError("--vix has a random vol of its own, and takes no --factor or --mixing.")
        return mmotvol.JointVixCalibrator(calibrator=local, **given(args, ["max_iter"]))
    if not is_stochastic:
        return local
    factor = None if args.factor is None else _factor(*args.factor)
    return mmotvol.StochasticLocalVolCalibrator(
        factor, calibrator=local, **given(args, ["mixing", "max_iter"])
    )


def _local_estimator(args: Namespace) -> MartingaleSinkhornCalibrator:
    """A saved model lends its local vol as a start, but not its parameters: its spot is yesterday's."""
    model = MartingaleSinkhornCalibrator(**market_options(args), **given(args, SOLVER))
    if args.warm_start is None:
        return model
    saved = one_underlying(args.warm_start)
    return saved._fitted_local.set_params(**model.get_params() | {"warm_start": True})


def _factor(name: str, parameters: dict[str, float]) -> Factor | None:
    """None for a Heston that is to be fitted."""
    from mmotvol.stochastic.diffusion.leverage import KINDS

    if name not in KINDS:
        raise UsageError(f"--factor must be {' or '.join(KINDS)}, not {name!r}.")
    if KINDS[name] is Heston and not parameters:
        return None
    needed = [field.name for field in dataclasses.fields(KINDS[name])]
    if set(parameters) != set(needed):
        raise UsageError(f"--factor {name} needs just these parameters: {name}:{'=X,'.join(needed)}=X.")
    try:
        return KINDS[name](**parameters)
    except ValueError as error:
        raise UsageError(f"In --factor, {error}") from None


def report_outputs(report: str | None, rows: str | None) -> list[Output]:
    return [Output("--report", report, REPORT), Output("--rows", rows, ROWS)]


def write_reports(
    model: AnyCalibrator,
    console: Console,
    *,
    file: str,
    report: str | None,
    rows: str | None,
    notes: Sequence[str],
) -> None:
    """Write the HTML ``report`` and the CSV of ``rows``, where they have a path, for a fit to ``file``."""
    if rows is not None:
        write_csv(model._rows.rename_axis("row").reset_index(), rows)
    if report is not None:
        console.progress(f"Writing {report}")
        subject = " in ".join(filter(None, [model.underlying_, Path(file).name]))
        mmotvol.reporting.write_report(model, report, title=f"Calibration of {subject}", notes=notes)


def verdict(figures: dict[str, Any], strict: bool) -> Exit:
    doubtful = not figures["converged"] or (strict and figures["missed"] + figures.get("vix_missed", 0) > 0)
    return Exit.DOUBTFUL if doubtful else Exit.OK
