"""A whole fit after a shift: the quotes moved as the smiles are, and a chain that meets them."""

import dataclasses

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME, by_expiry, grid_index
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.pipeline import Calibration
from mmotvol.calibration.result import Fit, FitResult
from mmotvol.calibration.settings import Settings
from mmotvol.localvol.fit import LocalVolFit
from mmotvol.localvol.follow import MovedSmile
from mmotvol.market import black
from mmotvol.market.forwards.expiries import shifted_expiries
from mmotvol.market.quotes.market import Market
from mmotvol.market.quotes.targets import Targets, as_level
from mmotvol.market.units import level_moneyness, to_level_stds, unit_options
from mmotvol.pricing.risk.shifts.arbitrage import created_arbitrage
from mmotvol.pricing.risk.shifts.shift import Dynamics, Shift
from mmotvol.pricing.risk.shifts.shifter import ShiftedSmiles, Shifter, with_vol_added


def shifted_fit(
    fit: FitResult, settings: Settings, shift: Shift, dynamics: Dynamics
) -> tuple[Fit, str | None]:
    """The fit of the local vol, and in words any arbitrage that the shift creates.

    The local vol may have slices that end between the quoted expiries. They stay with the next of those.
    """
    shifter = Shifter(fit, dynamics)
    needed = shifter.needed_expiries(shift)
    left, later = np.split(needed, [needed.searchsorted(len(fit.model.expiries))])
    if not len(left):
        last_day = 365 * fit.model.expiries[-1]
        raise ValueError(f"No quoted expiry is left: the last is in {last_day:.4g} days. Roll by fewer.")
    slice_of_target = grid_index(fit.model.surface.expiries, fit.market.clocked_targets.maturity)
    ends = np.intersect1d(left, slice_of_target)
    is_left = np.isin(slice_of_target, ends)
    targets, is_in_reach = _in_reach(fit.market.black_targets, ShiftedSmiles(shifter, shift, ends), is_left)
    quoted = np.unique(slice_of_target[is_in_reach])
    kept = left[np.isin(ends[ends.searchsorted(left)], quoted)]

    shifted = ShiftedSmiles(shifter, shift, np.r_[kept, later])
    market = _moved_market(fit, shifted, as_level(targets, shifted.curves), is_in_reach)
    surface, smiles = shifted.followed
    strikes = [market.targets.log_moneyness[rows] for rows in by_expiry(market.targets.maturity)]
    arbitrage = created_arbitrage(shifted, shifted.n_quoted)
    converged = arbitrage is not None or shifted.is_followed(shifted.n_quoted)
    prices = np.concatenate(smiles.at(kept.searchsorted(quoted)).unit_prices(strikes))
    return Calibration(market, settings).run_from(
        LocalVolFit(surface, prices, converged=converged)
    ), arbitrage


def _in_reach(targets: Targets, shifted: ShiftedSmiles, is_left: Bools) -> tuple[Targets, Bools]:
    """The moved targets, and which of the old ones they are.

    Each quote keeps its strike. It is out of reach once expired, or where no smile is known for it.
    ``shifted`` has a smile for each expiry of the targets that are left.
    """
    left = targets.take(is_left)
    _, which = np.unique(left.maturity, return_inverse=True)
    k = left.log_moneyness - shifted.forward_moves[which]
    old = shifted.smiles_before(which, left.log_moneyness)
    factors = shifted.smiles_at_same_vol(which, k).stds / old.stds
    new = shifted.smiles_at(which, k)
    maturity = left.maturity - shifted.shift.elapsed
    level_k = level_moneyness(shifted.curves, maturity, k)
    level = MovedSmile(level_k, to_level_stds(shifted.curves, maturity, level_k, new.stds), new.is_known)
    with np.errstate(all="ignore"):  # Near the escrow, the level may have no vol.
        is_in_reach = old.is_known & (level.trust > 0)
    if not is_in_reach.any():
        raise ValueError("The shift takes the forwards far beyond every quoted strike. Use a smaller one.")
    changes = (each[is_in_reach] for each in (maturity, k, factors, shifted.added_stds(which, k)))
    moved = _moved_targets(left.take(is_in_reach), *changes)
    return moved, np.pad(is_in_reach, (len(targets) - len(left), 0))


def _moved_targets(old: Targets, maturity: Floats, k: Floats, factors: Floats, added: Floats) -> Targets:
    """At the new log(strike / forward) ``k``, with their stds times ``factors`` and then ``added`` to.

    The vols of the bid and the ask move alike, but a bid of 0 stays. A spread never narrows in price, as
    ticks do not: an option that has become cheap is known no better.
    """

    def moved(prices: Floats) -> Floats:
        stds = black.implied_std(old.log_moneyness, np.maximum(prices, 0.0), near=old.std)
        stds = np.where(np.isnan(stds), old.std, stds)  # An ask may lie above any Black price.
        stds = with_vol_added(factors * stds, added)
        return (prices > 0) * black.unit_price(k, stds)

    lower = moved(old.lower)
    upper = moved(old.upper)
    widening = np.maximum((old.upper - old.lower) - (upper - lower), 0.0)
    lower = np.maximum(lower - widening / 2, 0.0)
    upper = upper + widening / 2
    price = (lower + upper) / 2
    std = black.implied_std(k, price)
    return Targets(maturity, k, price, lower, upper, std, old.weight)


def _moved_market(fit: FitResult, shifted: ShiftedSmiles, targets: Targets, is_in_reach: Bools) -> Market:
    """Only the rows that are still in use have prices."""
    old = fit.market
    maturity = old.maturity - shifted.shift.elapsed
    was_used = old.target >= 0
    is_used = was_used & is_in_reach[old.target]
    target = np.where(is_used, np.cumsum(is_in_reach)[old.target] - 1, -1)
    reason = np.where(maturity <= SAME_TIME, "expired", "shifted out of reach")

    own = targets.take(target[is_used])
    options = unit_options(shifted.curves, own.maturity, old.strike[is_used], old.is_call[is_used])

    def in_money(unit_prices: Floats, before: Floats) -> Floats:
        prices = np.full(len(is_used), np.nan)
        prices[is_used] = options.prices(unit_prices)
        return np.where(np.isnan(before), np.nan, prices)

    return dataclasses.replace(
        old,
        curves=shifted.curves,
        valuation_date=shifted.date,
        status=np.where(was_used & ~is_used, reason, old.status),
        maturity=maturity,
        bid=in_money(own.lower, old.bid),
        ask=in_money(own.upper, old.ask),
        price=in_money(own.price, old.price),
        exercise_premium=np.zeros(len(is_used)),
        target=target,
        targets=targets,
        expiries=shifted_expiries(shifted.curves, np.unique(targets.maturity)),
        clock=shifted.clock,
        events=_moved_events(old.events, shifted),
    )


def _moved_events(events: pd.DataFrame | None, shifted: ShiftedSmiles) -> pd.DataFrame | None:
    """Those still to come. Each is a lump of variance time, so its move follows the local vol."""
    if events is None:
        return None
    coming = events[events["time"] > shifted.shift.elapsed + SAME_TIME].reset_index(drop=True)
    times = coming["time"].to_numpy()
    times_left = times - shifted.shift.elapsed
    old_vols = shifted.before.surface.vols(shifted.before.clock.variance_time(times), 0.0)
    new_vols = shifted.model.surface.vols(shifted.clock.variance_time(times_left), 0.0)
    moves = {
        name: coming[name] * new_vols / old_vols for name in ("implied_move", "move_error", "money_move")
    }
    return coming.assign(time=times_left, **moves) if len(coming) else None
