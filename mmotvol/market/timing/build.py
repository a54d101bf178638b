"""From the parameters ``clock`` and ``events`` and the quotes to a clock, and to the table of events."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME, future_times, grid_index, is_on_grid
from mmotvol._base.typing import Floats
from mmotvol.market.clock import Clock
from mmotvol.market.dates.calendars import exchange_named
from mmotvol.market.errors import QuoteError, warn
from mmotvol.market.quotes.market import Market
from mmotvol.market.quotes.targets import Targets
from mmotvol.market.timing.estimate import Estimate, estimate, event_intervals
from mmotvol.market.timing.events import Events, read_events
from mmotvol.market.timing.hours import ALWAYS_OPEN, TradingHours, exchange_hours, is_in_session
from mmotvol.market.timing.term_structure import TermStructure, term_structure

SHORTEST_HORIZON = 5.0
"""Trading hours are laid out for this many years, or to the last expiry. Later, one day hardly counts."""
CLEAR_ERRORS = 1.5
"""An event's variance must be this many standard errors above 0, or the user is told to give its size."""
EVENT_COLUMNS = {
    "event": object,
    "time": float,
    "implied_move": float,
    "move_error": float,
    "money_move": float,
    "given_move": float,
    "source": object,
}


@dataclass(frozen=True)
class ClockInputs:
    """All that a clock is estimated from."""

    structure: TermStructure
    hours: TradingHours
    events: Events

    def estimate(self) -> Estimate:
        return estimate(self.structure, self.hours, self.events)

    def clock(self, found: Estimate, blank: Clock) -> Clock:
        """``blank`` with the estimated weights and lumps. Each expiry is a knot, so that it maps exactly."""
        _, night_weight, weekend_weight = found.weights
        has_lump = found.lumps > 0
        if self.hours is ALWAYS_OPEN and not has_lump.any():
            return blank
        begins = self.events.begins[has_lump]
        ends = self.events.times[has_lump]
        times = _merged(self.structure.expiries, np.r_[begins, ends], self.hours.times)
        ordinary = found.weights @ self.hours.elapsed_at(times) / (found.weights @ self.hours.shares)
        shares_passed = np.clip((times[:, None] - begins) / (ends - begins), 0.0, 1.0)
        is_gap = ~is_in_session(ends, blank.exchange, blank.valuation_date)
        return dataclasses.replace(
            blank,
            night_weight=float(night_weight),
            weekend_weight=float(weekend_weight),
            times=times,
            variance_times=ordinary + shares_passed @ found.lumps[has_lump],
            event_edges=times[grid_index(times, np.sort(np.r_[begins, ends]))],
            gap_edges=times[grid_index(times, np.sort(np.r_[begins[is_gap], ends[is_gap]]))],
        )


def _merged(times: Floats, *groups: Floats) -> Floats:
    """0, the ``times`` and the groups in order. Of two within ``SAME_TIME``, the one listed first is kept."""
    times = np.append(0.0, times)
    for group in map(future_times, groups):
        times = np.union1d(times, group[~is_on_grid(times, group)])
    return times


def choose_exchange(
    clock: Any, listed_on: str | None, valuation_date: pd.Timestamp | None
) -> tuple[str | None, bool]:
    """The exchange on which dates are counted, and whether ``clock`` asks for its trading time."""
    if isinstance(clock, str) and clock in ("auto", "calendar"):
        return (None if valuation_date is None else listed_on), clock == "auto"
    try:
        exchange = exchange_named(clock).calendar or None
    except (LookupError, AttributeError):
        raise ValueError(
            "clock must be 'auto', 'calendar', or the code of an exchange with day sessions, such as 'XNYS', "
            f"not {clock!r}."
        ) from None
    if exchange is not None and valuation_date is None:
        raise QuoteError(f"clock={clock!r} needs to know the day and the hour: pass valuation_date.")
    return exchange, True


def hours_of(blank: Clock, in_trading_time: bool, last_expiry: float) -> TradingHours:
    """The trading hours of the clock's exchange; ``ALWAYS_OPEN`` in calendar time."""
    if not in_trading_time or blank.exchange is None or blank.valuation_date is None:
        return ALWAYS_OPEN
    return exchange_hours(blank.exchange, blank.valuation_date, max(last_expiry, SHORTEST_HORIZON))


