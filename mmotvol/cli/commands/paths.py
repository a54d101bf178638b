"""``mmotvol paths``: any number of paths, written a batch at a time."""

import secrets
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mmotvol._base.files import replacing
from mmotvol._base.progress import ProgressBar
from mmotvol._base.typing import Floats
from mmotvol.cli.console import Console, Exit, UsageError
from mmotvol.cli.inputs import asked_times, one_underlying
from mmotvol.cli.outputs import PATHS, Output, check_outputs
from mmotvol.transport.lattice.base import MAX_STEPS

_BATCH_VALUES = 2_000_000
"""Spots in memory at once, 16 MB: small on any machine, yet a batch's overhead is slight beside its work."""
_SEED_BITS = 32
"""A new seed is reported, so it is kept short enough to type again."""
_SUFFIXES = (".csv", ".npy")


def run(args: Namespace, console: Console) -> Exit:
    check_outputs([args.model], [Output("-o", args.output, PATHS)], force=args.force)
    suffix = ".csv" if args.output is None else Path(args.output).suffix.lower()
    if suffix not in _SUFFIXES:
        raise UsageError(f"-o must end in .csv or .npy, which chooses the format; {args.output} does not.")
    if args.output is None and console.as_json:
        raise UsageError("With --json, the paths need a file: add -o FILE.")
    model = one_underlying(args.model)
    times = _requested_times(args, model)
    seed = secrets.randbits(_SEED_BITS) if args.seed is None else args.seed
    batches = model.iter_paths(
        args.n_paths,
        times,
        batch_size=args.batch_size or max(_BATCH_VALUES // len(times), 1),
        random_state=seed,
        antithetic=args.antithetic,
        sobol=args.sobol,
    )

    summary = f"{args.n_paths:,} paths at {len(times):,} times, seed {seed}"
    if args.output is None:
        console.progress(summary)
        console.stdout.writelines(_csv_lines(times, batches))
        console.stdout.flush()
        console.finish({}, "")
        return Exit.OK
    batches = _with_progress_bar(batches, total=args.n_paths, shown=console.shows_bars)
    with replacing(args.output) as file:
        if suffix == ".npy":
            _write_npy(file, (args.n_paths, len(times)), batches)
        else:
            file.writelines(line.encode() for line in _csv_lines(times, batches))
    result = {"output": args.output, "n_paths": args.n_paths, "times": times, "seed": seed}
    console.finish(result, f"{summary}: {args.output}")
    return Exit.OK


def _requested_times(args: Namespace, model: Any) -> list[float]:
    if args.horizon is None and args.steps is None:
        return (model.times_ if args.times is None else model.clock_.years(asked_times(args.times))).tolist()
    if args.times is not None or args.horizon is None or args.steps is None:
        raise UsageError("Give either --times, or both --horizon and --steps.")
    (horizon,) = model.clock_.years(asked_times([args.horizon]))
    if args.steps > MAX_STEPS or not 0 < horizon < np.inf:
        raise UsageError(f"--horizon must be a time after today, and --steps at most {MAX_STEPS:,}.")
    fractions = np.arange(1, args.steps + 1) / args.steps
    return (horizon * fractions).tolist()


def _with_progress_bar(batches: Iterable[Floats], total: int, shown: bool) -> Iterator[Floats]:
    with ProgressBar(total=total, desc="drawing", unit=" paths", unit_scale=True, disable=not shown) as bar:
        for batch in batches:
            yield batch
            bar.update(len(batch))


def _csv_lines(times: list[float], batches: Iterable[Floats]) -> Iterator[str]:
    """The times, then a line for each path, in the shortest digits that read back exactly."""
    yield ",".join(map(repr, times)) + "\n"
    for batch in batches:
        for path in batch:
            yield ",".join(map(repr, path.tolist())) + "\n"


def _write_npy(file: BinaryIO, shape: tuple[int, int], batches: Iterable[Floats]) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    for batch in batches:
        file.write(np.ascontiguousarray(batch, "<f8").data)
