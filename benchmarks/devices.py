"""Each kind of fit on a GPU, beside the compiled loops on the same machine's CPU.

python benchmarks/devices.py [FILE] [--device cuda] [--backends torch keops] [--only NAME ...] [--no-triton]
                             [--tiny] [--describe]

FILE is an index's chain. Without one, the index is synthetic.
"""

import argparse
import sys
import time
import warnings

import numpy as np
from scaling import chain

from mmotvol import (
    JointVixCalibrator,
    MartingaleSinkhornCalibrator,
    StochasticLocalVolCalibrator,
    read_quotes,
)
from mmotvol.factors import Heston
from mmotvol.kernels import backends
from mmotvol.kernels.conditions import FusingKernels
from mmotvol.market.synthetic import heston_quotes, heston_vix_quotes, ssvi_quotes
from mmotvol.transport import Cost, Moment, Price, solve_transport, uniform_lattice

RUNS = 3
ENOUGH_SECONDS = 5.0
"""A fit is timed that many times after its first run, or until the runs have taken this long."""


def local_vol(quotes, **settings):
    return lambda **place: MartingaleSinkhornCalibrator(**settings, **place).fit(quotes).chain_.marginals


def stochastic_vol(quotes, **settings):
    def fit(**place):
        calibrator = MartingaleSinkhornCalibrator(**settings, **place)
        model = StochasticLocalVolCalibrator(Heston(0.07, 2.0, 0.07, 0.8, -0.75), calibrator=calibrator)
        return model.fit(quotes).chain_.marginals

    return fit


def with_vix(days, vix_days, **settings):
    index = heston_quotes(expiries=np.array(days) / 365)
    vix = heston_vix_quotes(np.array(vix_days) / 365)

    def fit(**place):
        model = JointVixCalibrator(calibrator=MartingaleSinkhornCalibrator(**place), **settings)
        return model.fit(index, vix=vix).chain_.marginals

    return fit


def any_moments(n_steps, points_per_std):
    lattice = uniform_lattice(np.linspace(0, 1, n_steps + 1), 0.2, points_per_std=points_per_std)
    moments = [Moment.drift(Cost.quadratic(5.0)), Moment.second(Cost.bounds(upper=0.06))]
    call = Price(1, lambda x: np.maximum(np.exp(x) - 1, 0), Cost.hard(0.09))
    return lambda **place: solve_transport(lattice, moments=moments, prices=[call], **place).marginals


def fits(file, is_tiny):
    """By name, functions from a back end and a device to the fitted chain's marginals."""
    if is_tiny:
        paper = index = chain(1, 8)
        settings = {"n_steps": 4}
    else:
        paper = ssvi_quotes()
        index = read_quotes(file) if file else chain(40, 200)
        settings = {}
    return {
        "paper": local_vol(paper, **settings),
        "sinkhorn": local_vol(paper, solver="sinkhorn", **settings),
        "uniform": local_vol(paper, grid="uniform", grid_density=2 if is_tiny else 10, **settings),
        "index": local_vol(index, **settings),
        "stochastic": stochastic_vol(index, **settings),
        "vix": with_vix([60], [30], resolution=0.25)
        if is_tiny
        else with_vix(range(7, 211, 7), range(26, 181, 30)),
        "moments": any_moments(2, 2) if is_tiny else any_moments(20, 8),
    }


def description(device):
    """What will run the fits. Exits if nothing can."""
    try:
        kernels = backends.get_kernels("torch", device)
    except (ImportError, ValueError) as error:
        sys.exit(f"There is no GPU for {sys.executable}. {error}")
    torch = kernels.xp
    name = "The CPU" if device == "cpu" else torch.cuda.get_device_name(device)
    route = "Triton's fused kernels" if isinstance(kernels, FusingKernels) else "plain tensor operations"
    return f"{name}, torch {torch.__version__}, {route}"


def timed(fit, runs, **place):
    """The median time after a first run, and the marginals of the first run and of the last."""
    first = fit(**place)
    seconds = []
    while len(seconds) < runs and sum(seconds) < ENOUGH_SECONDS:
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
    parser.add_argument("--tiny", action="store_true", help="only show that each fit runs")
    parser.add_argument("--describe", action="store_true", help="name the device, and fit nothing")
    options = parser.parse_args()
    if options.no_triton:
        backends._runs_triton = lambda device: False
    print(description(options.device), end="\n\n")
    if options.describe:
        return
    runs = 1 if options.tiny else RUNS
    print("| Fit | Back end | Seconds | From the CPU's masses | Between runs |\n" + "|---" * 5 + "|")
    for name, fit in fits(options.file, options.tiny).items():
        if options.only and name not in options.only:
            continue
        seconds, expected, _ = timed(fit, runs, backend="cpu")
        print(f"| {name} | cpu | {seconds:.3g} | | |", flush=True)
        for backend in options.backends:
            seconds, first, last = timed(fit, runs, backend=backend, device=options.device)
            gaps = f"{distance(last, expected)} | {distance(last, first)}"
            print(f"| {name} | {backend} | {seconds:.3g} | {gaps} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
