"""Find the curves of an option chain, without the spot that came with the quotes if they contradict it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.threads import standing_threads
from mmotvol.market.errors import warn
from mmotvol.market.forwards.american.convert import AmericanQuotes, first_guess
from mmotvol.market.forwards.american.ladders import is_american_price
from mmotvol.market.forwards.build import COLUMN, CurveFit, build_curves
from mmotvol.market.forwards.carry import Carry, on_futures
from mmotvol.market.forwards.deep import deep_pairs
from mmotvol.market.forwards.doubts import spot_is_contradicted
from mmotvol.market.forwards.parity import find_pairs
from mmotvol.market.quotes.rows import Rows

_POOR_PARITY = 1.0
"""At this ``_parity_misfit`` a typical pair misses by over its half-spread, which no real share's pairs
do."""
_CLEARLY_BETTER = 0.5
"""Without other evidence, options are on futures if that cuts ``_parity_misfit`` to this fraction."""


class Conversion(NamedTuple):
    """The ``rows`` at European prices, the curves that were ``found``, and the ``premium`` of each row.

    ``american`` holds the quotes as they were, if there is any premium to take off.
    """

    rows: Rows
    found: CurveFit
    premium: Floats
    american: AmericanQuotes | None = None

    def with_premium(self, premium: Floats) -> "Conversion":
        assert self.american is not None
        return Conversion(*self.american.european(premium), premium, self.american)


def find_curves(rows: Rows, carry: Carry) -> Conversion:
    conversion = _attempt(rows, carry)
    if conversion.american is not None and not carry.knows_payout:
        conversion = _share_or_futures(conversion, rows, carry)
    found = conversion.found
    may_lag = not (carry.spot_is_firm or found.curves.is_future)
    if carry.spot and may_lag and spot_is_contradicted(carry.spot, rows, found):
        conversion = _attempt(rows, replace(carry, spot=None))
        warn(
            f"Column 'spot' says {carry.spot:g}, but put-call parity implies "
            f"{conversion.found.curves.spot:g}, which is used instead. Pass spot to the calibrator to set "
            "it."
        )
    return conversion


def _attempt(rows: Rows, carry: Carry) -> Conversion:
    if not (rows.alive & is_american_price(rows)).any():
        pairs = find_pairs(rows) or deep_pairs(rows)
        return Conversion(rows, build_curves(rows, carry, pairs), np.zeros(len(rows.index)))
    with standing_threads():
        american = first_guess(rows, carry)
    return Conversion(*american.european(american.tree_premium), american.tree_premium, american)


def _share_or_futures(as_share: Conversion, rows: Rows, carry: Carry) -> Conversion:
    """The conversion as options on a share or on futures, whichever keeps put-call parity better.

    American pairs tell them apart, since a future has no carry. Options on futures are listed with a column
    of forwards and no spot, so in that case the futures win a tie.
    """
    has_only_forwards = carry.spot is None and (as_share.found.forward.sources == COLUMN).all()
    misfit = _parity_misfit(as_share)
    if not has_only_forwards and misfit < _POOR_PARITY:
        return as_share
    as_futures = _attempt(rows, on_futures(carry))
    is_better = _parity_misfit(as_futures) <= (1.0 if has_only_forwards else _CLEARLY_BETTER) * misfit
    return as_futures if is_better else as_share


def _parity_misfit(conversion: Conversion) -> float:
    """The mean of log(1 + squared miss), in half-spreads, so that no stale pair decides. 0 without pairs."""
    found = conversion.found
    misses = [
        pairs.misses(found.forward.values[expiry], found.discount.values[expiry]) / pairs.half_spread
        for expiry, pairs in find_pairs(conversion.rows).items()
    ]
    return float(np.log1p(np.concatenate(misses) ** 2).mean()) if misses else 0.0
