"""What a user waits for, with its peak memory: fits, a book's risk, the command line and the first run.

python benchmarks/waits.py [FILE ...] [--peer FILE]

Without a file, the quotes are the packaged sample. Work is also given over Andreasen-Huge's time on the
peer's quotes, by default the paper's, and a command over the imports that any such program needs.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import mmotvol
from mmotvol.products import American, Autocallable, Book, European

RUNS = 5
IMPORTS = "import sklearn.base, pandas, numba"


def fit(file):
    return mmotvol.MartingaleSinkhornCalibrator().fit(mmotvol.read_quotes(file))


def file_to_model(file):
    return lambda: fit(file)


def stochastic_fit(file):
    quotes = mmotvol.read_quotes(file)
    return lambda: mmotvol.StochasticLocalVolCalibrator().fit(quotes)


def note(file):
    model = fit(file)
    return lambda: model.risk(Autocallable(3.0, coupon=0.02, observations=12))


def americans(file):
    model = fit(file)
    strikes = model.curves_.spot * np.linspace(0.8, 1.1, 100)
    book = Book({strike: American(strike, 0.5, "put") for strike in strikes})
    return lambda: model.risk(book)


def europeans(file):
    model = fit(file)
    listed = model.report_.query("status == 'used'")[["strike", "maturity", "option_type"]]
    drawn = listed.sample(1000, replace=True, random_state=0)
    book = Book({i: European(*terms) for i, terms in enumerate(drawn.itertuples(index=False))})
    return lambda: model.risk(book)


WORK = {
    "From the file to the model": file_to_model,
    "A stochastic-local fit, with the default factor": stochastic_fit,
    "The risk of a three-year note": note,
    "The risk of 100 Americans": americans,
    "The risk of 1,000 listed Europeans": europeans,
}


def median_seconds(job):
    """After a first call, which loads the kernels."""
    job()
    seconds = []
    for _ in range(RUNS):
        start = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - start)
    return np.median(seconds)


def peer_seconds(case):
    from contenders import AndreasenHuge
    from run import unit_quotes

    peer = AndreasenHuge()
    options = peer.prepare(unit_quotes(case))
    return median_seconds(lambda: peer.fit(options))


def python(*arguments, **environment):
    """A new process's output, seconds and peak MB."""
    command = [sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | environment) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return (
        output,
        time.perf_counter() - start,
        usage.ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10),
    )


def typical_process(*arguments):
    """The median seconds and peak MB."""
    return np.median([python(*arguments)[1:] for _ in range(RUNS)], axis=0)


def show(name, seconds, unit, megabytes):
    print(f"| {name} | {seconds:.2f} | {seconds / unit:.2f} | {megabytes:.0f} |", flush=True)


def table(file, peer):
    print(f"\n| {Path(file).name} | Seconds | Ratio | Peak MB |\n|---|---|---|---|")
    for name in WORK:
        python(__file__, file, "--work", name, "--once")  # Compiling would add to the peak.
        output, _, megabytes = python(__file__, file, "--work", name)
        show(name, float(output), peer, megabytes)
    imports, _ = typical_process("-c", IMPORTS)
    command = ["-m", "mmotvol", "fit", file, "--quiet"]
    seconds, megabytes = typical_process(*command)
    show("`mmotvol fit`", seconds, imports, megabytes)
    with tempfile.TemporaryDirectory() as cache:
        _, seconds, megabytes = python(*command, NUMBA_CACHE_DIR=cache)
    show("The same, the first time", seconds, imports, megabytes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--peer", default="paper")
    parser.add_argument("--work", choices=WORK, help=argparse.SUPPRESS)
    parser.add_argument("--once", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--peer-only", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.work:
        job = WORK[options.work](*options.files)
        if options.once:
            job()
        else:
            print(median_seconds(job))
    elif options.peer_only:  # A child's peak memory starts from its parent's, so the parent stays small.
        print(peer_seconds(options.peer))
    else:
        peer = float(python(__file__, "--peer", options.peer, "--peer-only")[0])
        print(f"Andreasen-Huge takes {peer:.2f} s.")
        for file in options.files or [Path(mmotvol.__file__).parent / "market" / "sample_chain.csv"]:
            table(file, peer)


if __name__ == "__main__":
    main()
