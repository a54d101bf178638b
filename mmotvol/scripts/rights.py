"""When an issuer calls or a holder puts: Longstaff and Schwartz's regression, from the last right backwards.

The value of going on is piecewise linear in the spot and in each of the script's *states*, which are the
values known at the right that later flows use. Each state's slope also varies with the spot. Among
several underlyings the script's own performance stands for the spot, and their spots are states.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Value
from mmotvol.scripts.program import Program
from mmotvol.scripts.record import Discount, Flow, Record
from mmotvol.scripts.tape import Node

SPOT_KNOTS = 19
STATE_KNOTS = 7
"""Knots of the function of the spot, and of those with a state. More follow the regression's noise."""
KNOT_STDS = 2.7
"""The knots are at the quantiles of even normal scores up to this, and at the lowest and highest path."""
MOST_STATES = 6
"""The latest so many are used. Each adds 18 coefficients."""
PATHS_A_COEFFICIENT = 20
"""Where fewer paths are alive, the later functions are left out."""
RAMP_STDS = 0.15
"""The width of a smoothed decision, in stds of its gain. What it costs goes as the square of this."""
SINGULAR = 1e-11
"""The functions overlap, as each holds a constant. Directions this much weaker than the best are dropped."""


class _Term(NamedTuple):
    """A function that is linear between ``knots`` in one state, ``times`` another, standardised, if any."""

    state: int
    knots: Floats
    times: tuple[int, float, float] | None = None

    def multiplier(self, states: list[Value]) -> Value:
        if self.times is None:
            return 1.0
        state, mean, std = self.times
        return (states[state] - mean) / std


class Rule(NamedTuple):
    """The value of going on, at a right's date, from the nodes numbered ``states``: first the spot."""

    states: list[int]
    terms: list[_Term]
    heights: list[Floats]
    width: float = 0.0

    def gain(self, right: Flow, states: list[Value], amount: Value) -> Value:
        """What the owner gets by ending the trade, over going on."""
        going_on = sum(
            np.interp(states[term.state], term.knots, heights) * term.multiplier(states)
            for term, heights in zip(self.terms, self.heights, strict=True)
        )
        return right.owner * (amount - going_on)

    def used(self, right: Flow, states: list[Value], amount: Value, is_smoothed: bool) -> Value:
        """1 on the paths where the owner ends the trade, and 0 on the others."""
        gain = self.gain(right, states, amount)
        if is_smoothed and self.width and right.date:
            return np.clip(gain / self.width + 0.5, 0.0, 1.0)
        return 1.0 * (gain > 0)


def kept_values(states: list[list[Node]]) -> int:
    """How many numbers ``rules_of`` holds for each path."""
    return sum(len(own) + 3 for own in states)


def rules_of(
    record: Record, states: list[list[Node]], discount: Discount, batches: Iterable[Floats]
) -> dict[int, Rule]:
    """By each right's number. The batches are spots (paths, times), other than those to be valued."""
    program = Program(record.tape, [*record.outputs, *(node for own in states for node in own)])
    tables = [_tables(record, discount, states, program, spots) for spots in batches]
    rules = {}
    value: Value = 0.0
    for place, right in reversed(list(enumerate(record.rights))):
        later, is_alive, amounts, *seen = np.hstack([batch[place] for batch in tables])
        is_alive = is_alive > 0
        value = value + later
        rule = _fitted([each[is_alive] for each in seen], value[is_alive] / discount(right.paid))
        gains = rule.gain(right, seen, amounts)
        value = np.where(is_alive & (gains > 0), amounts * discount(right.paid), value)
        width = RAMP_STDS * gains[is_alive].std() if is_alive.any() else 0.0
        rules[right.number] = rule._replace(states=[node.number for node in states[place]], width=width)
    return rules


def _tables(
    record: Record, discount: Discount, states: list[list[Node]], program: Program, spots: Floats
) -> list[Floats]:
    """For each right: the payments' value up to the next, who is alive, its amount and its states."""
    values = program.run(np.ascontiguousarray(spots.T), {})
    record.check_finite(values)
    tables: list[Floats] = []
    for flow in record.flows:
        if flow.owner:
            assert flow.ends is not None
            rows = [values[node.number] for node in (flow.ends, flow.amount, *states[len(tables)])]
            tables.append(np.array(np.broadcast_arrays(np.zeros(len(spots)), *rows)))
        elif tables:
            tables[-1][0] += discount(flow.paid) * values[flow.amount.number]
    return tables


def states_of(record: Record) -> list[list[Node]]:
    """For each right: its spot, and the latest nodes that are known then and used afterwards."""
    nodes = sorted([*record.program.fixings, *record.program.nodes], key=lambda node: node.number)
    last_time = np.full(len(record.tape), -np.inf)
    last_flow = np.full(len(record.tape), -1)
    for node in nodes:
        for argument in node.arguments:
            last_time[argument.number] = max(last_time[argument.number], node.time)
    for place, flow in enumerate(record.flows):
        last_flow[flow.amount.number] = place
    numbers = np.array([node.number for node in nodes], int)
    times = np.array([node.time for node in nodes])
    states = []
    for place, flow in enumerate(record.flows):
        if flow.spot is not None and flow.ends is not None:
            time = flow.date + record.now + SAME_TIME
            is_state = (times <= time) & ((last_time[numbers] > time) | (last_flow[numbers] > place))
            is_state &= (numbers != flow.spot.number) & (numbers != flow.ends.number)
            own = [record.tape[number] for number in numbers[is_state][-MOST_STATES:]]
            states.append(list(dict.fromkeys([flow.spot, *own, *_members(flow.spot)])))
    return states


def _members(spot: Node) -> list[Node]:
    """The fixings at a right's date from which a performance is made, unless they are one or many."""
    members = list(dict.fromkeys(node for node in spot.arguments if node.time == spot.time))
    return members if 1 < len(members) <= MOST_STATES else []


def _fitted(states: list[Floats], values: Floats) -> Rule:
    """By least squares. With no path alive, the right is never asked for."""
    if not len(values):
        return Rule([], [], [])
    terms = [_Term(0, _knots(states[0], SPOT_KNOTS))]
    for state, seen in enumerate(states[1:], start=1):
        if np.isfinite(seen).all() and np.ptp(seen) > 0:
            terms.append(_Term(state, _knots(seen, STATE_KNOTS)))
            terms.append(_Term(0, _knots(states[0], STATE_KNOTS), times=(state, seen.mean(), seen.std())))
    counts = np.cumsum([len(term.knots) for term in terms])
    terms = terms[: max(int(counts.searchsorted(len(values) / PATHS_A_COEFFICIENT)), 1)]
    basis = np.vstack([_hats(states[term.state], term.knots) * term.multiplier(states) for term in terms])
    heights = np.linalg.lstsq(basis @ basis.T, basis @ values, rcond=SINGULAR)[0]
    return Rule([], terms, np.split(heights, counts[: len(terms) - 1]))


def _knots(values: Floats, count: int) -> Floats:
    shares = np.r_[0.0, ndtr(np.linspace(-KNOT_STDS, KNOT_STDS, count)), 1.0]
    return np.unique(np.sort(values)[np.rint(shares * (len(values) - 1)).astype(int)])


def _hats(values: Floats, knots: Floats) -> Floats:
    """(knots, paths): each knot's share in the interpolation of each value."""
    places = np.interp(values, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(places - np.arange(len(knots))[:, None]), 0.0)
