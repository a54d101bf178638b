"""Set aside as few spreads as it takes for one arbitrage-free surface to meet all the others."""

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.cleaning.envelope import TOLERANCE, UNIT_FORWARD, as_calls
from mmotvol.market.cleaning.outliers import smile_prices
from mmotvol.market.quotes.targets import Targets


def find_conflicts(targets: Targets, idle_days: Floats) -> Bools:
    """Mark the quotes to drop. Those without a spread are never exactly consistent, and take no part.

    A conflict is a bid above the line between two asks. Of the three, the quote to go is the one in
    most conflicts, furthest off its neighbours' smile, and longest without a trade.
    """
    doubt = 1 + np.log1p(idle_days)
    dropped, victims = _eliminate(targets, doubt)
    if victims.any():
        # A quote that pushed others out may be the wrong one itself.
        second, _ = _eliminate(targets, doubt * (1 + victims) ** 3)
        return min(dropped, second, key=np.count_nonzero)
    return dropped


def _eliminate(targets: Targets, doubt: Floats) -> tuple[Bools, Floats]:
    """Drop quotes until no conflict is left. Also counts the rounds in which each pushed another out."""
    dropped = np.zeros(len(targets), bool)
    victims = np.zeros(len(targets))
    while True:
        live = np.flatnonzero((targets.upper > targets.lower) & ~dropped)
        rest = targets.take(live)
        if not len(live) or not (conflicts := _conflicts(rest)).size:
            return dropped, victims
        off_smile = (rest.price - smile_prices(rest)) / ((rest.upper - rest.lower) / 2)
        blame = np.zeros(conflicts.shape)
        for role, sign in ((slice(0, 1), 1), (slice(1, 3), -1)):
            quotes = conflicts[:, role]
            count = np.bincount(quotes[quotes >= 0], minlength=len(live)) + victims[live]
            score = count * (0.25 + np.clip(sign * off_smile, 0, 20)) * doubt[live]
            blame[:, role] = np.where(quotes >= 0, score[quotes], 0)
        dropped[live[conflicts[np.arange(len(conflicts)), blame.argmax(axis=1)]]] = True
        involved = live[np.unique(conflicts[conflicts >= 0])]
        victims[involved[~dropped[involved]]] += 1


def _conflicts(targets: Targets) -> Ints:
    """A row (bid, ask to its left, ask to its right) for every bid that is too high; -1 for no quote."""
    x, bid, ask = as_calls(targets.log_moneyness, targets.lower, targets.upper)
    ids = np.arange(len(targets))
    envelope = UNIT_FORWARD
    found = [np.empty((0, 3), int)]
    for span in reversed(by_expiry(targets.maturity)):
        envelope = envelope.lowered_by(x[span], ask[span], ids[span])
        high = ids[span][envelope.excess(x[span], bid[span]) > TOLERANCE]
        if len(high):
            found.append(np.column_stack([high, *envelope.supports(x[high])]))
    return np.concatenate(found)
