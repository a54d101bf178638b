"""The local vol between two expiries, moved in time as the factor moves it.

A slice is all but constant in time, while the factor's E[v | x] is not. So their ratio, the leverage, drifts
within each slice and jumps back at its end, and a forward start feels that saw's tooth. Here a long slice is
cut into parts, and the drift is taken out as far as that makes the local vol's own jumps smaller: in full on
the factor's own smiles, and not at all on a flat vol. The prices at the expiries stay.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.dupire import Grid
from mmotvol.localvol.follow import MovedSmile, follow
from mmotvol.localvol.smiles import Smiles, smiles_of
from mmotvol.localvol.surface import Slice, Surface
from mmotvol.stochvol.fit import fit_mean_ratios
from mmotvol.stochvol.leverage import MixedFactor

PART_GROWTH = 0.18
"""A part is at most about this share of the time so far. Between yearly expiries that is a quarter."""
MOST_PARTS = 8
"""Of one slice. Each is a smile to follow in every shift."""
MOST_CHANGE = 0.5
"""Of a log vol. The leverage drifts further only where E[w | x] is near its floor, and is noise."""
LEAST_EVIDENCE = 0.2
FULL_EVIDENCE = 0.7
"""The drift is taken out in proportion as the jumps' regression on it lies between these."""


class _Drift(NamedTuple):
    """One slice's ``parts``, and the ``changes`` of their coefficients that would hold the leverage still."""

    parts: list[Slice]
    changes: list[Floats]


def with_factors_drift(surface: Surface, factor: MixedFactor, grid: Grid) -> tuple[Surface, Smiles] | None:
    """The surface, with the smiles that it has at the old expiries; None if it is best left as it is."""
    quoted = surface.with_slices(surface.slices, len(surface.slices))
    counts = np.ceil(np.diff(np.log(quoted.expiries)) / PART_GROWTH).clip(1, MOST_PARTS).astype(int)
    if not factor.mixing or not (counts > 1).any():
        return None
    before = smiles_of(quoted, grid)
    leverage = _LogLeverage(quoted, factor, before)
    drifts = [leverage.drift(index, count) for index, count in enumerate([1, *counts.tolist()])]
    share = min(factor.mixing, 1.0) * leverage.evidence()
    if not share:
        return None
    parts = [
        dataclasses.replace(part, coefficients=part.coefficients + share * change)
        for drift in drifts
        for part, change in zip(*drift, strict=True)
    ]
    lasts = np.cumsum([len(drift.parts) for drift in drifts]) - 1
    guess = Surface(tuple(parts), surface.exponent)
    followed, smiles = follow(guess, _wanted_smiles(guess, lasts, before), grid)
    at_expiries = Smiles(grid, [smiles.prices[last] for last in lasts])
    return dataclasses.replace(followed, later=surface.later), at_expiries


class _LogLeverage:
    """That of a ``surface`` whose ``smiles`` are known."""

    def __init__(self, surface: Surface, factor: MixedFactor, smiles: Smiles) -> None:
        self.surface = surface
        self.smiles = smiles
        self.process = factor.process
        self.mean_ratios, self.laws = fit_mean_ratios(surface, self.process, horizon=surface.expiries[-1])

    def excess(self, index: int, t: float, x: Floats) -> Floats:
        """At a time within a slice, over its value halfway through."""
        middle = self.surface.expiries[index - 1 : index + 1].mean()
        now, halfway = (self._at(index, time, x) for time in (t, middle))
        return np.clip(now - halfway, -MOST_CHANGE, MOST_CHANGE)

    def drift(self, index: int, count: int) -> _Drift:
        vol_slice = self.surface.slices[index]
        if count == 1:
            return _Drift([vol_slice], [np.zeros(len(vol_slice.coefficients))])
        edges = np.geomspace(self.surface.expiries[index - 1], vol_slice.expiry, count + 1).tolist()
        at_expiry = Smiles(self.smiles.grid, [self.smiles.prices[index]])
        drift = _Drift([], [])
        for begin, end in itertools.pairwise(edges):
            scale = vol_slice.scale / self.surface.stretch(end, index)
            part = dataclasses.replace(vol_slice, expiry=end, scale=float(scale))
            x = vol_slice.knots / self.surface.stretch((begin + end) / 2, index)
            trust = MovedSmile(x, at_expiry.stds([x])[0], at_expiry.are_resolved([x])[0]).trust
            drift.parts.append(part)
            drift.changes.append(-trust * self.excess(index, (begin + end) / 2, x))
        return drift

    def evidence(self) -> float:
        """From 0 to 1: how far the jumps of the log vol at the expiries are those that the drift explains."""
        surface = self.surface
        x = self.mean_ratios.x
        cross = square = 0.0
        for index, (expiry, law) in enumerate(zip(surface.expiries[:-1].tolist(), self.laws, strict=False)):
            jumps = self._log_vols(index + 1, expiry, x) - self._log_vols(index, expiry, x)
            explained = self.excess(index + 1, expiry, x)
            if index:
                explained -= self.excess(index, expiry, x)
            cross += float(law @ (jumps * explained))
            square += float(law @ explained**2)
        slope = cross / max(square, math.ulp(1.0))
        return float(np.clip((slope - LEAST_EVIDENCE) / (FULL_EVIDENCE - LEAST_EVIDENCE), 0.0, 1.0))

    def _log_vols(self, index: int, t: float, x: Floats) -> Floats:
        return np.log(self.surface.slices[index].vols(x, self.surface.stretch(t, index)))

    def _at(self, index: int, t: float, x: Floats) -> Floats:
        variances = self.process.mean_variance(t) * self.mean_ratios.at(t, x)
        return self._log_vols(index, t, x) - np.log(variances) / 2


def _wanted_smiles(guess: Surface, lasts: Ints, before: Smiles) -> list[MovedSmile]:
    """The guess's own, scaled by its misses at the old expiries on either side.

    ``lasts`` are the indices of the parts that end at those expiries.
    """
    own = smiles_of(guess, before.grid)
    strikes = [part.knots_and_middles for part in guess.slices]
    wanted = []
    for index, (k, stds, is_known) in enumerate(
        zip(strikes, own.stds(strikes), own.are_resolved(strikes), strict=True)
    ):
        following = int(lasts.searchsorted(index))
        ends = [max(following - 1, 0), following]
        old = Smiles(before.grid, [before.prices[end] for end in ends]).stds([k, k])
        new = Smiles(before.grid, [own.prices[lasts[end]] for end in ends]).stds([k, k])
        later_share = np.interp(guess.expiries[index], guess.expiries[lasts[ends]], [0.0, 1.0])
        ratios = np.divide(old, new) ** np.array([[1 - later_share], [later_share]])
        wanted.append(MovedSmile(k, stds * ratios.prod(0), is_known))
    return wanted
