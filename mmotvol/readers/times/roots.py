"""A file with only a ticker may list a morning's and an afternoon's options under one date."""

import numpy as np
import pandas as pd

from mmotvol.market.errors import warn
from mmotvol.readers.terms.prices import Prices
from mmotvol.readers.times.maturities import years_between
from mmotvol.readers.times.settlement import closes
from mmotvol.readers.times.snapshot import Snapshot

_MAX_TWICE_LISTED = 0.1
"""The share of a day's options that may repeat another. A few are retries; a second root is up to half."""
_CLEAR_GAIN = 0.8
"""One set is the dearer if |Σ differences| / Σ |differences| is above this, on the cheaper half of the
options. Where the hours between the two hardly count, that ratio is near 0."""


def with_roots_told_apart(snapshot: Snapshot, quotes: pd.DataFrame) -> pd.DataFrame:
    """Where an early-settling day lists each option twice, move the dearer set's expiry to the close.

    An option that is in only one set is skipped.
    """
    listing = snapshot.listing
    index = listing.index
    if index is None or not index.closing_roots or "expiry" not in quotes or "am_settlement" in listing:
        return quotes
    if not set(listing.roots).isdisjoint(index.closing_roots.split()):
        return quotes
    is_early = quotes["expiry"] - quotes["expiry"].dt.normalize() == index.early
    for _, rows in quotes.assign(mid=Prices.of(quotes).mid)[is_early].groupby("expiry"):
        options = rows.groupby(["strike", "side"])["mid"]
        is_second = options.cumcount() == 1
        if is_second.mean() <= _MAX_TWICE_LISTED:
            continue
        gain = options.diff()[rows["mid"] <= rows["mid"][is_second].median()]
        if abs(gain.sum()) <= _CLEAR_GAIN * gain.abs().sum():
            warn(
                f"Options of {rows['expiry'].iloc[0]:%Y-%m-%d} are listed twice, as if under both "
                f"{index.ticker} and {index.closing_roots.split()[0]}, which settle at different times. All "
                "take the earlier one. Name the roots, as in columns={'root': HEADER}."
            )
            continue
        later = rows.index[is_second == (gain.sum() > 0)]
        close = closes(index.exchange, pd.DatetimeIndex(rows["expiry"][later]).normalize())
        quotes.loc[later, "expiry"] = close
        quotes.loc[later, "maturity"] = np.maximum(
            years_between(rows["valuation_date"].iloc[0], close, snapshot.zone), 0
        )
        quotes.loc[rows.index[options.transform("size") != 2], "skip"] = "root not known"
    return quotes
