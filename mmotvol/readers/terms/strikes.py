"""Strikes in the unit of the prices and the spot. A file may give them in thousandths, or as moneyness."""

from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.errors import QuoteError
from mmotvol.readers.listing import Listing
from mmotvol.readers.terms.prices import Prices, parity_line, strike_slopes
from mmotvol.readers.text.cells import percent_signs

_OPTIONMETRICS = ("strikeprice", "cpflag")
"""The headers of strikes and of types in OptionMetrics, which writes strikes in thousandths."""
_SAME_UNIT = 5.0
"""A strike within this factor of the spot, or a discount within it of 1, shows one unit. The next is 10."""
_MAX_PLAIN_MONEYNESS = 10
"""A median moneyness above this is in percent: midway, as a factor, between 1 and 100."""
_THOUSANDTHS_PER_CENT = 10
"""Strikes are whole cents, so in thousandths each is a multiple of this."""
_THOUSANDTHS_PER_HALF = 500
"""Most listed strikes are multiples of a half, while few plain ones are multiples of 500."""
_STEEP_QUANTILE = 0.9
"""High enough to be the slope of an option near or in the money; below 1, so a stray price cannot decide."""
_MAX_SLOPE_IN_THOUSANDTHS = 0.002
"""A price moves by at most the change in strike, which is 0.001 a thousandth; doubled for ragged quotes."""
_MAX_PLAIN_STRIKE = 60_000
"""Twice the strikes of the highest US index, the Nasdaq-100. It decides only where no price can."""


def strikes(listing: Listing, prices: Prices, spot: float | None, scale: float | None) -> Floats:
    """The strikes in the prices' unit. ``prices`` has them as written, and ``scale`` is the caller's."""
    in_percent = bool(percent_signs(listing.cells("strike")).any())
    if in_percent or listing.key("strike") == "moneyness":
        return _from_moneyness(prices.strike / (scale or 1), spot, in_percent)
    discount, _ = parity_line(prices)
    scale = scale or (1000.0 if _in_thousandths(listing, prices, spot, discount) else 1.0)
    is_exact = np.isnan(listing.numbers("strike")) & ~listing.symbols["open_scale"].to_numpy(bool)
    strike = np.where(is_exact, prices.strike, prices.strike / scale)
    discount *= 1 if is_exact.all() else scale
    if discount > 0 and not _is_near(discount, 1):
        raise QuoteError(
            f"A call less its put moves by {discount:.2g} for each unit of strike, where parity has about 1, "
            "so prices and strikes are in different units. Pass strike_scale, or give prices for one unit."
        )
    if spot and np.isnan(discount) and not _are_near_spot(listing, strike, spot):
        raise QuoteError(
            f"The strikes, around {np.nanmedian(strike):g}, are far from the spot of {spot:g}. Pass spot or "
            "strike_scale; or in a matrix of moneyness, write 'Moneyness' in the corner cell."
        )
    return strike


def _is_near(value: Any, reference: float) -> bool:
    return bool(np.any((value > reference / _SAME_UNIT) & (value < reference * _SAME_UNIT)))


def _are_near_spot(listing: Listing, strike: Floats, spot: float) -> bool:
    """A matrix lies around the money, while a list may be of one wing."""
    return _is_near(np.nanmedian(strike) if listing.table.is_matrix else strike, spot)


def _from_moneyness(moneyness: Floats, spot: float | None, in_percent: bool) -> Floats:
    if spot is None:
        raise QuoteError("The file gives strikes as moneyness, a share of the spot. Pass spot.")
    if (moneyness <= 0).any():
        raise QuoteError("The file has a moneyness of 0 or less. Give it as strike over spot.")
    return moneyness * (spot / 100 if in_percent or np.nanmedian(moneyness) > _MAX_PLAIN_MONEYNESS else spot)


def _in_thousandths(listing: Listing, prices: Prices, spot: float | None, discount: float) -> bool:
    """Whether strikes are in thousandths: by symbols, parity or spot, or for some vendors by slopes."""
    known = prices.strike[prices.strike > 0]
    if len(known) == 0 or (known % _THOUSANDTHS_PER_CENT).any():
        return False
    if np.isclose(prices.strike, 1000 * listing.symbols["strike"]).any():
        return True
    if spot and _are_near_spot(listing, known, spot):
        return False
    if discount > 0:
        return _is_near(1000 * discount, 1)
    if spot:
        return _are_near_spot(listing, known / 1000, spot)
    is_habit = (listing.key("strike"), listing.key("option_type")) == _OPTIONMETRICS
    is_open = listing.symbols["open_scale"].any() and np.median(known % _THOUSANDTHS_PER_HALF) == 0
    if not (is_habit or (is_open and (listing.symbols["venue"] == "us").any())):
        return False
    if len(slopes := np.abs(strike_slopes(prices))):
        return bool(np.quantile(slopes, _STEEP_QUANTILE) <= _MAX_SLOPE_IN_THOUSANDTHS)
    return is_habit or bool(np.median(known) > _MAX_PLAIN_STRIKE)
