"""The ``mmotvol`` command. NumPy and the rest are imported only once the arguments have been parsed."""

import atexit
import contextlib
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from types import ModuleType

from mmotvol.cli.arguments import build_parser
from mmotvol.cli.console import Console, Exit, UsageError
from mmotvol.cli.signals import Stopped, stopping_cleanly

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code. Without ``argv`` it is this process's own."""
    words = list(sys.argv[1:] if argv is None else argv)
    console = Console(as_json="--json" in words)
    try:
        return _run_and_report_errors(words, console, owns_process=argv is None)
    except BrokenPipeError:  # The reader has left, as `head` does.
        console.drop_unwritable_output()
        return Exit.BROKEN_PIPE


def _run_and_report_errors(words: list[str], console: Console, owns_process: bool) -> int:
    try:
        with stopping_cleanly():
            return _run(words, console, owns_process)
    except BrokenPipeError:
        raise
    except UsageError as error:
        return console.fail(str(error), Exit.USAGE)
    except OSError as error:
        names_a_file = error.filename is not None and error.strerror
        message = f"{error.filename}: {error.strerror}." if names_a_file else str(error)
        return console.fail(message, Exit.FAILED)
    except (ValueError, ImportError, RuntimeError) as error:  # The last is how a back end fails.
        return console.fail(str(error), Exit.FAILED)
    except MemoryError:
        return console.fail("There is not enough memory. Ask for fewer steps or paths.", Exit.FAILED)
    except Stopped as stop:
        return console.fail(f"Stopped by {stop.name}. No file was left half written.", stop.code)
    except KeyboardInterrupt:
        return console.fail("Interrupted. No file was left half written.", Exit.INTERRUPTED)


def _run(words: list[str], console: Console, owns_process: bool) -> int:
    parser = build_parser()
    if not words:
        parser.print_help(sys.stderr)
        return Exit.USAGE
    args = parser.parse_args(words)
    console.quiet = args.quiet
    console.options = set(vars(args))
    # Whatever a library prints must not get in among the results.
    with contextlib.redirect_stdout(sys.stderr):
        from mmotvol._base.capture import collected_warnings

        load = _import_for_own_process if owns_process else importlib.import_module
        command = load(f"mmotvol.cli.commands.{args.command}")
        with collected_warnings() as console.warnings:
            return command.run(args, console)


def _import_for_own_process(name: str) -> ModuleType:
    """Spare a command two costs, by settings that would be rude in a caller's process.

    BLAS starts no threads, since fits hold it to one. And the garbage collector searches neither the
    libraries' objects, which all last until the exit, nor what is left then.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
