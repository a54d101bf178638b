"""The few numbers that size the local vol to a market."""

import math
from dataclasses import dataclass

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats
from mmotvol.market.quotes.targets import Targets


@dataclass(frozen=True)
class Layout:
    """For each of the ``expiries``: its standard deviation at the money, and ``bounds`` on a sane log vol.

    ``exponent`` is that of ``Surface``.
    """

    expiries: Floats
    stds: Floats
    bounds: Floats
    exponent: float


def market_layout(targets: Targets, exponent: float | None = None) -> Layout:
    """The layout for a set of targets, with an ``exponent`` of its own unless one is given."""
    expiries = np.unique(targets.maturity)
    smiles = [_two_sided(targets, rows) for rows in by_expiry(targets.maturity)]
    stds, lowest, highest = np.array([(np.interp(0.0, k, std), std.min(), std.max()) for k, std in smiles]).T
    forward_vols = np.sqrt(np.maximum(np.diff(stds**2, prepend=0.0), 0.0) / np.diff(expiries, prepend=0.0))
    so_far = np.maximum.accumulate(stds) / np.sqrt(expiries)
    least = np.minimum(lowest / np.sqrt(expiries), forward_vols) / 5
    floor = np.where(forward_vols > 0, np.maximum(least, 0.03 * so_far), 0.1 * so_far)
    ceiling = 4 * np.maximum(highest / np.sqrt(expiries), forward_vols)
    exponent = _widening_exponent(targets) if exponent is None else exponent
    return Layout(expiries, stds, np.log(np.array([floor, ceiling]).T), exponent)


def _two_sided(targets: Targets, rows: slice) -> tuple[Floats, Floats]:
    bid = targets.lower[rows] > 0
    keep = bid if bid.any() else ~bid
    return targets.log_moneyness[rows][keep], targets.std[rows][keep]


def _widening_exponent(targets: Targets) -> float:
    """The power of time by which the short smiles widen: near 0.4 for an index, 0 for a fixed local vol."""
    groups = [rows for rows in by_expiry(targets.maturity) if np.count_nonzero(targets.lower[rows]) >= 3]
    expiries = targets.maturity[[rows.start for rows in groups]]
    exponents = np.arange(6) / 10
    misfit = np.zeros(len(exponents))
    for early, late in enumerate(np.searchsorted(expiries, 1.8 * expiries[:3])):
        if late == len(groups):
            break
        k, std = _two_sided(targets, groups[early])
        far_k, far_std = _two_sided(targets, groups[late])
        money = np.interp(0.0, k, std)
        ratio = expiries[late] / expiries[early]
        probes = np.clip(money * np.linspace(-1.5, 1.5, 7), k[0], k[-1])
        probes = np.clip(probes, *(far_k[[0, -1]] / math.sqrt(ratio)))
        later = np.interp(probes * ratio ** exponents[:, None], far_k, far_std) / np.interp(0, far_k, far_std)
        misfit += ((later - np.interp(probes, k, std) / money) ** 2).sum(1) / (1 + early)
    return float(exponents[np.argmin(misfit + 1e-8 * exponents)])
