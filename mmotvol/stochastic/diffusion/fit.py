"""Find E[w | x] by moving the joint law forwards, with the leverage that this same law implies."""

import itertools
import math

import numpy as np
from scipy.linalg import lapack

from mmotvol._base.times import MAX_HORIZON, grid_index
from mmotvol._base.typing import Floats
from mmotvol.localvol.reach import money_std, reach, sinh_nodes
from mmotvol.localvol.surface import Surface
from mmotvol.stochastic.diffusion.adi import Stepper
from mmotvol.stochastic.diffusion.layers import Layers, fineness
from mmotvol.stochastic.diffusion.leverage import MeanRatios
from mmotvol.stochastic.factor.process import Process

NODE_SPACING = 0.025
"""Outside the core, nodes lie this share of their distance from the money apart."""
CORE_STDS = 0.7
"""Nodes are even within so many of the first expiry's standard deviations."""
TAIL_STDS = 7.0
"""They reach so many of the horizon's, where next to no path gets."""
LAYERS = 40
"""With these and the other sizes, an index's quotes are repriced to about 0.5 bp of vol on average."""
FIRST_STEPS = 40
"""Steps to the first expiry, even in the root of time."""
GROWTH = 0.04
"""A later step is at most this share of the time so far."""

BLUR = 0.003
"""The law is smoothed by this share of the variance so far before E[w | x] is read. The scheme barely damps
ripples that are short in both dimensions, and a leverage that followed them would feed them."""
TAIL_MASS = 1e-5
"""E[w | x] is held flat where less of the spot's law lies beyond, since the scheme's errors would rule it."""
LOWEST_MEAN_RATIO = 0.01
"""Caps the leverage at ten times the usual. A factor that needs more cannot meet the quotes."""
LEAST_MASS = 1e-100
"""Keeps the quotients finite at nodes that no path has reached."""


def fit_mean_ratios(
    surface: Surface, process: Process, *, x: Floats | None = None, horizon: float = MAX_HORIZON
) -> tuple[MeanRatios, list[Floats]]:
    """The table, and the spot's law on its x at each expiry. A near ``horizon`` spares the later steps.

    Each step is tried with the last one's E[w | x], and then taken with that of the trial. Tables on the same
    ``x`` share their errors, and can be differenced.
    """
    x = _nodes(surface, horizon) if x is None else x
    levels = np.exp(x)
    times = _times(surface.all_expiries, horizon, fineness(process))
    middles = (times[1:] + times[:-1]) / 2
    layers = Layers(process, LAYERS)
    stepper = Stepper(len(x), layers.count)
    law = np.outer(x == 0, layers.first_law)
    rows: list[Floats] = [np.ones(len(x))]
    marginals = [law.sum(1)]
    for k, local_vols in enumerate(surface.vols_by_time(middles, x)):
        step = layers.step(times[k], times[k + 1])
        trial = stepper.push(step.with_spot(levels, local_vols / np.sqrt(rows[-1])), law.copy())
        blur_rates = step.with_spot(levels, local_vols).spot_rates * BLUR * middles[k] / step.duration
        rows.append(_mean_ratios(x, trial, step.ratios, blur_rates))
        stepper.push(step.with_spot(levels, local_vols / np.sqrt(rows[-1])), law)
        marginals.append(law.sum(1))
    at_expiries = [marginals[k] for k in grid_index(times, surface.expiries[surface.expiries <= times[-1]])]
    return MeanRatios(middles, x, np.array(rows[1:])), at_expiries


def _nodes(surface: Surface, horizon: float) -> Floats:
    core = CORE_STDS * money_std(surface, surface.all_expiries[0])
    return sinh_nodes(core, *reach(surface, horizon, TAIL_STDS), spacing=NODE_SPACING)


def _times(expiries: Floats, horizon: float, multiple: float) -> Floats:
    """Through the expiries, and on to the horizon, in a ``multiple`` of the usual steps.

    Those up to a time do not depend on what comes later.
    """
    first_steps = math.ceil(multiple * FIRST_STEPS)
    growth = GROWTH / multiple
    parts = [expiries[0] * np.linspace(0.0, 1.0, first_steps + 1) ** 2]
    for begin, end in itertools.pairwise(expiries):
        count = math.ceil(math.log(end / begin) / growth)
        parts.append(np.geomspace(begin, end, count + 1)[1:])
    n_later = math.ceil(math.log(max(horizon / expiries[-1], 1.0)) / growth)
    parts.append(expiries[-1] * np.exp(growth * np.arange(1, n_later + 1)))
    times = np.concatenate(parts)
    return times[: max(grid_index(times, horizon), first_steps) + 2]


def _mean_ratios(x: Floats, law: Floats, ratios: Floats, blur_rates: Floats) -> Floats:
    """The law may have small negative entries. They stay, since its moments are right only with them."""

    def blurred(weights: Floats) -> Floats:
        *_, solution, _ = lapack.dgtsv(-blur_rates[2, :-1], 1 - blur_rates[1], -blur_rates[0, 1:], weights)
        return np.maximum(solution, LEAST_MASS)

    marginal = law.sum(1)
    mass = blurred(marginal)
    weighted = blurred(law @ ratios)
    means = np.clip(weighted / mass, LOWEST_MEAN_RATIO, ratios[-1])
    # A second round puts back most of what the blur took from a smooth curve.
    means = np.clip(means * (weighted / blurred(means * marginal)), LOWEST_MEAN_RATIO, ratios[-1])
    lowest = np.interp(math.log(TAIL_MASS), np.log(np.cumsum(mass)), x)
    highest = np.interp(math.log(TAIL_MASS), np.log(np.cumsum(mass[::-1])), x[::-1])
    return np.interp(x.clip(lowest, highest), x, means)
