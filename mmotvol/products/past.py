"""Where a script takes up a trade that began earlier: from its terms, or else from the table of closes."""

from collections.abc import Callable, Sized
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.scripts.recorder import Recorder


class Opening(NamedTuple):
    """The ``spot`` at the ``time`` from which a script goes on through the ``later_dates``.

    ``stated_dates`` have passed, and the terms account for them.
    """

    time: float
    spot: Any
    later_dates: Floats
    stated_dates: Floats = np.empty(0)


def start_of(product: Any, trade: Recorder) -> float | None:
    """The years to a product's ``start``, if it has one."""
    if product.start is None:
        return None
    start = trade.years("start", product.start)
    maturity = trade.years("maturity", product.maturity)
    if start >= maturity:
        raise ValueError(
            f"start, at {trade.in_words(start)}, must be before the maturity of {trade.in_words(maturity)}."
        )
    return start


def opening(
    trade: Recorder, fixings: Any, start: float | None, maturity: float, stated: float | None
) -> Opening:
    """The ``stated`` spot, or that at the start, or at a first fixing that has come, or else today's."""
    dates = trade.schedule("fixings", fixings, maturity, start)
    if stated is not None:
        return Opening(0.0, stated, dates[dates >= 0], dates[dates < 0])
    if start is None and dates[0] > 0:
        return Opening(0.0, trade.spot, dates)
    time = dates[0] if start is None else start
    return Opening(time, trade.fixing(time), dates[dates > time])


def sum_over_returns(trade: Recorder, first: Opening, accrued: float, summand: Callable[[Any], Any]) -> Any:
    """``accrued``, plus the ``summand`` of each fixing over the one before.

    The induction is left the ``last_fixing`` that is known, and what has ``accrued`` up to it.
    """
    last_fixing = first.spot
    trade.remember(last_fixing=last_fixing, accrued=accrued)
    for spot in map(trade.fixing, first.later_dates):
        accrued = accrued + summand(spot / last_fixing)
        last_fixing = spot
        trade.remember(last_fixing=last_fixing, accrued=accrued)
    return accrued


def after_own_fixings(name: str, dates: Floats, past_fixings: Sized) -> Floats:
    """The dates that a product's own ``past_fixings`` leave. Those must match any dates that have passed."""
    if not len(past_fixings):
        return dates
    n_passed = np.count_nonzero(dates < 0)
    if n_passed not in (0, len(past_fixings)):
        raise ValueError(
            f"{n_passed} of the dates in {name} have passed, but past_fixings holds {len(past_fixings)} "
            "spots. Give one for each."
        )
    return dates[n_passed:]
