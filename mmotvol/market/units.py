"""Convert between options as they are quoted and options on the level M, the martingale that is fitted.

The spot is S = (F - D) M + D, for the forward F and the escrow D. So an option struck at K is F - D options
on M, struck at (K - D) / (F - D). Black's vols, which users give and get, are those of S / F. Without cash
dividends D is 0, and S / F is M.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.black import implied_std, unit_price
from mmotvol.market.curves import Curves, risky_share

_UNREACHED_LEVEL = 1e-100
"""Stands for the level of a strike at or below D, which has no logarithm. No put is worth anything there."""


class UnitOptions(NamedTuple):
    """Quoted price = ``unit`` * (unit price + ``intrinsic``). ``log_moneyness`` is log((K - D) / (F - D))."""

    log_moneyness: Floats
    intrinsic: Floats
    unit: Floats

    def unit_prices(self, prices: Floats) -> Floats:
        return prices / self.unit - self.intrinsic

    def prices(self, unit_prices: Floats) -> Floats:
        return self.unit * (unit_prices + self.intrinsic)


def unit_options(curves: Curves, maturity: Floats, strike: Floats, is_call: Bools) -> UnitOptions:
    level = curves.level_at(maturity, strike)
    return UnitOptions(
        log_moneyness=log_level(level),
        intrinsic=np.maximum(np.where(is_call, 1 - level, level - 1), 0.0),
        unit=curves.risky_forward(maturity) * curves.discount(maturity),
    )


def log_level(level: Floats | float) -> Floats:
    return np.log(np.where(level <= 0, _UNREACHED_LEVEL, level))


def level_moneyness(curves: Curves, t: ArrayLike, forward_moneyness: Floats) -> Floats:
    """From log(strike / forward) to the log of the strike's level."""
    share = risky_share(curves, t)
    return np.where(share < 1, log_level(1 + np.expm1(forward_moneyness) / share), forward_moneyness)


def forward_moneyness(curves: Curves, t: ArrayLike, log_moneyness: Floats) -> Floats:
    """The inverse of ``level_moneyness``."""
    share = risky_share(curves, t)
    with np.errstate(divide="ignore"):
        return np.where(share < 1, np.log1p(share * np.expm1(log_moneyness)), log_moneyness)


def to_black_stds(curves: Curves, t: ArrayLike, log_moneyness: Floats, stds: Floats) -> Floats:
    """From the stds of options on M to Black's stds of the same options."""
    share = risky_share(curves, t)
    if np.all(share == 1):
        return stds
    k = forward_moneyness(curves, t, log_moneyness)
    return implied_std(k, share * unit_price(log_moneyness, stds))


def to_level_stds(curves: Curves, t: ArrayLike, log_moneyness: Floats, black_stds: Floats) -> Floats:
    """The inverse of ``to_black_stds``. It is NaN for a put that is worth more than its strike less D."""
    share = risky_share(curves, t)
    if np.all(share == 1):
        return black_stds
    k = forward_moneyness(curves, t, log_moneyness)
    return implied_std(log_moneyness, unit_price(k, black_stds) / share)
