"""The ``mmotvol`` command. NumPy and the rest are imported only once the arguments have been parsed."""

import contextlib
import importlib
import sys
from collections.abc import Sequence

from mmotvol.cli.arguments import build_parser
from mmotvol.cli.console import Console, Exit, UsageError
from mmotvol.cli.signals import Stopped, stopping_cleanly

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    console = Console(as_json="--json" in words)
    try:
        return _run_and_report_errors(words, console)
    except BrokenPipeError:  # The reader has left, as `head` does.
        console.drop_unwritable_output()
        return Exit.BROKEN_PIPE


def _run_and_report_errors(words: list[str], console: Console) -> int:
    try:
        with stopping_cleanly():
            return _run(words, console)
    except BrokenPipeError:
        raise
    except UsageError as error:
        return console.fail(str(error), Exit.USAGE)
    except OSError as error:
        names_a_file = error.filename is not None and error.strerror
        message = f"{error.filename}: {error.strerror}." if names_a_file else str(error)
        return console.fail(message, Exit.FAILED)
    except (ValueError, ImportError) as error:
        return console.fail(str(error), Exit.FAILED)
    except MemoryError:
        return console.fail("There is not enough memory. Ask for fewer steps or paths.", Exit.FAILED)
    except Stopped as stop:
        return console.fail(f"Stopped by {stop.name}. No file was left half written.", stop.code)
    except KeyboardInterrupt:
        return console.fail("Interrupted. No file was left half written.", Exit.INTERRUPTED)


def _run(words: list[str], console: Console) -> int:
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

        command = importlib.import_module(f"mmotvol.cli.commands.{args.command}")
        with collected_warnings() as console.warnings:
            return command.run(args, console)
