"""The local vol where no quote fixes it, shaped by the factor: between the expiries, and beyond the strikes.

A slice is all but constant in time and levels off in its wings, while the factor's E[v | x] does neither. So
their ratio, the leverage, drifts within each slice and sags in its wings, and a forward start feels both.
Here a long slice is cut into parts, and the leverage is held level. That is done as far as its drift explains
the local vol's own jumps: in full on the factor's own smiles, and not at all on a flat vol.
"""

import dataclasses
import math
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.dupire import Grid
from mmotvol.localvol.fit import surface_grid
from mmotvol.localvol.follow import MovedSmile, follow
from mmotvol.localvol.smiles import Smiles, smiles_of
from mmotvol.localvol.surface import Surface
from mmotvol.stochastic.diffusion.leverage import MeanRatios, MixedFactor
from mmotvol.stochastic.factor.process import Process

PART_GROWTH = 0.18
"""A part is at most about this share of the time so far, so an expiry and its double have four between."""
MOST_PARTS = 8
"""Of one slice. Each is a smile to follow in every shift."""
INNER_SHARE = 0.7
"""Of the way to the outermost strikes. Further out, a slice already bends to make up for its level wings."""
MOST_CHANGE = 0.5
"""Of a log vol. The leverage strays further only where E[w | x] is near its floor, and is noise."""
LEAST_EVIDENCE = 0.2
"""With a lower slope of the vol's jumps on the leverage's drift, no change is made."""
FULL_EVIDENCE = 0.7
"""From this slope on it is made in full, and between the two in proportion."""


def shaped_by_factor(
    surface: Surface, factor: MixedFactor, strikes: list[Floats], mean_ratios: MeanRatios, laws: list[Floats]
) -> tuple[Surface, Floats] | None:
    """The surface, and its unit prices at each expiry's log ``strikes``, which stay all but as they were.

    None if the surface is best left as it is. ``fit_mean_ratios`` gives its last two arguments.
    """
    if not factor.mixing or len(surface.slices) == 1:
        return None
    counts = np.ceil(np.diff(np.log(surface.expiries)) / PART_GROWTH).clip(1, MOST_PARTS).astype(int)
    quoted = surface.with_slices(surface.slices, len(surface.slices))
    grid = surface_grid(np.concatenate(strikes), quoted)
    parts = _Parts(
        _cut(surface, counts), np.cumsum(np.r_[0, counts]), strikes, factor.process, mean_ratios, grid
    )
    share = min(factor.mixing, 1.0) * parts.evidence(laws)
    if not share:
        return None
    guess = parts.levelled(share)
    followed, smiles = follow(guess, parts.wanted_smiles(guess), grid)
    prices = np.concatenate(smiles.at(parts.lasts).unit_prices(strikes))
    return dataclasses.replace(followed, later=surface.later), prices


def _cut(surface: Surface, counts: Ints) -> Surface:
    """The same vol up to the last expiry, with each slice after the first in so many parts."""
    parts = [surface.slices[0]]
    for index, count in enumerate(counts.tolist(), 1):
        whole = surface.slices[index]
        for end in np.geomspace(parts[-1].expiry, whole.expiry, count + 1)[1:].tolist():
            scale = float(whole.scale / surface.stretch(end, index))
            parts.append(dataclasses.replace(whole, expiry=end, scale=scale))
    return Surface(tuple(parts), surface.exponent)


def _read(smiles: Smiles, log_moneyness: list[Floats]) -> list[MovedSmile]:
    return list(
        map(MovedSmile, log_moneyness, smiles.stds(log_moneyness), smiles.are_resolved(log_moneyness))
    )


