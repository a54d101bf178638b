"""The first reference of a day, whose variance, vol of vol and range all come from the quotes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.calibration.result import Fit
from mmotvol.vix.calibration.lattice import make_states
from mmotvol.vix.calibration.quotes import Smile, total_variances
from mmotvol.vix.calibration.reference import Reference, Scales, reverting_std
from mmotvol.vix.chain import WINDOW, VixChain

SMOOTHING = 0.015
"""N's share of the variance. With less, the nodes show in the density; more would lift VIX's floor."""
LEAST_VOL_SHARE = 0.1
"""Of the mean vol, in any step. Between two close expiries, the quotes may leave no variance at all."""
VOL_OF_VOL_RANGE = (0.1, 3.0)
"""A judgement, wide about a real day's of near 1.3. It keeps a stray quote from shaping the lattice."""
TRADING_DAY = 1 / 252
X_STDS = np.array([-12.0, 3.5])
"""The nodes' ends, in standard deviations of the last law. Further ones only slow the rows' solves."""
STRIKE_MARGIN = 1.3
"""They also lie this factor beyond every strike with a bid, since a tilt cannot reach past its reference."""
WIDEST_X = (-12.0, 4.0)
"""Past these, a level is as good as 0, or has no mass."""
NARROWEST_Z = (-1.1, 1.5)
"""The layers span at least this, for VIX smiles with few strikes."""
Z_PER_LOG_VIX = 1.3
"""VIX moves less than the vol, which reverts within its window."""
Z_MARGINS = np.array([-0.3, 0.0])
"""Beyond VIX's strikes. Above them, the shear adds a margin of its own."""
MOST_ROWS = 1_500_000
"""Over all steps. They take about 2.5 kB each while a fit runs."""


def scaled_reference(
    index: Fit, smiles: Sequence[Smile], times: Floats, dates: Floats, resolution: float
) -> VixChain:
    """Its variance up to each of the ``dates``, which are among its ``times``, is that of the index's fit."""
    clock = index.model.clock
    at_dates = total_variances(index.model, clock.calendar_time(dates))
    totals = np.interp(times, np.append(0, dates), np.append(0, at_dates))
    last_window_end = clock.variance_time(smiles[-1].maturity + WINDOW)
    vol = math.sqrt(np.interp(last_window_end, times, totals) / last_window_end)
    variances = np.maximum(np.diff(totals), (LEAST_VOL_SHARE * vol) ** 2 * np.diff(times))

    z_range = _hull(Z_PER_LOG_VIX * _bid_strikes(*(smile.fit for smile in smiles)) + Z_MARGINS, NARROWEST_Z)
    x_range = _hull(X_STDS * math.sqrt(totals[-1]), STRIKE_MARGIN * _bid_strikes(index)).clip(*WIDEST_X)
    first_std = math.sqrt(variances[times[1:] <= dates[0]].sum())
    states = make_states(z_range, x_range, vol * math.sqrt(TRADING_DAY), first_std, resolution)
    if len(variances) * len(states.x) > MOST_ROWS:
        raise ValueError(
            f"The chain would have {len(variances):,} steps of {len(states.x):,} states, past the limit of "
            f"{MOST_ROWS:,} in all. Give fewer expiries, or a lower resolution."
        )
    smoothing_variance = SMOOTHING * np.append(0, np.cumsum(variances))
    reference = Reference(states, Scales(vol, _vol_of_vol(smiles)))
    return reference.chain(times, (1 - SMOOTHING) * variances, smoothing_variance)


def _vol_of_vol(smiles: Sequence[Smile]) -> float:
    """What z would need to give the VIX smiles at the money."""
    vols = [fit.model.implied_stds(np.array([t]), np.zeros(1)) / reverting_std(t) for t, _, fit in smiles]
    return float(np.clip(np.median(vols), *VOL_OF_VOL_RANGE))


def _bid_strikes(*fits: Fit) -> Floats:
    """The range of the log strikes that have a bid, with the money in it."""
    all_targets = [fit.market.targets for fit in fits]
    strikes = np.concatenate([targets.log_moneyness[targets.lower > 0] for targets in all_targets])
    return np.array([strikes.min(initial=0.0), strikes.max(initial=0.0)])


def _hull(first: Any, second: Any) -> Floats:
    """The least range that holds both."""
    return np.array([min(first[0], second[0]), max(first[1], second[1])])
