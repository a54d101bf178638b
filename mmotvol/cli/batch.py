"""``mmotvol fit`` of many files, or of many underlyings, through ``calibrate_many``."""

import contextlib
import dataclasses
import functools
import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import joblib

import mmotvol
from mmotvol._base.capture import collected_warnings, describe
from mmotvol._base.files import expanded
from mmotvol.cli.arguments import given, read_options
from mmotvol.cli.console import Console, Exit, UsageError, flag_name, labelled, with_flags
from mmotvol.cli.fitting import estimator_of, report_outputs, verdict, write_reports
from mmotvol.cli.inputs import rate_file
from mmotvol.cli.outputs import check_outputs
from mmotvol.readers.read import readers_by_underlying
from mmotvol.readers.times.names import as_of_name
from mmotvol.reporting.summary import fit_figures

_FILE_SUFFIXES = (".mmot", ".html", ".htm", ".csv")
_OF_ONE_UNDERLYING = ("spot", "dividends")


class _Chain(NamedTuple):
    """One underlying of a file. Its model is named after its text, and told from others by its repr."""

    real_path: str
    underlying: str

    def __str__(self) -> str:
        return f"{self.underlying}_{Path(self.real_path).name.partition('.')[0]}"


def fit_many(args: Namespace, console: Console) -> Exit:
    if args.output is None:
        raise UsageError("A run over many files needs a folder for its models: add -o FOLDER.")
    if args.jobs == 0:
        raise UsageError("--jobs must be a number of workers, or -1 for one per core.")
    folders = _output_folders(args)
    estimator = estimator_of(args)
    with _backend(args.scheduler):
        for folder in folders.values():
            folder.mkdir(parents=True, exist_ok=True)
        console.progress(f"Calibrating {len(args.files):,} files into {args.output}")
        calibrate = functools.partial(
            mmotvol.calibrate_many,
            estimator=estimator,
            folder=args.output,
            read_options=read_options(args),
            n_jobs=args.jobs,
            force=args.force,
            verbose=not console.quiet,
        )
        outcomes: dict[tuple[str, str], mmotvol.Outcome] = {}
        for file, outcome in calibrate(args.files).items():
            by_underlying = _fit_each_underlying(file, calibrate, args, console) if outcome.error else {}
            outcomes |= by_underlying or {(file, ""): outcome}
    chains = [
        _report_chain(file, underlying, outcome, console, folders=folders, args=args)
        for (file, underlying), outcome in outcomes.items()
    ]

    failed = sum(bool(chain["error"]) for chain in chains)
    resumed = sum(chain["resumed"] for chain in chains)
    counts = {"fitted": len(chains) - failed - resumed, "resumed": resumed, "failed": failed}
    lines = {_label(*key): _chain_in_words(chain) for key, chain in zip(outcomes, chains, strict=True)}
    total = ", ".join(f"{count:,} {label}" for label, count in counts.items())
    console.finish({**counts, "chains": chains}, f"{labelled(lines)}\n{total}")
    if failed:
        return Exit.FAILED
    return max(verdict(chain, args.strict) for chain in chains)


def _fit_each_underlying(
    file: str, calibrate: Callable[..., Any], args: Namespace, console: Console
) -> dict[tuple[str, str], "mmotvol.Outcome"]:
    """Nothing, unless the file failed for having several."""
    try:
        with collected_warnings() as shared_warnings:
            readers = readers_by_underlying(expanded(file), **read_options(args))
    except Exception:  # Its outcome tells of that.
        return {}
    if len(readers) < 2 or args.underlying is not None:
        return {}
    if flags := list(given(args, _OF_ONE_UNDERLYING)):
        error = f"{flag_name(flags[0])} cannot hold for all its {len(readers):,} underlyings. Leave it out."
        return {(file, ""): mmotvol.Outcome(error)}
    console.progress(f"Calibrating {len(readers):,} underlyings of {file}")
    real_path = os.path.realpath(expanded(file))
    tables = {}
    read = {}
    for name, reader in readers.items():
        failure = None
        with collected_warnings() as warnings:
            try:
                tables[_Chain(real_path, name)] = as_of_name(reader(), Path(file).name, args.valuation_date)
            except ValueError as cause:
                failure = describe(cause)
        read[name] = mmotvol.Outcome(failure, (*shared_warnings, *warnings))
    for (_, name), fitted in calibrate(tables).items():
        read[name] = dataclasses.replace(fitted, warnings=read[name].warnings + fitted.warnings)
    return {(file, name): outcome for name, outcome in read.items()}


def _label(file: str, underlying: str) -> str:
    return f"{underlying} in {file}" if underlying else file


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
    file: str,
    underlying: str,
    outcome: "mmotvol.Outcome",
    console: Console,
    *,
    folders: dict[str, Path],
    args: Namespace,
) -> dict[str, Any]:
    """Write one file's report and rows, and return its result. Only one model is in memory at a time."""
    for message in outcome.warnings:
        console.warn(f"{_label(file, underlying)}: {message}")
    result: dict[str, Any] = {
        "file": file,
        "underlying": underlying or None,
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
            check_outputs(args.files, report_outputs(report, rows), force=args.force)
        model = mmotvol.load(outcome.path)
        write_reports(model, console, file=file, report=report, rows=rows, notes=outcome.warnings)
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
