"""From a shift to the smiles that it asks for at every expiry, and to the local vol that has them."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from mmotvol._base.times import SAME_TIME, by_expiry, grid_index
from mmotvol._base.typing import Floats, Ints
from mmotvol._native.threads import unlocked_property
from mmotvol.calibration.result import FitResult
from mmotvol.localvol.dupire import Grid
from mmotvol.localvol.fit import grid_for, surface_grid
from mmotvol.localvol.follow import MovedSmile, follow
from mmotvol.localvol.smiles import Smiles, smiles_of
from mmotvol.localvol.surface import Surface
from mmotvol.market.clock import rolled
from mmotvol.market.curves import Curves, risky_share
from mmotvol.market.units import forward_moneyness, level_moneyness, to_black_stds, to_level_stds
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.pricing.risk.shifts.carry import shifted_curves
from mmotvol.pricing.risk.shifts.shift import LOCAL_VOL, STICKY_STRIKE, Dynamics, Shift

SIZE_FACTOR = 1.5
"""Knots and grid are kept while a smile's width changes by less, so that a small shift is a smooth one."""
LEAST_VOL_SHARE = 0.1
"""A shift of the vol leaves this share of each. One that would leave less at the money is refused."""
FOLLOWED_MISS = 0.02
"""The local vol follows a shift if it misses no judged implied vol by this share."""
FOLLOWED_TRUST = 0.8
"""Vols with this ``MovedSmile.trust`` are judged: those within about 2.5 standard deviations."""


class Shifter:
    """One fit's local vol with its ``smiles``, and the ``dynamics`` by which those follow the forward.

    It serves shifts up to a ``horizon``, past which it leaves the later slices out.
    """

    def __init__(self, fit: FitResult, dynamics: Dynamics, horizon: float = math.inf) -> None:
        self.model = fit.model
        self.dynamics = dynamics
        self.quoted_k = fit.market.targets.log_moneyness
        surface = self.model.surface
        n_quoted = len(surface.slices)
        count = max(int(grid_index(self.model.all_expiries, horizon)) + 1, n_quoted)
        needed = surface.with_slices(surface.all_slices[:count], n_quoted)
        self.smiles = smiles_of(needed, surface_grid(self.quoted_k, needed))

    def needed_expiries(self, shift: Shift, horizon: float = math.inf) -> Ints:
        """The indices of those after the wait, up to the first that reaches ``horizon``."""
        expiries = self.model.all_expiries[: len(self.smiles.prices)]
        left = np.flatnonzero(expiries > shift.elapsed + SAME_TIME)
        return left[: grid_index(expiries[left], horizon) + 1]

    def grid(self, money_stds: Floats) -> Grid:
        """The old smiles' grid, whose errors then cancel, unless the new ones are too narrow or too wide."""
        old_stds = self.smiles.money_stds
        is_too_narrow = money_stds.min() < old_stds.min() / SIZE_FACTOR
        is_too_wide = money_stds.max() > old_stds.max() * SIZE_FACTOR
        return grid_for(self.quoted_k, money_stds) if is_too_narrow or is_too_wide else self.smiles.grid


