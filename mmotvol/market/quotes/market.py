"""Prepared quotes: what cleaning hands to the calibration."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.targets import Targets

CONTRADICTED = ("stale", "outlier", "arbitrage")
"""The statuses of quotes that may have been set aside for contradicting the others."""


@dataclass(frozen=True, eq=False)
class Market:
    """Prepared quotes. ``index`` and every array have one entry per input row.

    ``status`` is "used" or the reason why not. ``bid``, ``ask`` and ``price`` (the mid beside a
    spread) are discounted European prices, NaN where unknown; ``exercise_premium`` is what was taken
    off an American quote to get them. ``target`` indexes ``targets``, and is -1 for a row not used.
    ``expiries`` says how each forward and discount was found; it is None if a release did not record that.
    ``events`` is the table of those in the ``clock``, or None if there are none.
    """

    curves: Curves
    valuation_date: pd.Timestamp | None
    index: pd.Index
    status: NDArray[np.str_]
    maturity: Floats
    strike: Floats
    is_call: Bools
    bid: Floats
    ask: Floats
    price: Floats
    exercise_premium: Floats
    target: Ints
    targets: Targets
    expiries: pd.DataFrame | None = None
    clock: Clock = field(default_factory=Clock)
    events: pd.DataFrame | None = None

    @property
    def clocked_targets(self) -> Targets:
        """The targets with their maturities in variance time."""
        return replace(self.targets, maturity=self.clock.variance_time(self.targets.maturity))
