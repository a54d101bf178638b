"""``mmotvol fit``: one file here, and many in ``mmotvol.cli.batch``."""

import glob
import os
from argparse import Namespace

import pandas as pd

from mmotvol._base.files import expanded
from mmotvol.cli.arguments import read_options
from mmotvol.cli.batch import fit_many
from mmotvol.cli.console import Console, Exit, UsageError, labelled
from mmotvol.cli.fitting import estimator_of, report_outputs, verdict, write_reports
from mmotvol.cli.inputs import rate_file
from mmotvol.cli.outputs import MODEL, Output, check_outputs
from mmotvol.readers import read_quotes
from mmotvol.reporting.summary import fit_figures, fit_in_words

_HIDDEN = (".", "~$")
"""The starts of the names of a system's own files, and of a spreadsheet's locks."""
_OF_THE_INDEX = ("spot", "underlying", "expiry", "exercise")
"""The reader's keywords that would be wrong for the file of VIX options."""


def run(args: Namespace, console: Console) -> Exit:
    has_folder = any(expanded(name).is_dir() for name in args.files)
    args.files = [file for name in args.files for file in _matching(name)]
    has_workers = args.jobs is not None or args.scheduler is not None
    if _names_a_folder(args.output) or len(args.files) > 1 or has_folder or has_workers:
        if args.vix is not None:
            raise UsageError("--vix goes with one file of the index's options, and one model.")
        return fit_many(args, console)
    return _fit_one(args, console)


def _matching(name: str) -> list[str]:
    """The files of a folder, or of a pattern, since Windows' shells pass that on as it is."""
    path = expanded(name)
    if path.is_dir():
        files = [each for each in sorted(path.iterdir()) if each.is_file() and each.suffix != ".mmot"]
        if not (shown := [str(each) for each in files if not each.name.startswith(_HIDDEN)]):
            raise ValueError(f"The folder {name} holds no file of quotes.")
        return shown
    return [name] if path.exists() else sorted(glob.glob(str(path))) or [name]


def _names_a_folder(output: str | None) -> bool:
    if not output:
        return False
    return output.endswith(("/", os.sep)) or expanded(output).is_dir()


def _read_vix(args: Namespace, console: Console) -> pd.DataFrame:
    console.progress(f"Reading {args.vix}")
    options = {name: value for name, value in read_options(args).items() if name not in _OF_THE_INDEX}
    return read_quotes(expanded(args.vix), **options)


def _fit_one(args: Namespace, console: Console) -> Exit:
    (file,) = args.files
    outputs = [Output("-o", args.output, MODEL), *report_outputs(args.report, args.rows)]
    check_outputs([file, args.vix, args.warm_start, rate_file(args)], outputs, force=args.force)
    model = estimator_of(args)
    console.progress(f"Reading {file}")
    quotes = read_quotes(expanded(file), **read_options(args))
    others = {} if args.vix is None else {"vix": _read_vix(args, console)}
    console.progress(f"Calibrating to {sum(map(len, [quotes, *others.values()])):,} rows")
    model.set_params(verbose=console.shows_bars)
    model.fit(quotes, **others)
    model.set_params(verbose=False)  # The saved model must not depend on the terminal.
    if args.output is not None:
        model.save(args.output)
    write_reports(model, console, file=file, report=args.report, rows=args.rows, notes=console.warnings)

    figures = fit_figures(model._fit)
    result = {"file": file, "model": args.output, "report": args.report, **figures}
    saved = "not saved; name a file with -o" if args.output is None else args.output
    lines = fit_in_words(model._fit) | {"Model": saved, "Report": args.report, "Rows": args.rows}
    console.finish(result, labelled(lines))
    return verdict(figures, args.strict)
