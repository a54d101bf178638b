"""Whether a listing's options are European or American. The thresholds are judgements."""

from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.dates.calendars import CRYPTO, INDIA, US
from mmotvol.market.errors import warn
from mmotvol.market.quotes.schema import STYLES
from mmotvol.readers import underlyings
from mmotvol.readers.layouts.title import title_names_an_index
from mmotvol.readers.listing import Listing
from mmotvol.readers.terms.prices import Prices, Twins, twins
from mmotvol.readers.text.cells import parse_each, word

_STYLE_OF_TYPE = {"ce": 0.0, "pe": 0.0, "ca": 1.0, "pa": 1.0}
"""India's exchanges add the style to the type: CA is an American call."""
_DEAREST_USUAL_SHARE = 1000
"""In dollars. Few US shares trade above it, and few indices with busy options below."""
_MIN_MATURITY = 0.1
"""In years. Any sooner, the interest on the strike is too little to set an American put apart."""
_LOWEST_PARITY_STRIKE = 0.5
"""In spots. From here to the spot, puts gain little by early exercise; lower, the calls are quoted wide."""
_MIN_PARITY_STRIKES = 4
"""Twice what a line needs, because the line of parity is carried far beyond these strikes."""
_LOWEST_DEEP_STRIKE = 1.1
"""In spots. A put nearer the money has too much time value to stand at its exercise value."""
_SPOT_ERROR = 0.002
"""In spots: the slack in each comparison, since the spot and the options are not quoted at one instant."""
_CLEAR_SHORTFALL = 0.01
"""In spots: an ask this far under the exercise value, five times the slack, is not an American put's."""
_MIN_PINNED_PUTS = 5
"""The fewest puts at their exercise value that show American exercise. Fewer could be stale quotes."""
_MIN_CHEAP_PUTS = 3
"""The fewest puts under their exercise value that show European exercise. Fewer could be stale."""
_MAX_CHEAP_PUTS = 0.02
"""Cheap puts allowed per pinned put. American options have none but for the odd bad quote."""


def exercise_styles(listing: Listing, quotes: pd.DataFrame, spot: float | None) -> Any:
    """The file's own column, else what the underlying implies, else what the prices show.

    The result is a style for each row, one style for all, or None to leave the quotes European.
    """
    for name, codes in (("exercise", STYLES), ("option_type", _STYLE_OF_TYPE)):
        is_american = _look_up(listing, name, codes)
        if np.isfinite(is_american).any():
            is_american = np.where(np.isnan(is_american), np.nanmedian(is_american), is_american)
            return np.where(is_american > 0, "american", "european")

    if listing.index is not None:
        return "american" if listing.index.is_american else None
    names = (listing.cells(name)[0] for name in ("underlying", "ticker"))
    is_index = any(map(underlyings.is_marked_as_index, names)) or title_names_an_index(listing.table.title)
    if listing.exchange in (CRYPTO, INDIA) or is_index:
        return None
    share = next(filter(underlyings.is_like_a_share, pd.unique(listing.roots)), None)
    if listing.exchange == US and (share or (listing.symbols["venue"] == "us").any()):
        return "american"
    prices = Prices.of(quotes)
    if (listing.has_schema_header("forward") and "forward" in listing) or np.isnan(prices.ask).all():
        return None
    return _by_prices(listing, prices, spot, share)


def _look_up(listing: Listing, name: str, codes: dict[str, float]) -> Floats:
    """The code of each cell's word, which may be shortened with a full stop; NaN for any other."""
    return parse_each(listing.cells(name), lambda cell: codes.get(word(cell).rstrip("."), np.nan), float)


def _by_prices(listing: Listing, prices: Prices, spot: float | None, share: str | None) -> str | None:
    """The style that the deep puts show, with a warning wherever European exercise is in doubt."""
    expiries = twins(prices.take(prices.maturity > _MIN_MATURITY))
    # Without a spot, the deepest put gives one if it stands at its exercise value.
    n_pinned = sum(_count_pinned_puts(each, spot or each.strike[-1] - each.puts.mid[-1]) for each in expiries)
    n_cheap = sum(_count_cheap_puts(each.puts, spot) for each in expiries) if spot else 0
    may_be_american = n_cheap < _MIN_CHEAP_PUTS
    style = None
    if n_pinned >= _MIN_PINNED_PUTS and n_cheap <= _MAX_CHEAP_PUTS * n_pinned:
        style = "american"
        finding = "its deep puts stand at their exercise value, so it is read as American"
    elif written := next(filter(word, listing.cells("exercise")), None):
        finding = f"it has {written!r}, which is no exercise style, so it is read as European"
    elif listing.exchange == US and may_be_american and np.nanmedian(prices.strike) < _DEAREST_USUAL_SHARE:
        style = "american"
        finding = "most US options at such strikes are on shares, so it is read as American"
    elif share and may_be_american:
        finding = (
            f"neither the ticker {share} nor the prices show it, so it is read as European. Options on "
            "shares are mostly American"
        )
    else:
        return None
    warn(f"The file has no exercise style; {finding}. Pass exercise to set it.")
    return style


def _count_pinned_puts(expiry: Twins, spot: float) -> int:
    """One expiry's deep puts that are quoted around their exercise value, and above any European put."""
    calls, puts = expiry
    strike = expiry.strike
    is_low = (strike > _LOWEST_PARITY_STRIKE * spot) & (strike < spot)
    if is_low.sum() < _MIN_PARITY_STRIKES:
        return 0
    parity_line = np.polyfit(strike[is_low], expiry.call_less_put[is_low], deg=1)
    slack = _SPOT_ERROR * spot
    above_european = puts.bid > calls.ask - np.polyval(parity_line, strike) + slack
    at_exercise_value = (puts.bid < strike - spot + slack) & (puts.ask > strike - spot - slack)
    return int(((strike > _LOWEST_DEEP_STRIKE * spot) & at_exercise_value & above_european).sum())


def _count_cheap_puts(puts: Prices, spot: float) -> int:
    """The deep puts that are offered clearly under their exercise value."""
    is_cheap = puts.ask < puts.strike - (1 + _CLEAR_SHORTFALL) * spot
    return int((is_cheap & (puts.strike > _LOWEST_DEEP_STRIKE * spot)).sum())
