"""``mmotvol fit``: one file, or many through ``calibrate_many``."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import joblib

from mmotvol._base.files import expanded
from mmotvol.batch.run import Outcome, calibrate_many
from mmotvol.cli.arguments import MARKET, SOLVER, given, read_options
from mmotvol.cli.console import Console, Exit, UsageError, labelled, with_flags
from mmotvol.cli.outputs import CSV, HTML, MODEL, check_outputs, write_csv
from mmotvol.estimator import MartingaleSinkhornCalibrator, load
from mmotvol.readers import read_quotes
from mmotvol.reporting.report import write_report
from mmotvol.reporting.summary import fit_figures, in_words


def run(args: Namespace, console: Console) -> Exit:
    output = args.output or ""
    into_folder = output.endswith(("/", os.sep)) or (output and expanded(output).is_dir())
    if into_folder or len(args.files) > 1 or args.jobs is not None or args.scheduler is not None:
        return _many(args, console)
    (file,) = args.files
    outputs = {"-o": (args.output, MODEL), "--report": (args.report, HTML), "--rows": (args.rows, CSV)}
    check_outputs([file, args.warm_start], outputs)
    model = _estimator(args)
    console.progress(f"Reading {file}")
    quotes = read_quotes(expanded(file), **read_options(args))
    console.progress(f"Calibrating to {len(quotes):,} rows")
    model.set_params(verbose=console.shows_bars).fit(quotes).set_params(verbose=False)
    if args.output is not None:
        model.save(args.output)
    _describe(model, file, args.report, args.rows, console.warnings, console)
    figures = fit_figures(model._fit)
    saved = "not saved; name a file with -o" if args.output is None else args.output
    console.finish(
        {"file": file, "model": args.output, "report": args.report} | figures,
        labelled(in_words(figures) | {"Model": saved, "Report": args.report, "Rows": args.rows}),
    )
    return _verdict(figures, args.strict)


def _estimator(args: Namespace) -> MartingaleSinkhornCalibrator:
    """A saved model lends its fit as a start, but not its parameters: its spot is yesterday's."""
    model = MartingaleSinkhornCalibrator(**given(args, MARKET, SOLVER))
    if args.warm_start is None:
        return model
    return load(args.warm_start).set_params(**model.get_params() | {"warm_start": True})


def _describe(
    model: MartingaleSinkhornCalibrator,
    file: str,
    report: Any,
    rows: Any,
    notes: Sequence[str],
    console: Console,
) -> None:
    if rows is not None:
        write_csv(model.report_.rename_axis("row").reset_index(), rows)
    if report is not None:
        console.progress(f"Writing {report}")
        write_report(model, report, title=f"Calibration of {Path(file).name}", notes=notes)


def _verdict(figures: dict[str, Any], strict: bool) -> Exit:
    return Exit.DOUBTFUL if not figures["converged"] or (strict and figures["missed"]) else Exit.OK


def _many(args: Namespace, console: Console) -> Exit:
    if args.output is None:
        raise UsageError("A run over many files needs a folder for its models: add -o FOLDER.")
    if args.jobs == 0:
        raise UsageError("--jobs must be a number of workers, or -1 for one per core.")
    folders = {"-o": args.output, "--report": args.report, "--rows": args.rows}
    folders = {flag: expanded(name) for flag, name in folders.items() if name is not None}
    for flag, folder in folders.items():
        if not folder.is_dir() and (folder.exists() or folder.suffix.lower() in MODEL + HTML + CSV):
            raise UsageError(f"With many files, --jobs or --scheduler, {flag} names a folder, not {folder}.")
    if args.warm_start is not None and expanded(args.warm_start).resolve().parent == folders["-o"].resolve():
        raise UsageError(f"The run could overwrite {args.warm_start}. Choose another folder with -o.")
    estimator = _estimator(args)
    with _backend(args.scheduler):
        for folder in folders.values():
            folder.mkdir(parents=True, exist_ok=True)
        console.progress(f"Calibrating {len(args.files):,} files into {args.output}")
        outcomes = calibrate_many(
            args.files,
            estimator,
            folder=args.output,
            read_options=read_options(args),
            n_jobs=args.jobs,
            verbose=not console.quiet,
        )
    chains = [_chain(file, outcome, folders, args, console) for file, outcome in outcomes.items()]
    failed, resumed = (sum(bool(chain[key]) for chain in chains) for key in ("error", "resumed"))
    counts = {"fitted": len(chains) - failed - resumed, "resumed": resumed, "failed": failed}
    total = ", ".join(f"{count:,} {label}" for label, count in counts.items())
    console.finish(counts | {"chains": chains}, f"{labelled({c['file']: _line(c) for c in chains})}\n{total}")
    return Exit.FAILED if failed else max(_verdict(chain, args.strict) for chain in chains)


@contextlib.contextmanager
def _backend(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        yield
        return
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install 'mmotvol[dask]'.") from None
    try:
        get_address_host_port(scheduler)  # A client that was given a malformed address hangs when it closes.
    except (ValueError, NotImplementedError) as error:
        raise UsageError(f"--scheduler needs an address such as tcp://host:8786: {error}.") from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise OSError(f"No Dask scheduler was reached at {scheduler}: {error}") from None
    with client, joblib.parallel_config(backend="dask", client=client):
        yield


def _chain(
    file: str, outcome: Outcome, folders: dict[str, Path], args: Namespace, console: Console
) -> dict[str, Any]:
    """One file's result, and its report and rows. Only one model is in memory at a time."""
    for message in outcome.warnings:
        console.warn(f"{file}: {message}")
    result: dict[str, Any] = {"file": file, "error": outcome.error, "resumed": outcome.resumed}
    result |= {"warnings": outcome.warnings, "model": None, "report": None}
    if outcome.path is None:
        return result
    report, rows = (
        str(folders[flag] / (outcome.path.stem + suffixes[0])) if flag in folders else None
        for flag, suffixes in (("--report", HTML), ("--rows", CSV))
    )
    result["model"] = str(folders["-o"] / outcome.path.name)
    try:
        if report or rows:
            check_outputs(args.files, {"--report": (report, HTML), "--rows": (rows, CSV)})
        model = load(outcome.path)
        _describe(model, file, report, rows, outcome.warnings, console)
    except (UsageError, OSError, ValueError) as error:
        return result | {"error": str(error), "resumed": False}
    return result | {"report": report} | fit_figures(model._fit)


def _line(chain: dict[str, Any]) -> str:
    if chain["error"]:
        return f"FAILED   {with_flags(chain['error'])}"
    state = "resumed" if chain["resumed"] else "fitted"
    doubt = "" if chain["converged"] else ", DID NOT CONVERGE"
    return f"{state:<7}  {chain['used']:,} quotes, {chain['missed']:,} missed{doubt}: {chain['model']}"
