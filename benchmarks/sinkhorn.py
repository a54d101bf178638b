"""What Anderson acceleration and each restart save on the paper's quotes, and how a sweep's cost grows.

Usage: python benchmarks/sinkhorn.py [--steps 80] [--max-sweeps 2000] [--grid adaptive|uniform]
"""

import argparse
import time

import numpy as np

from mmotvol._native.threads import serial_blas
from mmotvol.kernels import get_kernels
from mmotvol.market.black import unit_price, unit_vega
from mmotvol.market.synthetic import ssvi_quotes
from mmotvol.transport.descent import solve
from mmotvol.transport.lattice.adaptive import adaptive_lattice
from mmotvol.transport.lattice.uniform import uniform_lattice
from mmotvol.transport.martingale import martingale_moves
from mmotvol.transport.newton.directions import Newton
from mmotvol.transport.penalties import QuadraticPenalty, Requirement
from mmotvol.transport.problem import Problem
from mmotvol.transport.restarts import reference_from
from mmotvol.transport.sinkhorn.prices import Forward
from mmotvol.transport.sinkhorn.sweep import Sinkhorn

QUOTES = ssvi_quotes()
MATURITY = QUOTES.maturity.to_numpy()
LOG_MONEYNESS = np.log(QUOTES.strike / QUOTES.forward).to_numpy()
STD = QUOTES.implied_vol.to_numpy() * np.sqrt(MATURITY)
BASIS_POINT = 1e-4 * unit_vega(LOG_MONEYNESS, STD) * np.sqrt(MATURITY)
FINE = 0.1
COARSE = 10.0
"""The precision of the last level and of those before it, in basis points of vol."""
MARTINGALE_PENALTY = 1e4
KERNELS = get_kernels("cpu")


def flat(t, x):
    return np.full(len(x), 0.2)


def problem(build, steps, vol=flat, precision=FINE):
    times = np.linspace(0, 1, steps + 1)
    lattice = build(times, vol, cover=np.outer(np.sqrt(times), [-1.3, 0.9]))
    payoffs = {}
    for maturity in np.unique(MATURITY):
        index = round(maturity * steps)
        k = LOG_MONEYNESS[maturity == MATURITY][:, None]
        payoffs[index] = np.maximum(np.sign(k) * (np.exp(lattice.nodes[index]) - np.exp(k)), 0)
    penalty = QuadraticPenalty(1e-4 * BASIS_POINT)
    targets = unit_price(LOG_MONEYNESS, STD)
    moves = martingale_moves(lattice, KERNELS, MARTINGALE_PENALTY)
    durations = [step.duration for step in lattice.steps]
    requirement = Requirement(targets, targets, penalty)
    return lattice, Problem(
        KERNELS, lattice.nodes, moves, durations, payoffs, requirement, precision * BASIS_POINT
    )


def sinkhorn(problem, **options):
    return Sinkhorn(problem, Forward(exponential=True, weight=MARTINGALE_PENALTY), **options)


def plain_sweeps(problem):
    return sinkhorn(problem, memory=0)


def newton(problem):
    return Newton()


def run(build, levels, max_iter, restart=None, method=sinkhorn):
    """The iterations of each level, and the last level's solution."""
    vol = flat
    start = None
    counts = []
    for steps in levels:
        lattice, posed = problem(build, steps, vol, FINE if steps == levels[-1] else COARSE)
        solution = solve(posed, method(posed), start=start, max_iter=max_iter)
        counts.append(solution.n_iter)
        if restart == "potentials":
            start = solution.multipliers
        elif restart == "reference":
            vol = reference_from(lattice, solution.transitions, solution.marginals)
    return counts, solution


def savings(build, steps, max_sweeps):
    levels = [steps // share for share in (8, 4, 2, 1) if steps % (5 * share) == 0]
    cases = {
        "plain sweeps": {"levels": [steps], "method": plain_sweeps},
        "Anderson": {"levels": [steps]},
        "Anderson, restart by potentials": {"levels": levels, "restart": "potentials"},
        "Anderson, restart by reference": {"levels": levels, "restart": "reference"},
        "Newton": {"levels": [steps], "method": newton},
    }
    print(f"Levels of {levels} steps, the last solved to {FINE} bp\n")
    print("| Method | Iterations by level | Converged | Largest miss (bp) | Seconds |\n|---|---|---|---|---|")
    for name, options in cases.items():
        begin = time.perf_counter()
        counts, solution = run(build, max_iter=max_sweeps, **options)
        seconds = time.perf_counter() - begin
        miss = np.max(np.abs(solution.prices - unit_price(LOG_MONEYNESS, STD)) / BASIS_POINT)
        print(f"| {name} | {counts} | {solution.converged} | {miss:.2f} | {seconds:.2f} |", flush=True)


def growth(sizes=(40, 80, 160, 320, 640)):
    """On the paper's grid. The price blocks and Python's overhead grow more slowly than the bands."""
    print("\n| Steps | Entries in the bands | ms a sweep | µs / steps^1.5 |\n|---|---|---|---|")
    entries = []
    seconds = []
    for steps in sizes:
        lattice, posed = problem(uniform_lattice, steps)
        clock = []
        solve(
            posed,
            plain_sweeps(posed),
            max_iter=6,
            callback=lambda *_, at=clock: at.append(time.perf_counter()),
        )
        entries.append(lattice.size)
        seconds.append(np.median(np.diff(clock)))
        print(
            f"| {steps} | {entries[-1]:,} | {1e3 * seconds[-1]:.1f} | {1e6 * seconds[-1] / steps**1.5:.1f} |"
        )
    powers = [np.polyfit(np.log(sizes[-3:]), np.log(values[-3:]), 1)[0] for values in (entries, seconds)]
    print("\nOver the last three, entries grow as steps^{:.2f} and time as steps^{:.2f}".format(*powers))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=80, help="of the finest level, a multiple of 5")
    parser.add_argument("--max-sweeps", type=int, default=2000)
    parser.add_argument("--grid", choices=["adaptive", "uniform"], default="adaptive")
    arguments = parser.parse_args()
    if arguments.steps < 5 or arguments.steps % 5:
        parser.error("--steps must be a multiple of 5, so that every expiry is on the grid")
    builder = adaptive_lattice if arguments.grid == "adaptive" else uniform_lattice
    with serial_blas():
        run(builder, [5], method=newton, max_iter=1)  # Loads the compiled loops.
        savings(builder, arguments.steps, arguments.max_sweeps)
        growth()
