"""The ``events`` parameter: announcements, each with its time and perhaps its size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.checks import is_number
from mmotvol._base.times import MAX_HORIZON, SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market.dates.years import SECOND, is_plain, to_timestamp, years_until
from mmotvol.market.errors import QuoteError, warn

EVENT_LENGTH = 60 * SECOND
"""An event's variance accrues over the minute up to its time. That is too short to reach back over an
expiry, and long enough to hold many steps that are each far above ``SAME_TIME``."""
MAX_EVENTS = 1000
"""Room for a weekly figure over twenty years. Each event adds time steps."""
MAX_MOVE = 1.0
"""A standard deviation of 100% is beyond any announcement, and below most that are given in percent."""
_FORM = "a list of times or dates, or of (time or date, move)"


@dataclass(frozen=True)
class Events:
    """Events in order of ``times``, with their ``labels`` as given and their ``moves``, NaN if unknown."""

    labels: tuple[str, ...]
    times: Floats
    moves: Floats

    @property
    def begins(self) -> Floats:
        """When each event's variance begins to accrue; never before today."""
        return np.maximum(self.times - EVENT_LENGTH, 0.0)


def read_events(
    events: object, valuation_date: pd.Timestamp | None, exchange: str | None, expiries: Floats
) -> Events:
    """Check the parameter, and count its times from the valuation date."""
    entries = _entries(events)
    if len(entries) > MAX_EVENTS:
        raise QuoteError(f"events lists {len(entries):,} events, past the limit of {MAX_EVENTS:,}.")
    times = np.array([_time(when, valuation_date, exchange, expiries) for when, _ in entries], float)
    moves = np.array([_move(when, move) for when, move in entries], float)
    order = np.argsort(times)
    labels = tuple(str(entries[index][0]) for index in order)
    for index in np.flatnonzero(np.diff(times[order]) < EVENT_LENGTH - SAME_TIME):
        raise QuoteError(
            f"In events, {labels[index]} and {labels[index + 1]} are less than a minute apart. Keep one."
        )
    return Events(labels, times[order], moves[order])


def _entries(events: Any) -> list[tuple[Any, Any]]:
    """Pairs of a time and a move, which is None where it is not given."""
    if events is None:
        return []
    holds_moves = (
        isinstance(events, pd.Series) and events.dtype.kind == "f" and events.index.dtype.kind != "i"
    )
    if isinstance(events, Mapping) or holds_moves:
        return list(events.items())
    if isinstance(events, str | bytes | pd.DataFrame) or not np.iterable(events):
        raise QuoteError(f"events must be {_FORM}, not {events!r}.")
    if isinstance(events, tuple) and len(events) == 2 and is_number(events[1]) and not is_number(events[0]):
        raise QuoteError(f"events must be {_FORM}. For one event with its move, write [{events!r}].")
    entries = []
    for event in events:
        parts = tuple(event) if isinstance(event, tuple | list | np.ndarray) else (event, None)
        if len(parts) != 2:
            raise QuoteError(f"events must be {_FORM}, but holds {event!r}.")
        entries.append((parts[0], parts[1]))
    return entries


def _time(when: Any, valuation_date: pd.Timestamp | None, exchange: str | None, expiries: Floats) -> float:
    if is_number(when):
        if not abs(when) <= MAX_HORIZON:
            raise QuoteError(f"In events, a time is at most {MAX_HORIZON:g} years or a date, not {when!r}.")
        return float(when)
    stamp = to_timestamp(when, "In events, the date")
    if valuation_date is None:
        raise QuoteError("events has dates: pass valuation_date, or give their times in years.")
    time = float(years_until([stamp], valuation_date, exchange, from_close=True)[0])
    if is_plain(stamp) and (np.abs(np.append(expiries, 0.0) - time) < 0.5 / 365).any():
        warn(
            f"The event on {when} has no time of day, and an expiry or the valuation falls on that day. It "
            f"is taken to come by the close. If it is later, pass its time, as in '{stamp:%Y-%m-%d} 16:05'."
        )
    return time


def _move(when: Any, move: Any) -> float:
    if move is None:
        return math.nan
    if not (is_number(move) and 0 <= move < MAX_MOVE):
        raise QuoteError(
            f"In events, the move at {when} must be a decimal from 0 to below {MAX_MOVE:g}, such as 0.06 "
            f"for 6%, not {move!r}."
        )
    return float(move)
