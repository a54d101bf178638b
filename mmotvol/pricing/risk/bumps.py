"""The shifts from which a contract's Greeks are differenced. They come from a few, which trades share."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.typing import Value
from mmotvol.localvol.reach import money_std
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.payoffs import smoothed_payoff
from mmotvol.pricing.risk.revaluation import Values
from mmotvol.pricing.risk.shifts.shift import Shift
from mmotvol.pricing.risk.trades import Trade, blaming


class Widths(NamedTuple):
    """A bump of the spot is halved from the ``largest``, until it is within these shares of two stds."""

    largest: float
    last_date_stds: float
    first_date_stds: float


INDUCTION_WIDTHS = Widths(largest=0.02, last_date_stds=0.07, first_date_stds=0.4)
"""They blur a Greek by 0.1%, and what a jump at the first date adds to it by under 2%. A narrower bump
magnifies the noise of grids, and a wider one strains short smiles."""
PATHS_WIDTHS = Widths(largest=0.04, last_date_stds=0.3, first_date_stds=0.8)
"""They blur a Greek by 1% or so, since each halving nearly triples the noise of a gamma. Their first date
is that of the first jump or kink in reach."""
FEWEST_STDS = 0.015
"""A near first date narrows it no further than this share of the last one's std: the mesh is no finer."""
AWAY_FROM_BARRIER = (0.5, 1.0, 2.0)
"""The bumps, all to one side, where one to the other would touch a barrier."""
BARRIER_CLEARANCE = 1.1
"""A barrier must be this many times further than a bump, since values bend within a step of it."""

VOL_BUMP = 1e-4
"""An induction on the same grids is smooth, so a basis point to one side is enough."""
RATE_BUMP = 1e-4
"""A basis point to one side, as for the vol."""
PATHS_VOL_BUMP = 5e-3
"""To both sides, and wide enough that many paths cross a payoff's jump."""
PATHS_RATE_BUMP = 2.5e-3
"""To both sides. Over a year it moves the paths about as far as the vol's bump."""
DIVIDEND_BUMP = 0.01
PATHS_DIVIDEND_BUMP = 0.1
"""Of a payout of some percent, they move the forwards about as far as the rate's bumps do."""
WIDE_VOL_BUMP = 5e-3
"""To both sides, for vanna and volga. A second difference would magnify the noise of a narrower one."""

NO_SHIFT = Shift()


class Bumps(NamedTuple):
    """The moves at which a contract is valued. The skew's are the vol's."""

    spots: tuple[float, ...]
    vols: tuple[float, float]
    rates: tuple[float, float]
    dividends: tuple[float, float]

    def shifts(self, greek: str) -> list[Shift]:
        """Those that a Greek needs: any but theta."""
        if greek in ("delta", "gamma"):
            return [Shift(spot=move) for move in self.spots]
        if greek in ("vanna", "volga"):
            return [Shift(spot, vol) for vol in (-WIDE_VOL_BUMP, 0.0, WIDE_VOL_BUMP) for spot in self.spots]
        name, moves = self._first_order(greek)
        return [replace(NO_SHIFT, **{name: move}) for move in moves]

    def greek(self, greek: str, values: Values, spot: float) -> Value:
        if greek in ("delta", "gamma"):
            return self._delta_and_gamma(values, spot)[greek == "gamma"]
        if greek == "vanna":
            down, up = (
                self._delta_and_gamma(values, spot, vol)[0] for vol in (-WIDE_VOL_BUMP, WIDE_VOL_BUMP)
            )
            return (up - down) / (2 * WIDE_VOL_BUMP)
        if greek == "volga":
            down, up = (values[Shift(vol=vol)] for vol in (-WIDE_VOL_BUMP, WIDE_VOL_BUMP))
            return (up + down - 2 * values[NO_SHIFT]) / WIDE_VOL_BUMP**2
        _, (lower, higher) = self._first_order(greek)
        down, up = (values[shift] for shift in self.shifts(greek))
        return (up - down) / (higher - lower)

    def _first_order(self, greek: str) -> tuple[str, Any]:
        """The field of a ``Shift`` in which it is the slope, and the two moves of that."""
        return {
            "vega": ("vol", self.vols),
            "rho": ("rate", self.rates),
            "skew": ("skew", self.vols),
            "dividend": ("dividend", self.dividends),
        }[greek]

    def _delta_and_gamma(self, values: Values, spot: float, vol: float = 0.0) -> tuple[Value, Value]:
        """Those of the polynomial through the values after a move of the ``vol``."""
        changes = np.array([values[Shift(move, vol)] for move in self.spots]) - values[Shift(vol=vol)]
        widest = np.abs(self.spots).max()
        powers = np.vander(np.array(self.spots) / widest, increasing=True)
        _, slope, half_curvature, *_ = np.linalg.solve(powers, changes)
        return slope / (widest * spot), 2 * half_curvature / (widest * spot) ** 2


def bumps_of(trade: Trade, effort: Effort) -> Bumps:
    contract = trade.contract
    if contract.fast_path is not None:
        first_date = contract.dates[contract.dates > 0].min(initial=math.inf)
        widest = _widest_for_dates(contract.model, first_date, contract.dates[-1], INDUCTION_WIDTHS)
        spots = _spot_moves(contract.spot, contract.spot_range, widest, INDUCTION_WIDTHS)
        return Bumps(spots, vols=(0.0, VOL_BUMP), rates=(0.0, RATE_BUMP), dividends=(0.0, DIVIDEND_BUMP))
    with blaming(trade):
        first_date = smoothed_payoff(contract, effort).first_bend
    return paths_bumps(contract.model, first_date, contract.dates[-1])


def paths_bumps(model: LocalVolModel, first_date: float, last_date: float) -> Bumps:
    widest = _widest_for_dates(model, first_date, last_date, PATHS_WIDTHS)
    return Bumps(
        _spot_moves(model.curves.forward(0.0), (0.0, math.inf), widest, PATHS_WIDTHS),
        vols=(-PATHS_VOL_BUMP, PATHS_VOL_BUMP),
        rates=(-PATHS_RATE_BUMP, PATHS_RATE_BUMP),
        dividends=(-PATHS_DIVIDEND_BUMP, PATHS_DIVIDEND_BUMP),
    )


def _spot_moves(
    spot: float, spot_range: tuple[float, float], widest: float, widths: Widths
) -> tuple[float, ...]:
    lower, upper = spot_range
    room_below = (1 - lower / spot) / BARRIER_CLEARANCE
    room_above = (upper / spot - 1) / BARRIER_CLEARANCE
    widest = min(widest, max(room_below, room_above) / max(AWAY_FROM_BARRIER))
    bump = widths.largest
    while bump > widest:
        bump /= 2
    if bump < min(room_below, room_above):
        return (-bump, 0.0, bump)
    inwards = bump if room_above > room_below else -bump
    return (0.0, *(inwards * multiple for multiple in AWAY_FROM_BARRIER))


def _widest_for_dates(model: LocalVolModel, first_date: float, last_date: float, widths: Widths) -> float:
    """A settled trade's last date is 0."""
    if not last_date:
        return math.inf
    variance_times = model.clock.variance_time([first_date, last_date])
    first_std, last_std = (money_std(model.surface, t) for t in variance_times)
    by_first_date = max(widths.first_date_stds * first_std, FEWEST_STDS * last_std)
    return min(by_first_date, widths.last_date_stds * last_std)
