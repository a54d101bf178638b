"""``mmotvol fit``: one file, or many through ``calibrate_many``.

What only some flags need is named through ``mmotvol``, which imports it on first use.
"""

import contextlib
import dataclasses
import glob
import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import joblib

import mmotvol
from mmotvol._base.files import expanded
from mmotvol.cli.arguments import SOLVER, given, read_options
from mmotvol.cli.console import Console, Exit, UsageError, labelled, with_flags
from mmotvol.cli.inputs import market_options, one_underlying, rate_file
from mmotvol.cli.outputs import MODEL, REPORT, ROWS, Output, check_outputs, write_csv
from mmotvol.estimator import MartingaleSinkhornCalibrator
from mmotvol.estimator.base import AnyCalibrator
from mmotvol.factors import Factor, Heston
from mmotvol.readers import read_quotes
from mmotvol.reporting.summary import fit_figures, fit_in_words

_FILE_SUFFIXES = (".mmot", ".html", ".htm", ".csv")


def run(args: Namespace, console: Console) -> Exit:
    args.files = [file for name in args.files for file in _matching(name)]
    has_workers = args.jobs is not None or args.scheduler is not None
    if _names_a_folder(args.output) or len(args.files) > 1 or has_workers:
        return _fit_many(args, console)
    return _fit_one(args, console)


def _matching(name: str) -> list[str]:
    """The files that a pattern stands for, since Windows' shells pass it on as it is."""
    path = expanded(name)
    return [name] if path.exists() else sorted(glob.glob(str(path))) or [name]


def _names_a_folder(output: str | None) -> bool:
    if not output:
        return False
    return output.endswith(("/", os.sep)) or expanded(output).is_dir()


def _fit_one(args: Namespace, console: Console) -> Exit:
    (file,) = args.files
    outputs = [Output("-o", args.output, MODEL), *_report_outputs(args.report, args.rows)]
    check_outputs([file, args.warm_start, rate_file(args)], outputs, force=args.force)
    model = _estimator(args)
    console.progress(f"Reading {file}")
    quotes = read_quotes(expanded(file), **read_options(args))
    console.progress(f"Calibrating to {len(quotes):,} rows")
    model.set_params(verbose=console.shows_bars)
    model.fit(quotes)
    model.set_params(verbose=False)  # The saved model must not depend on the terminal.
    if args.output is not None:
        model.save(args.output)
    _write_reports(model, console, file=file, report=args.report, rows=args.rows, notes=console.warnings)

    figures = fit_figures(model._fit)
    result = {"file": file, "model": args.output, "report": args.report, **figures}
    saved = "not saved; name a file with -o" if args.output is None else args.output
    lines = fit_in_words(model._fit) | {"Model": saved, "Report": args.report, "Rows": args.rows}
    console.finish(result, labelled(lines))
    return _verdict(figures, args.strict)


def _estimator(args: Namespace) -> AnyCalibrator:
    local = _local_estimator(args)
    if args.factor is None and args.mixing is None:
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


def _report_outputs(report: str | None, rows: str | None) -> list[Output]:
    return [Output("--report", report, REPORT), Output("--rows", rows, ROWS)]


def _write_reports(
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
        write_csv(model.report_.rename_axis("row").reset_index(), rows)
    if report is not None:
        console.progress(f"Writing {report}")
        mmotvol.reporting.write_report(model, report, title=f"Calibration of {Path(file).name}", notes=notes)


def _verdict(figures: dict[str, Any], strict: bool) -> Exit:
    doubtful = not figures["converged"] or (strict and figures["missed"] > 0)
    return Exit.DOUBTFUL if doubtful else Exit.OK


def _fit_many(args: Namespace, console: Console) -> Exit:
    if args.output is None:
        raise UsageError("A run over many files needs a folder for its models: add -o FOLDER.")
    if args.jobs == 0:
        raise UsageError("--jobs must be a number of workers, or -1 for one per core.")
    folders = _output_folders(args)
    estimator = _estimator(args)
    with _backend(args.scheduler):
        for folder in folders.values():
            folder.mkdir(parents=True, exist_ok=True)
        console.progress(f"Calibrating {len(args.files):,} files into {args.output}")
        outcomes = mmotvol.calibrate_many(
            args.files,
            estimator,
            folder=args.output,
            read_options=read_options(args),
            n_jobs=args.jobs,
            force=args.force,
            verbose=not console.quiet,
        )
    chains = [
        _report_chain(file, outcome, console, folders=folders, args=args)
        for file, outcome in outcomes.items()
    ]

    failed = sum(bool(chain["error"]) for chain in chains)
    resumed = sum(chain["resumed"] for chain in chains)
    counts = {"fitted": len(chains) - failed - resumed, "resumed": resumed, "failed": failed}
    lines = {chain["file"]: _chain_in_words(chain) for chain in chains}
    total = ", ".join(f"{count:,} {label}" for label, count in counts.items())
    console.finish({**counts, "chains": chains}, f"{labelled(lines)}\n{total}")
    if failed:
        return Exit.FAILED
    return max(_verdict(chain, args.strict) for chain in chains)


def _output_folders(args: Namespace) -> dict[str, Path]:
    """The folder of each output flag that was given."""
    names = {"-o": args.output, "--report": args.report, "--rows": args.rows}
    folders = {flag: expanded(name) for flag, name in names.items() if name is not None}
    for flag, folder in folders.items():
        named_like_a_file = folder.suffix.lower() in _FILE_SUFFIXES
        if not folder.is_dir() and (folder.exists() or named_like_a_file):
            raise UsageError(f"With many files, --jobs or --scheduler, {flag} names a folder, not {folder}.")
    for saved in filter(None, [args.warm_start, rate_file(args)]):
        if expanded(saved).resolve().parent == folders["-o"].resolve():
            raise UsageError(f"The run could overwrite {saved}. Choose another folder with -o.")
    return folders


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


def _report_chain(
    file: str, outcome: "mmotvol.Outcome", console: Console, *, folders: dict[str, Path], args: Namespace
) -> dict[str, Any]:
    """Write one file's report and rows, and return its result. Only one model is in memory at a time."""
    for message in outcome.warnings:
        console.warn(f"{file}: {message}")
    result: dict[str, Any] = {
        "file": file,
        "error": outcome.error,
        "resumed": outcome.resumed,
        "warnings": outcome.warnings,
        "model": None,
        "report": None,
    }
    if outcome.path is None:
        return result
    result["model"] = str(folders["-o"] / outcome.path.name)
    report = _path_in(folders.get("--report"), f"{outcome.path.stem}.html")
    rows = _path_in(folders.get("--rows"), f"{outcome.path.stem}.csv")
    try:
        if report or rows:
            check_outputs(args.files, _report_outputs(report, rows), force=args.force)
        model = mmotvol.load(outcome.path)
        _write_reports(model, console, file=file, report=report, rows=rows, notes=outcome.warnings)
    except (UsageError, OSError, ValueError) as error:
        return result | {"error": str(error), "resumed": False}
    return result | {"report": report} | fit_figures(model._fit)


def _path_in(folder: Path | None, name: str) -> str | None:
    return None if folder is None else str(folder / name)


def _chain_in_words(chain: dict[str, Any]) -> str:
    if chain["error"]:
        return f"FAILED   {with_flags(chain['error'])}"
    state = "resumed" if chain["resumed"] else "fitted"
    doubt = "" if chain["converged"] else ", DID NOT CONVERGE"
    return f"{state:<7}  {chain['used']:,} quotes, {chain['missed']:,} missed{doubt}: {chain['model']}"
