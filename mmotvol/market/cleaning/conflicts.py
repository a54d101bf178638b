"""Set aside as few quotes as it takes for one arbitrage-free surface to meet all the other spreads."""

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.cleaning.envelope import TOLERANCE, as_calls, ask_envelopes
from mmotvol.market.cleaning.outliers import smile_prices
from mmotvol.market.quotes.targets import Targets

# The weights of the blame are judgements. They choose which quote goes, and never whether one must.
_LEAST_OFF_SMILE = 0.25
"""Half-spreads added to each distance from the smile, so that a quote on the smile can be blamed too."""
_MOST_OFF_SMILE = 20
"""The cap on a distance from the smile, in half-spreads, so that a very tight spread does not decide
alone."""
_SECOND_TRY_POWER = 3
"""The second try multiplies a quote's blame by (1 + rounds won) to this power. Less would repeat the
first."""


def find_conflicts(targets: Targets, idle_days: Floats) -> Bools:
    """Mark the quotes to drop. Those without a spread are never exactly consistent, and take no part.

    A conflict is a bid above the line between two asks. Of the three, the quote to go is the one in
    most conflicts, furthest off its neighbours' smile, and longest without a trade.
    """
    suspicion = 1 + np.log1p(idle_days)
    dropped, rounds_won = _eliminate(targets, suspicion)
    if rounds_won.any():
        # A quote that pushed others out may be the wrong one itself.
        second_try, _ = _eliminate(targets, suspicion * (1 + rounds_won) ** _SECOND_TRY_POWER)
        return min(dropped, second_try, key=np.count_nonzero)
    return dropped


def _eliminate(targets: Targets, suspicion: Floats) -> tuple[Bools, Floats]:
    """Drop quotes until no conflict is left. Also count the rounds of conflicts that each quote survived."""
    dropped = np.zeros(len(targets), bool)
    rounds_won = np.zeros(len(targets))
    while True:
        live = np.flatnonzero((targets.upper > targets.lower) & ~dropped)
        rest = targets.take(live)
        conflicts = _conflicts(rest)
        if not len(conflicts):
            return dropped, rounds_won
        losers = _most_to_blame(rest, conflicts, suspicion=suspicion[live], rounds_won=rounds_won[live])
        dropped[live[losers]] = True
        involved = live[np.unique(conflicts[conflicts >= 0])]
        rounds_won[involved[~dropped[involved]]] += 1


def _most_to_blame(targets: Targets, conflicts: Ints, *, suspicion: Floats, rounds_won: Floats) -> Ints:
    """One quote of each conflict. A bid is blamed for lying above the smile, and an ask for lying below."""
    half_spread = (targets.upper - targets.lower) / 2
    above_smile = (targets.price - smile_prices(targets, conflicts.ravel())) / half_spread

    def blame(quotes: Ints, off_smile: Floats) -> Floats:
        n_conflicts = np.bincount(quotes[quotes >= 0], minlength=len(targets)) + rounds_won
        score = n_conflicts * (_LEAST_OFF_SMILE + np.clip(off_smile, 0, _MOST_OFF_SMILE)) * suspicion
        return np.where(quotes >= 0, score[quotes], 0)

    bids, asks = np.hsplit(conflicts, [1])
    blames = np.hstack([blame(bids, above_smile), blame(asks, -above_smile)])
    return conflicts[np.arange(len(conflicts)), blames.argmax(axis=1)]


def _conflicts(targets: Targets) -> Ints:
    """A row (bid, ask to its left, ask to its right) for every bid that is too high; -1 for no quote."""
    moneyness, bid, ask = as_calls(targets.log_moneyness, targets.lower, targets.upper)
    envelopes = ask_envelopes(targets.maturity, moneyness, ask)
    found = [np.empty((0, 3), int)]
    for span, envelope in zip(by_expiry(targets.maturity), envelopes, strict=True):
        too_high = span.start + np.flatnonzero(envelope.excess(moneyness[span], bid[span]) > TOLERANCE)
        if len(too_high):
            left, right = envelope.supports(moneyness[too_high])
            found.append(np.column_stack([too_high, left, right]))
    return np.concatenate(found)