class ShiftedSmiles:
    """The smiles after one shift, at the expiries with the indices ``kept``, and their local vol.

    ``before`` is the model as it was. ``expiries`` are the kept ones' calendar times from the new date, and
    ``forward_moves`` the logs of their forwards over the old ones. Points of several smiles lie end to end,
    and ``which`` gives each one's place among the kept expiries.
    """

    def __init__(self, shifter: Shifter, shift: Shift, kept: Ints) -> None:
        self.shifter = shifter
        self.shift = shift
        self.kept = kept
        self.before = shifter.model
        self.n_quoted = int(kept.searchsorted(len(self.before.expiries)))
        self.old_smiles = shifter.smiles.at(kept)

        self.date = self.before.valuation_date if shift.date is None else shift.date
        self.clock = rolled(self.before.clock, shift.elapsed, self.date)
        self.curves = shifted_curves(self.before.curves, shift)
        self.expiries = self.before.all_expiries[kept] - shift.elapsed
        self.variance_times = self.clock.variance_time(self.expiries)
        old_forwards = self.before.curves.forward(self.expiries + shift.elapsed)
        self.forward_moves = np.log(self.curves.forward(self.expiries) / old_forwards)
        self.root_shares_left = np.sqrt(self.variance_times / self.before.surface.all_expiries[kept])

    @unlocked_property
    def model(self) -> LocalVolModel:
        """With the local vol that follows the shift. Past every expiry, the last one stays as it is."""
        if len(self.kept):
            surface, _ = self.followed
        else:
            surface = Surface(self.before.surface.all_slices[-1:], exponent=0.0)
        return LocalVolModel(curves=self.curves, valuation_date=self.date, surface=surface, clock=self.clock)

    @unlocked_property
    def followed(self) -> tuple[Surface, Smiles]:
        """That local vol, and the smiles that it has."""
        which, wanted = self.wanted
        smiles = [MovedSmile._make(field[rows] for field in wanted) for rows in by_expiry(which)]
        return follow(self._guess, smiles, self.shifter.grid(self._level_money_stds))

    def is_followed(self, count: float = math.inf) -> bool:
        """Whether that local vol has the wanted smiles near the money: the first ``count``, or all."""
        if not len(self.kept):
            return True
        _, smiles = self.followed
        which, wanted = self.wanted
        found = np.concatenate(smiles.stds([wanted.log_moneyness[rows] for rows in by_expiry(which)]))
        is_judged = (which < count) & (wanted.trust > FOLLOWED_TRUST)
        return bool(np.all(np.abs(found / wanted.stds - 1)[is_judged] < FOLLOWED_MISS))

    @cached_property
    def wanted(self) -> tuple[Ints, MovedSmile]:
        """``which``, and the level's smiles that the shift asks for, wherever the slices can shape them."""
        points = [vol_slice.knots_and_middles for vol_slice in self._guess.all_slices]
        which = np.repeat(np.arange(len(points)), list(map(len, points)))
        k = np.concatenate(points)
        black = self.smiles_at(which, forward_moneyness(self.curves, self.expiries[which], k))
        stds = to_level_stds(self.curves, self.expiries[which], k, black.stds)
        return which, MovedSmile(k, np.where(stds > 0, stds, black.stds), black.is_known & (stds > 0))

    def smiles_at(self, which: Ints, forward_k: Floats) -> MovedSmile:
        """Black's smiles after the shift, at any log strikes over the new forwards."""
        smiles = self.smiles_at_same_vol(which, forward_k)
        return smiles._replace(stds=with_vol_added(smiles.stds, self.added_stds(which, forward_k)))

    def added_stds(self, which: Ints, forward_k: Floats) -> Floats:
        """What the moves of the vol add to Black's stds."""
        maturity = self.expiries[which]
        moves = self._level_moves[which] * self.shift.vol_shape(maturity, forward_k)
        return np.sqrt(maturity) * (moves + self.shift.skew_moves(forward_k / self._money_stds[which]))

    def smiles_at_same_vol(self, which: Ints, forward_k: Floats) -> MovedSmile:
        """Before the vol's shift. As the date rolls, a smile keeps its vols in variance time."""
        if self.shifter.dynamics == LOCAL_VOL:
            return _as_black(self._smiles_at_fixed_local_vol, self.curves, self.expiries[which], forward_k)
        old = self.smiles_before(which, forward_k + self._stickiness * self.forward_moves[which])
        return MovedSmile(forward_k, self.root_shares_left[which] * old.stds, old.is_known)

    def smiles_before(self, which: Ints, forward_k: Floats) -> MovedSmile:
        """Black's smiles as they were, at log strikes over the old forwards."""
        maturity = self.before.all_expiries[self.kept[which]]
        return _as_black(self.old_smiles, self.before.curves, maturity, forward_k)

    @cached_property
    def _money_stds(self) -> Floats:
        """Black's, before the vol's shift."""
        return self.smiles_at_same_vol(np.arange(len(self.kept)), np.zeros(len(self.kept))).stds

    @cached_property
    def _level_money_stds(self) -> Floats:
        """Roughly the level's, after the vol's shift."""
        return (self._money_stds + self._added_at_the_money) / risky_share(self.curves, self.expiries)

    @cached_property
    def _added_at_the_money(self) -> Floats:
        return self.added_stds(np.arange(len(self.kept)), np.zeros(len(self.kept)))

    @cached_property
    def _level_moves(self) -> Floats:
        """Of each smile's vols. A fall that is too large is refused for a quoted expiry, and else cut."""
        vols = self._money_stds / np.sqrt(self.expiries)
        moves = self.shift.level_moves(self.expiries)
        shares_left = (1 + moves / vols)[: self.n_quoted]
        if (shares_left < LEAST_VOL_SHARE).any():
            lowest = shares_left.argmin()
            raise ValueError(
                f"A shift of {moves[lowest]:.3g} leaves next to none of the vol at the money at "
                f"{self.expiries[lowest]:.4g} years, which is {vols[lowest]:.2%}. Use a smaller one."
            )
        return np.maximum(moves, (LEAST_VOL_SHARE - 1) * vols)

    @property
    def _stickiness(self) -> float:
        """The share of the forward's move by which a smile stays behind."""
        dynamics = self.shifter.dynamics
        return STICKY_STRIKE if isinstance(dynamics, str) else dynamics

    @cached_property
    def _smiles_at_fixed_local_vol(self) -> Smiles:
        """By Dupire's equation from the new spot and date, with the old vol at each time and spot."""
        surface = self.before.surface
        grid = self.shifter.grid(self.old_smiles.money_stds * self.root_shares_left)
        waited = self.before.clock.variance_time(self.shift.elapsed)
        prices = [grid.initial]
        for interval in grid.intervals(self.variance_times, surface.exponents[self.kept]):
            times = interval.midpoints[:, None]
            old_x = grid.x + self._level_slides(self.clock.calendar_time(times))
            prices.append(interval.advance_under(surface.vols(times + waited, old_x), prices[-1]))
        return Smiles(grid, prices[1:])

    def _level_slides(self, t: Floats) -> Floats:
        """The old x of a spot, less its new one."""
        return np.log(self.curves.risky_forward(t) / self.before.curves.risky_forward(t + self.shift.elapsed))

    @cached_property
    def _guess(self) -> Surface:
        """The old slices, slid along as the smiles are, and raised as their vols at the money are."""
        surface = self.before.surface
        rises = 1 + self._added_at_the_money / self._money_stds
        slides = self._stickiness * self._level_slides(self.expiries)
        widenings = self._level_money_stds / self.old_smiles.money_stds
        widenings[np.abs(np.log(widenings)) < math.log(SIZE_FACTOR)] = 1.0
        slices = []
        for row, index in enumerate(self.kept):
            old = surface.all_slices[index]
            expiry = float(self.variance_times[row])
            new = dataclasses.replace(old, expiry=expiry, scale=float(old.scale * widenings[row]))
            factors = rises[row] * old.vols(new.knots + slides[row]) / old.vols(old.knots)
            slices.append(dataclasses.replace(new, coefficients=old.coefficients + np.log(factors)))
        return surface.with_slices(slices, self.n_quoted)


def _as_black(smiles: Smiles, curves: Curves, maturity: Floats, forward_k: Floats) -> MovedSmile:
    """From the level's ``smiles``. Where a price is too small for a vol, the level's std stands in."""
    k = level_moneyness(curves, maturity, forward_k)
    k_by_smile = [k[rows] for rows in by_expiry(maturity)]
    level_stds = np.concatenate(smiles.stds(k_by_smile))
    black_stds = to_black_stds(curves, maturity, k, level_stds)
    is_known = np.concatenate(smiles.are_resolved(k_by_smile))
    return MovedSmile(forward_k, np.where(black_stds > 0, black_stds, level_stds), is_known)


def with_vol_added(stds: Floats, added: Floats | float) -> Floats:
    return np.maximum(stds + added, LEAST_VOL_SHARE * stds)
