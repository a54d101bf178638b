"""The chain past the last expiry, which follows the local vol there with no solve."""

import dataclasses
import math
from typing import Any

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.localvol.surface import Surface
from mmotvol.model.chain import Chain, continued
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.reference import Reference
from mmotvol.model.time_grid import STEP_VARIANCE, at_the_money_variances
from mmotvol.transport.lattice.base import martingale_tilt

LATER_SMOOTHING = 0.005
"""N's largest share of the variance. The vol is read at M alone, and no solve makes up for what N blurs."""
LEAST_NARROWING = 1.5
"""An N with up to so many times that share is not worth a step that narrows it."""
NODES_A_STD = 1.25
"""On such nodes, the sum over a Gaussian is its integral to 1e-13."""
REACH_STDS = 7.5
"""Of that step's rows, which then leave out 1e-13 of their mass."""
NARROWING_TIME = 2 * SAME_TIME
"""That step's length: as good as none, but enough to tell its ends apart."""
FEWEST_STEPS_SO_FAR = 30
"""A later step at time t is at most t over this, so that it follows the widening smile."""
MOST_STEPS_SO_FAR = 100
"""It is at least t over this, which keeps a far horizon affordable."""
_NO_CONSTRAINTS = PriceConstraints(*np.empty((len(dataclasses.fields(PriceConstraints)), 0)))


def run_on(chain: Chain, horizon: float, surface: Surface, fitted: Any, smoothing: float) -> Chain:
    """The chain with the reference's own steps, up to the first that reaches the ``horizon``.

    It began as the ``fitted`` one, in which N has the share ``smoothing`` of the variance.
    """
    if surface.later:
        if chain.times[-1] == fitted.times[-1]:
            chain = _narrowed(chain, smoothing)
        smoothing = min(smoothing, LATER_SMOOTHING)
        times = _later_times(chain.times[-1], horizon, surface)
        rates = smoothing * at_the_money_variances(times, surface.vol) / np.diff(times)
    else:  # Up to format version 4, N goes on as in the last fitted step.
        times = _later_times(chain.times[-1], horizon, surface)
        last_rate = np.diff(fitted.smoothing_variance[-2:]) / np.diff(fitted.times[-2:])
        rates = np.repeat(last_rate, len(times) - 1)
    before = chain.smoothing_variance[-1]
    reference = Reference(
        times, surface.vol, smoothing, _NO_CONSTRAINTS, rates=rates, smoothing_before=before
    )
    lattice = reference.lattice(origin=chain.nodes[-1], is_raw=True)
    return continued(chain, lattice, reference.smoothing_variance, map(martingale_tilt, lattice.steps))


def _narrowed(chain: Chain, smoothing: float) -> Chain:
    """The chain with a step that leaves the level's law as it is, and hands most of N's variance to M."""
    if smoothing <= LEAST_NARROWING * LATER_SMOOTHING:
        return chain
    whole = chain.smoothing_variance[-1]
    kept = whole * LATER_SMOOTHING / smoothing
    handed = whole - kept
    spacing = math.sqrt(kept * handed / whole) / NODES_A_STD
    reach = math.ceil(REACH_STDS * math.sqrt(handed) / spacing)
    centres = chain.nodes[-1] - handed / 2
    places = np.rint(centres / spacing).astype(int)[:, None] + np.arange(-reach, reach + 1)
    band = np.exp(-((spacing * places - centres[:, None]) ** 2) / (2 * handed))
    band /= band.sum(1, keepdims=True)
    reached, columns = np.unique(places.ravel(), return_inverse=True)
    masses = chain.marginals[-1][:, None] * band
    return Chain(
        times=np.append(chain.times, chain.times[-1] + NARROWING_TIME),
        nodes=(*chain.nodes, spacing * reached),
        marginals=(*chain.marginals, np.bincount(columns, masses.ravel()).astype(float)),
        starts=(*chain.starts, reached.searchsorted(places[:, 0])),
        bands=(*chain.bands, band),
        smoothing_variance=np.append(chain.smoothing_variance, kept),
    )


def _later_times(begin: float, horizon: float, surface: Surface) -> Floats:
    """Times from ``begin`` to the first that reaches the ``horizon``.

    They pass through the later slices' expiries, where a shifted vol jumps.
    """
    times = [begin]
    while (t := times[-1]) < horizon:
        money_vol = surface.vol(t + SAME_TIME, np.zeros(1))[0]
        step = np.clip(STEP_VARIANCE / money_vol**2, t / MOST_STEPS_SO_FAR, t / FEWEST_STEPS_SO_FAR)
        coming = surface.all_expiries[surface.all_expiries > t + SAME_TIME]
        if len(coming):
            step = (coming[0] - t) / math.ceil((coming[0] - t) / step)
        times.append(t + step)
    return np.array(times)
