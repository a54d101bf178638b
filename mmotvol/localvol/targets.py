"""What the local vol is asked to match at each expiry, and how closely."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.black import unit_price
from mmotvol.market.quotes.targets import Targets

NO_WEIGHT = 1e30
"""The ``scale`` of a price that does not count. It is finite because compiled loops assume finite numbers."""
NO_BOUND = 1e9
"""A bound that no log price reaches, finite for the same reason."""

CALENDAR_EXPONENT = 0.05
"""A quote at T bounds the std at an earlier t by its own times (t / T) ** this. At 0 that leaves no variance
for the time between, and at 0.5 it would forbid any vol that falls with maturity."""
CALENDAR_CLEARANCE = 0.4
"""A bound stays this many stds from the expiry's own quotes. A nearer one would compete with them."""
CALENDAR_REACH = 3.5
"""Bounds lie within this many stds of the money. Beyond, the grid's log prices are too inexact to bound."""
CALENDAR_BOUNDS_PER_STD = 2
"""Prices are smooth at this spacing, so more bounds would only add work."""
CALENDAR_BOUND_SCALE = 0.03
"""An excess of 3% in price costs as much as one scale at a quote: it shapes a wing, and yields to quotes."""


@dataclass(frozen=True)
class SliceTarget:
    """One expiry's m prices and their bounds, as arrays (m) in units of log price.

    The loss is a smooth Huber function of the distance from ``log_price`` over ``scale``, plus another of the
    distance outside [``low``, ``high``] over ``bound_scale``. At a quote, the second is the bid/ask penalty.

    The first ``n_quotes`` entries are quotes, of which ``n_exact`` have no spread or scatter. The rest are
    calendar bounds or wing priors.
    """

    expiry: float
    log_moneyness: Floats
    log_price: Floats
    scale: Floats
    low: Floats
    high: Floats
    bound_scale: Floats
    n_quotes: int
    n_exact: int

    @cached_property
    def has_price(self) -> Bools:
        """The entries that give a price and not only a bound."""
        return self.scale < NO_WEIGHT

    @cached_property
    def span(self) -> tuple[float, float]:
        """The lowest and highest log strike among the prices and the money."""
        k = self.log_moneyness[self.has_price]
        return float(k.min(initial=0)), float(k.max(initial=0))

    def extended(
        self,
        log_moneyness: Floats,
        log_price: Floats,
        *,
        scale: Floats | float = NO_WEIGHT,
        high: Floats | float = NO_BOUND,
        bound_scale: float = 1.0,
    ) -> "SliceTarget":
        """This target with more entries: prices if they have a ``scale``, upper bounds if a ``high``."""
        present = len(self.log_moneyness)

        def joined(old: Floats, new: Floats | float) -> Floats:
            values = np.empty(present + len(log_moneyness))
            values[:present] = old
            values[present:] = new
            return values

        return dataclasses.replace(
            self,
            log_moneyness=joined(self.log_moneyness, log_moneyness),
            log_price=joined(self.log_price, log_price),
            scale=joined(self.scale, scale),
            low=joined(self.low, -NO_BOUND),
            high=joined(self.high, high),
            bound_scale=joined(self.bound_scale, bound_scale),
        )


def with_calendar_bounds(
    slice_targets: list[SliceTarget], targets: Targets, stds: Floats
) -> list[SliceTarget]:
    """Bound each expiry, where it has no quotes, by the later ones: prices cannot fall with time.

    Slices are fitted in order, so a free wing could otherwise rise past what a later quote allows.
    """
    maturity = targets.maturity[targets.has_mid]
    quoted_k = targets.log_moneyness[targets.has_mid]
    # A quote's cap, times t ** CALENDAR_EXPONENT, is the largest std that it allows at an earlier time t.
    quoted_caps = targets.std[targets.has_mid] / maturity**CALENDAR_EXPONENT
    expiries = [slice_target.expiry for slice_target in slice_targets]
    starts = [*maturity.searchsorted(expiries).tolist(), len(maturity)]

    bounded = list(slice_targets)
    k = np.empty(0)
    caps = np.empty(0)
    for index in reversed(range(len(slice_targets))):
        own = slice(starts[index], starts[index + 1])
        time_factor = expiries[index] ** CALENDAR_EXPONENT
        is_clear = _distance_to_nearest(k, quoted_k[own]) > CALENDAR_CLEARANCE * stds[index]
        is_in_reach = np.abs(k) < CALENDAR_REACH * time_factor * caps
        kept = is_clear & is_in_reach
        k = k[kept]
        caps = caps[kept]
        if len(k):
            spaced = _thinned(k, stds[index])
            k = k[spaced]
            caps = caps[spaced]
            high = np.log(unit_price(k, caps * time_factor))
            bounded[index] = bounded[index].extended(k, high, high=high, bound_scale=CALENDAR_BOUND_SCALE)
        k = np.concatenate((quoted_k[own], k))
        caps = np.concatenate((quoted_caps[own], caps))
    return bounded


def _distance_to_nearest(k: Floats, sorted_k: Floats) -> Floats:
    edges = np.concatenate(([-np.inf], sorted_k, [np.inf]))
    right = edges.searchsorted(k)
    return np.minimum(edges[right] - k, k - edges[right - 1])


def _thinned(k: Floats, std: float) -> Ints:
    """The position of the first strike in each cell of an even grid."""
    cells = np.rint(CALENDAR_BOUNDS_PER_STD / std * k)
    _, positions = np.unique(cells, return_index=True)
    return positions
