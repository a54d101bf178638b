"""Buckets of expiry and moneyness, over which vegas are summed."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base import checks
from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market.clock import Clock, are_dates
from mmotvol.market.quotes.targets import Targets
from mmotvol.products.terms import MAX_SHARE_OF_LEVEL

MAX_EDGES = 1000
"""As many as an option chain may have expiries."""
SAME_MONEYNESS = 1e-12
"""A strike on an edge belongs to the bucket below, whatever the rounding of its logarithm."""


class Buckets(NamedTuple):
    """The edges between the buckets of ``expiry`` in years, and of strike over forward; None for no cut."""

    expiry: Floats | None
    moneyness: Floats | None

    def summed(self, vegas: Floats, targets: Targets) -> tuple[Floats, pd.Index]:
        """From (estimates, targets) to (estimates, buckets), with an index of the buckets' intervals."""
        cuts = {
            "expiry": (self.expiry, targets.maturity - SAME_TIME),
            "moneyness": (self.moneyness, np.exp(targets.log_moneyness - SAME_MONEYNESS)),
        }
        levels = []
        bucket_of = np.zeros(len(targets), int)
        for name, (edges, places) in cuts.items():
            if edges is not None:
                levels.append(pd.IntervalIndex.from_breaks(np.r_[0.0, edges, np.inf], name=name))
                bucket_of = bucket_of * (len(edges) + 1) + edges.searchsorted(places)
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
        return np.array([np.bincount(bucket_of, row, len(index)) for row in vegas]), index


def check_buckets(expiry: Any, moneyness: Any, clock: Clock) -> Buckets | None:
    if expiry is None and moneyness is None:
        return None
    if np.ndim(expiry) and are_dates(expiry):
        expiry = clock.years(expiry)
    buckets = Buckets(_edges("expiry_buckets", expiry), _edges("moneyness_buckets", moneyness))
    if buckets.moneyness is not None and buckets.moneyness[-1] > MAX_SHARE_OF_LEVEL:
        raise ValueError(
            f"moneyness_buckets are strikes over the forward, like 1.05, not {buckets.moneyness[-1]:g}."
        )
    return buckets


def _edges(name: str, value: Any) -> Floats | None:
    if value is None:
        return None
    if isinstance(value, str) or not np.iterable(value):
        raise ValueError(f"{name} must be a list of the edges between buckets, not {value!r}.")
    edges = np.array([checks.positive(f"Each of {name}", edge) for edge in value])
    if not 1 <= len(edges) <= MAX_EDGES or np.any(np.diff(edges) <= 0):
        raise ValueError(f"{name} must hold from 1 to {MAX_EDGES:,} edges, in rising order.")
    return edges