def fit_clock(
    targets: Targets,
    valuation_date: pd.Timestamp | None,
    exchange: str | None,
    *,
    in_trading_time: bool,
    events: object,
) -> tuple[Clock, pd.DataFrame | None]:
    """The clock, and the table of events if there are any. It warns of a size that the quotes leave open."""
    blank = Clock(exchange=exchange, valuation_date=valuation_date)
    hours = hours_of(blank, in_trading_time, targets.maturity[-1])
    listed = read_events(events, valuation_date, exchange, np.unique(targets.maturity))
    if hours is ALWAYS_OPEN and not listed.labels:
        return blank, None
    inputs = ClockInputs(term_structure(targets), hours, listed)
    found = inputs.estimate()
    table = None
    if listed.labels:
        table = _event_table(inputs, found)
        warn(*_doubts(table, listed, found))
    return inputs.clock(found, blank), table


def clock_inputs(market: Market) -> ClockInputs:
    """What a market's clock was estimated from."""
    in_trading_time = market.clock.night_weight < 1
    hours = hours_of(market.clock, in_trading_time, market.targets.maturity[-1])
    table = events_of(market)
    moves = table["money_move"].where(table["source"] == "given")
    events = Events(tuple(table["event"]), table["time"].to_numpy(), moves.to_numpy())
    return ClockInputs(term_structure(market.targets), hours, events)


def with_money_moves(market: Market, moves: Floats) -> Market:
    """The market with new at-the-money ``moves`` for the events of a given size, and its clock refitted."""
    given = events_of(market)["given_move"]
    inputs = clock_inputs(market)
    events = dataclasses.replace(inputs.events, moves=np.where(given.isna(), np.nan, moves))
    inputs = dataclasses.replace(inputs, events=events)
    found = inputs.estimate()
    blank = Clock(exchange=market.clock.exchange, valuation_date=market.clock.valuation_date)
    table = _event_table(inputs, found).assign(given_move=given)
    return dataclasses.replace(market, clock=inputs.clock(found, blank), events=table)


def events_of(market: Market) -> pd.DataFrame:
    """A copy of the table of events, which may have no rows."""
    if market.events is not None:
        return market.events.copy()
    return pd.DataFrame({name: np.empty(0, kind) for name, kind in EVENT_COLUMNS.items()})


def _event_table(inputs: ClockInputs, found: Estimate) -> pd.DataFrame:
    events = inputs.events
    intervals = event_intervals(events, inputs.structure.expiries)
    is_past = events.times <= SAME_TIME
    is_given = ~np.isnan(events.moves)
    n_unknown = np.bincount(intervals, ~is_given & ~is_past)[intervals]
    source = np.select(
        [is_past, is_given, np.isnan(found.moves), n_unknown > 1],
        ["past", "given", "unknown", "shared"],
        default="quotes",
    )
    return pd.DataFrame(
        {
            "event": np.array(events.labels, object),
            "time": events.times,
            "implied_move": found.moves,
            "move_error": np.sqrt(found.moves**2 + found.errors) - found.moves,
            "money_move": found.moves,
            "given_move": events.moves,
            "source": source.astype(object),
        }
    )


def _doubts(table: pd.DataFrame, events: Events, found: Estimate) -> list[str]:
    source = table["source"].to_numpy()
    is_faint = (source == "quotes") & (found.moves**2 < CLEAR_ERRORS * found.errors)
    give_it = "Pass events with its size, as (time, move)."
    doubts = []
    for chosen, problem in (
        (
            source == "unknown",
            f"it is left out, as no expiries both with and without it are quoted. {give_it}",
        ),
        (source == "shared", f"no expiry lies between it and another, so they share one move. {give_it}"),
        (is_faint, f"the quotes hardly tell it from an ordinary day. Check its date. {give_it}"),
    ):
        if chosen.any():
            labels = ", ".join(np.array(events.labels)[chosen])
            doubts.append(f"For the event at {labels}: {problem} See events_.")
    return doubts