class _Parts:
    """A ``surface`` in parts, with its leverage. Those whose indices are ``lasts`` end at a quoted expiry.

    ``quoted`` gives each part's next quoted expiry, and ``spans`` the range of each such expiry's strikes.
    """

    def __init__(
        self,
        surface: Surface,
        lasts: Ints,
        strikes: list[Floats],
        process: Process,
        mean_ratios: MeanRatios,
        grid: Grid,
    ) -> None:
        self.surface = surface
        self.lasts = lasts
        self.quoted = lasts.searchsorted(np.arange(len(surface.slices)))
        self.spans = np.array([[k.min(initial=0.0), k.max(initial=0.0)] for k in strikes])
        self.middles = surface.expiries - np.diff(surface.expiries, prepend=0.0) / 2
        self.process = process
        self.grid = grid
        self.mean_ratios = mean_ratios

    @cached_property
    def smiles(self) -> Smiles:
        return smiles_of(self.surface, self.grid)

    def evidence(self, laws: list[Floats]) -> float:
        """From 0 to 1: how far the log vol's jumps at the quoted expiries are those that the drift makes."""
        x = self.mean_ratios.x
        cross = square = 0.0
        for last, law in zip(self.lasts[:-1].tolist(), laws, strict=False):
            t = self.surface.expiries[last]
            jumps = self._log_vols(last + 1, t, x) - self._log_vols(last, t, x)
            explained = self._excess(last + 1, t, x, x)
            if last:  # The first slice stays whole.
                explained -= self._excess(last, t, x, x)
            cross += float(law @ (jumps * explained))
            square += float(law @ explained**2)
        slope = cross / max(square, math.ulp(1.0))
        return float(np.clip((slope - LEAST_EVIDENCE) / (FULL_EVIDENCE - LEAST_EVIDENCE), 0.0, 1.0))

    def levelled(self, share: float) -> Surface:
        """The surface with its leverage so much nearer to level, as far out as its smiles are trusted."""
        surface = self.surface
        knots = [part.knots / surface.stretch(self.middles[i], i) for i, part in enumerate(surface.slices)]
        smiles = _read(self.smiles, knots)
        parts = []
        for index, (part, x, smile) in enumerate(zip(surface.slices, knots, smiles, strict=True)):
            inner = x.clip(*INNER_SHARE * self.spans[self.quoted[index]])
            change = share * smile.trust * self._excess(index, self.middles[index], x, inner)
            parts.append(dataclasses.replace(part, coefficients=part.coefficients - change))
        return Surface(tuple(parts), surface.exponent)

    def wanted_smiles(self, guess: Surface) -> list[MovedSmile]:
        """Among the quoted strikes: the guess's own, scaled by its misses at the expiries on either side."""
        own = smiles_of(guess, self.grid)
        places = [part.knots_and_middles for part in guess.slices]
        wanted = []
        for index, smile in enumerate(_read(own, places)):
            k = smile.log_moneyness
            sides = [max(self.quoted[index] - 1, 0), self.quoted[index]]
            ends = self.lasts[sides]
            held = [k.clip(*self.spans[side]) for side in sides]
            earlier, later = np.divide(self.smiles.at(ends).stds(held), own.at(ends).stds(held))
            progress = np.interp(guess.expiries[index], guess.expiries[ends], [0.0, 1.0])
            stds = smile.stds * earlier ** (1 - progress) * later**progress
            is_quoted = np.abs(k - held[1]) <= np.gradient(k)
            wanted.append(MovedSmile(k, stds, smile.is_known & is_quoted))
        return wanted

    def _excess(self, index: int, t: float, x: Floats, level_at: Floats) -> Floats:
        """A part's log leverage, less its mean at ``level_at`` over the parts of its own slice."""
        siblings = np.flatnonzero(self.quoted == self.quoted[index]).tolist()
        level = np.mean([self._log_leverage(part, self.middles[part], level_at) for part in siblings], axis=0)
        return np.clip(self._log_leverage(index, t, x) - level, -MOST_CHANGE, MOST_CHANGE)

    def _log_vols(self, index: int, t: float, x: Floats) -> Floats:
        return np.log(self.surface.slices[index].vols(x, self.surface.stretch(t, index)))

    def _log_leverage(self, index: int, t: float, x: Floats) -> Floats:
        variances = self.process.mean_variance(t) * self.mean_ratios.at(t, x)
        return self._log_vols(index, t, x) - np.log(variances) / 2
