"""Each kind of fit on a GPU, beside the compiled loops on the same machine's CPU.

python benchmarks/devices.py [FILE] [--device cuda] [--backends torch keops] [--only NAME ...] [--no-triton]

FILE is an index's chain. Without one, the index is synthetic.
"""

import argparse
import time
import warnings

import numpy as np
import torch
from scaling import chain

from mmotvol import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator, read_quotes
from mmotvol.factors import Heston
from mmotvol.kernels import backends
from mmotvol.market.synthetic import ssvi_quotes
from mmotvol.transport import Cost, Moment, Price, solve_transport, uniform_lattice

RUNS = 3
ENOUGH_SECONDS = 5.0
"""A fit is timed that many times after its first run, or until the runs have taken this long."""


def local_vol(quotes, **settings):
    return lambda **place: MartingaleSinkhornCalibrator(**settings, **place).fit(quotes).chain_.marginals


def stochastic_vol(quotes):
    def fit(**place):
        calibrator = MartingaleSinkhornCalibrator(**place)
        model = StochasticLocalVolCalibrator(Heston(0.07, 2.0, 0.07, 0.8, -0.75), calibrator=calibrator)
        return model.fit(quotes).chain_.marginals

    return fit


def any_moments(**place):
    lattice = uniform_lattice(np.linspace(0, 1, 21), 0.2, points_per_std=8)
    moments = [Moment.drift(Cost.quadratic(5.0)), Moment.second(Cost.bounds(upper=0.06))]
    call = Price(1, lambda x: np.maximum(np.exp(x) - 1, 0), Cost.hard(0.09))
    return solve_transport(lattice, moments=moments, prices=[call], **place).marginals


def fits(index):
    """By name, functions from a back end and a device to the fitted chain's marginals."""
    paper = ssvi_quotes()
    return {
        "paper": local_vol(paper),
        "sinkhorn": local_vol(paper, solver="sinkhorn"),
        "uniform": local_vol(paper, grid="uniform", grid_density=10),
        "index": local_vol(index),
        "stochastic": stochastic_vol(index),
        "moments": any_moments,
    }


def timed(fit, **place):
    """The median time after a first run, and the marginals of the first run and of the last."""
    first = fit(**place)
    seconds = []
    while len(seconds) < RUNS and sum(seconds) < ENOUGH_SECONDS:
        start = time.perf_counter()
        last = fit(**place)
        seconds.append(time.perf_counter() - start)
    return np.median(seconds), np.concatenate(first), np.concatenate(last)


def distance(masses, others):
    return f"{np.abs(masses - others).max():.0e}" if len(masses) == len(others) else "other nodes"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--backends", nargs="+", default=["torch", "keops"])
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--no-triton", action="store_true", help="use plain tensor operations")
    options = parser.parse_args()
    if options.no_triton:
        backends._runs_triton = lambda device: False
    if options.device != "cpu":
        if not torch.cuda.is_available():
            parser.error("torch sees no CUDA device")
        print(f"{torch.cuda.get_device_name(options.device)}, torch {torch.__version__}\n")
    print("| Fit | Back end | Seconds | From the CPU's masses | Between runs |\n" + "|---" * 5 + "|")
    for name, fit in fits(read_quotes(options.file) if options.file else chain(40, 200)).items():
        if options.only and name not in options.only:
            continue
        seconds, expected, _ = timed(fit, backend="cpu")
        print(f"| {name} | cpu | {seconds:.3g} | | |", flush=True)
        for backend in options.backends:
            seconds, first, last = timed(fit, backend=backend, device=options.device)
            gaps = f"{distance(last, expected)} | {distance(last, first)}"
            print(f"| {name} | {backend} | {seconds:.3g} | {gaps} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
