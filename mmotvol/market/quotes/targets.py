"""Choose one quote per strike and expiry, and express it as a unit price."""

from dataclasses import dataclass, fields

import numpy as np

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market import black
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.rows import IDLE_IF_CONTRADICTED, IDLE_IF_IN_THE_MONEY, Rows

_ROUNDING = 1e-10  # relative to the intrinsic value


@dataclass(frozen=True, eq=False)
class Targets:
    """What is fitted, in unit prices, sorted by and unique on (maturity, log_moneyness).

    ``lower`` and ``upper`` equal ``price`` where there is no spread, and ``std`` is the Black total
    standard deviation of ``price``.
    """

    maturity: Floats
    log_moneyness: Floats
    price: Floats
    lower: Floats
    upper: Floats
    std: Floats
    weight: Floats

    def __len__(self) -> int:
        return len(self.price)

    def take(self, which: Bools | Ints | slice) -> "Targets":
        """The targets picked by a mask, positions or a slice."""
        return Targets(*(getattr(self, field.name)[which] for field in fields(self)))


def select_targets(rows: Rows, curves: Curves) -> tuple[Targets, Ints]:
    """The targets and the row behind each. Fills in the side and the price of vol quotes."""
    forward = np.where(rows.expiry >= 0, curves.forwards[rows.expiry], np.nan)
    scale = forward * curves.discounts[rows.expiry]
    with np.errstate(all="ignore"):
        k = np.log(rows.strike / forward)
        std = rows.vol * np.sqrt(rows.maturity)
        outer_side = np.where(k >= 0, 1.0, -1.0)
        rows.side = np.where(rows.side == 0, outer_side, rows.side)
        intrinsic = black.intrinsic(k, rows.side > 0)
        price, lower, upper = (value / scale - intrinsic for value in (rows.price, rows.bid, rows.ask))
        by_vol = np.isfinite(std + k)
        price[by_vol] = black.unit_price(k[by_vol], std[by_vol])
        rows.price = np.where(by_vol, (price + intrinsic) * scale, rows.price)
        lower = np.where(np.isnan(lower), price, lower)
        upper = np.where(np.isnan(upper), price, upper)
        ceiling = np.exp(np.minimum(k, 0))
    inner = rows.side != outer_side
    rounding = np.where(by_vol, 0.0, _ROUNDING * intrinsic)
    outside = (upper < -rounding) | (price >= ceiling)
    rows.drop(outside & (rows.idle_days > IDLE_IF_CONTRADICTED), "stale")
    rows.drop(outside, "outside bounds")
    rows.drop((by_vol | ~inner) & (price < 1e-200), "no time value")

    i = np.flatnonzero(rows.alive)
    spread = np.round((upper - lower)[i], 12)
    i = i[np.lexsort((-rows.weight[i], price[i], spread, inner[i], k[i], rows.expiry[i]))]
    repeat = (np.diff(rows.expiry[i]) == 0) & (np.diff(k[i]) == 0)
    rows.drop(i[1:][repeat & (inner[i[1:]] == inner[i[:-1]])], "duplicate")
    rows.drop(i[1:][repeat], "in the money")
    rows.drop(inner & (rows.idle_days > IDLE_IF_IN_THE_MONEY), "stale")
    rows.drop((inner & (lower <= rounding)) | rows.uninformative, "no time value")

    i = i[rows.alive[i]]
    by_price = i[~by_vol[i]]
    if len(by_price):
        std[by_price] = black.quick_std(k[by_price], price[by_price])
    rows.drop(i[~(std[i] > 0)], "outside bounds")
    rows.require_some()
    i = i[rows.alive[i]]
    return Targets(rows.maturity[i], k[i], price[i], lower[i], upper[i], std[i], rows.weight[i]), i
