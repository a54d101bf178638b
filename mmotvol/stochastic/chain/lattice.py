"""The reference chain in (x, factor), built forwards so that its nodes follow its own mass."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.kernels import Array, Rows
from mmotvol.kernels.cpu import CpuMove
from mmotvol.localvol.reach import sinh_nodes
from mmotvol.model.reference import chain_variance
from mmotvol.stochastic.chain.branches import Branches, factor_branches
from mmotvol.stochastic.chain.placement import Coordinate, Nodes, make_coordinate, place_nodes
from mmotvol.stochastic.chain.rows import BRANCHES, WINDOW, branched_rows
from mmotvol.stochastic.diffusion.model import LeveragedModel
from mmotvol.transport.lattice.adaptive import LATER_STEP_SHARE, RECENT_STEPS, lazy_stds

MAX_STATES = 1_200_000
"""Over all times. Each has 48 transitions, so a solve then holds about 0.8 GB."""

RESOLUTION = 1.0
"""Nodes to a standard deviation of the spot's step given its branch, whose variance is then right to 1e-6."""
LONG_STEP = 0.03
"""A step above this share of the time so far gets more nodes, or they would show in the density."""
LONG_STEP_TO_EXPIRY = 0.012
"""That share for a step to an expiry, where prices are read from the nodes alone."""
WIDEST_STD = 2.1
"""In nodes. A wider kernel would outgrow its window."""
NARROWEST_STD = 0.45
"""In nodes. A narrower kernel could not reach both neighbours."""
LEAST_SPACING_RATIO = 0.06
"""A layer with a lower ratio w is spaced as one with this. It would need too many nodes of its own."""
LEAST_MASS = 1e-8
"""The cores cover the nodes with more, counted above the money as their share of the forward."""
CORE_RANGE = (-6.0, 5.0)
"""But no x beyond these, where the spot is as good as 0, or no option is struck."""
END_GROWTH = 0.25
"""The ends move out by this share of a step's standard deviation, so every row can be a martingale."""
LEAST_END_GROWTH = 1e-3
"""Beyond ``END_RANGE`` they move out by only this much in x."""
END_RANGE = (-12.0, 8.0)
"""In x: far past any mass that matters."""
PROBE_RANGE = (-40.0, 30.0)
"""The vol is read over these x, which the ends never pass."""
PROBE_SPACING = 0.03
"""It is read at points that lie this share of their distance from the money apart."""
WIDEST_STEP = 0.7
"""A cap on a step's standard deviation in x under the local vol, which binds only far down a steep skew."""
DRIFT_WIDTH = math.sqrt(1.5)
"""In standard deviations. Over this to each side, a difference gives the drift's mean along the step."""
MOST_STRETCH = 0.25
"""Bounds the first-order change that the drift's slope makes to a kernel's width."""
LEAST_TEMPERATURE = 0.3
"""In steps. A row's temperature is its variance over the local vol's, so that a tilt is a change of leverage.
A colder row would turn any bend of the values into a jump."""

SHORT_STEP = 1 / 8
"""A step with under this share of the last full one's variance keeps its states: it would need too many."""
LONGEST_REST = 1 / 3
"""The factor rests in such steps, for at most this share of that variance."""


class States(NamedTuple):
    """One time of the chain: each state's ``x`` and ``mass``, where each layer begins, and its ``factor``."""

    x: Floats
    mass: Floats
    edges: Ints
    factor: Floats


class Built(NamedTuple):
    """A step's ``rows``, which are a martingale's, and the states after it."""

    rows: Rows
    states: States


def first_states() -> States:
    return States(x=np.zeros(1), mass=np.ones(1), edges=np.array([0, 1]), factor=np.zeros(1))


def reference_steps(model: LeveragedModel, times: Floats, smoothing_rates: Floats) -> Iterator[Built]:
    """The steps through the times. M has the variance that N leaves."""
    states = first_states()
    full_variance = 0.0
    rested = 0.0
    counts: list[int] = []
    for begin, end, rate in zip(times[:-1].tolist(), times[1:].tolist(), smoothing_rates, strict=True):
        maker = _StepMaker(model, begin, end, rate, states)
        if maker.variance < SHORT_STEP * full_variance and rested < LONGEST_REST * full_variance:
            step, edges, factor = maker.lazy_step()
            rested += maker.variance
        else:
            step, edges, factor = maker.full_step()
            full_variance = maker.variance
            rested = 0.0
        counts.append(len(step.target))
        to_come = LATER_STEP_SHARE * min(counts[-RECENT_STEPS:]) * (len(smoothing_rates) - len(counts))
        _check_size(sum(counts) + to_come)
        tilt = CpuMove(step).down(np.zeros(len(step.target)))
        rows = step._replace(
            reference_hedge=tilt.hedges[:, 0].copy(), log_norm=tilt.values / step.temperature
        )
        states = States(step.target, tilt.push(states.mass), edges, factor)
        yield Built(rows, states)


def _check_size(n_states: float) -> None:
    if not n_states <= MAX_STATES:
        raise ValueError(
            f"The lattice in spot and variance would need more than the limit of {MAX_STATES:,} states. Use "
            "fewer expiries or n_steps, a lower mixing, or a correlation further from -1 and 1."
        )


class _StepMaker:
    """One step from the ``source`` states, with that ``variance`` at the money.

    Arrays of two axes are (branches, states), since NumPy is slow along an axis of three.
    """

    def __init__(
        self, model: LeveragedModel, begin: float, end: float, smoothing_rate: float, source: States
    ) -> None:
        self.begin = begin
        self.end = end
        self.duration = end - begin
        self.long_step = LONG_STEP_TO_EXPIRY if end in model.surface.expiries else LONG_STEP
        self.process = model.factor.process
        self.source = source
        self.layer = np.repeat(np.arange(len(source.factor)), np.diff(source.edges))

        middle = (begin + end) / 2
        money_vol = model.surface.vol(middle, np.zeros(1))[0]
        self.variance = money_vol**2 * self.duration
        x = sinh_nodes(money_vol * math.sqrt(end), *PROBE_RANGE, spacing=PROBE_SPACING)
        variance = chain_variance(model.surface.vol(middle, x) ** 2, smoothing_rate)
        mean_ratios = model.mean_ratios.at(middle, x)
        vols = np.sqrt(np.minimum(variance, WIDEST_STEP**2 / self.duration) / mean_ratios)
        self.coordinate: Coordinate = make_coordinate(x, vols)
        self.z = self.coordinate.of(source.x)
        self.mean_ratios = np.interp(source.x, x, mean_ratios)

    def full_step(self) -> tuple[Rows, Ints, Floats]:
        """Given its branch, z is Gaussian, and leans the way that the correlation says."""
        branches = factor_branches(self.process, self.begin, self.end, self.source.factor)
        rho = self.process.rho
        layer = self._by_state(branches.layer)
        shares = self._by_state(branches.shares)
        variances = self._by_state(branches.variances)
        leans = self._by_state(rho * branches.shocks)
        half_widths = DRIFT_WIDTH * np.sqrt(np.maximum(variances, LEAST_SPACING_RATIO * self.duration))
        drifts, slopes = self.coordinate.drift(self.z + leans / 2, half_widths)
        centres = self.z + leans + variances * drifts
        stretches = np.clip(variances * slopes / 2, -MOST_STRETCH, MOST_STRETCH)
        stds = np.sqrt((1 - rho**2) * variances) * (1 + stretches)

        lows, highs = self._cores(len(branches.states), layer, shares, centres, stds)
        ends = self._ends(lows.min(), highs.max())
        spacings = self._spacings(branches)
        _check_size(np.sum((highs - lows) / spacings))
        nodes = place_nodes(lows, highs, spacings, ends)
        target = self.coordinate.to_x(nodes.z)

        centres = centres.clip(*ends)
        start, gaps = nodes.windows(layer, centres)
        if (is_stuck := ~self._can_be_martingale(target, start, shares)).any():
            centres[:, is_stuck] = self.z[is_stuck]
            start, gaps = nodes.windows(layer, centres)
        stds = np.maximum(stds, NARROWEST_STD * gaps)
        temperature = self._temperature((shares * stds**2).sum(0) / (1 - rho**2))
        start, shares, centres, stds = (
            np.ascontiguousarray(part.T) for part in (start, shares, centres, stds)
        )
        step = branched_rows(self.source.x, target, nodes.z, start, shares, centres, stds, temperature)
        return step, nodes.edges, branches.states

    def lazy_step(self) -> tuple[Rows, Ints, Floats]:
        """A walk on the same nodes with the right variance. It is as warm as a step as wide as they are."""
        source = self.source
        nodes = Nodes(self.z.copy(), source.edges)
        nodes.z[source.edges[:-1]], nodes.z[source.edges[1:] - 1] = self._ends(0.0, 0.0)
        target = self.coordinate.to_x(nodes.z)
        start, gaps = nodes.windows(self.layer, self.z)
        variances = self.duration * self.process.ratios(self.begin, source.factor)[self.layer]
        stds = gaps * np.minimum(lazy_stds(variances / gaps**2), WIDEST_STD)
        is_end = nodes.z != self.z
        stds[is_end] = np.maximum(stds, NARROWEST_STD * gaps)[is_end]

        def for_each_branch(values: Array) -> Array:
            return np.repeat(values[:, None], BRANCHES, axis=1)

        step = branched_rows(
            source=source.x,
            target=target,
            coordinate=nodes.z,
            start=for_each_branch(start),
            shares=np.tile([0.0, 1.0, 0.0], (len(start), 1)),
            centre=for_each_branch(self.z),
            kernel_std=for_each_branch(stds),
            temperature=self._temperature(np.maximum(variances, gaps**2)),
        )
        return step, source.edges, source.factor

    def _by_state(self, by_layer: Array) -> Array:
        """From (layers, branches)."""
        return np.repeat(by_layer.T, np.diff(self.source.edges), axis=1)

    def _cores(
        self, n_layers: int, layer: Ints, shares: Floats, centres: Floats, stds: Floats
    ) -> tuple[Floats, Floats]:
        """The range of z over which each new layer gets ``LEAST_MASS`` a node; 0 for one that never does."""
        weights = self.source.mass * np.exp(np.maximum(self.source.x, 0.0)) * shares / LEAST_MASS
        is_heavy = weights > 1
        reach = stds[is_heavy] * np.sqrt(2 * np.log(weights[is_heavy]))
        lows = np.full(n_layers, np.inf)
        highs = np.full(n_layers, -np.inf)
        np.minimum.at(lows, layer[is_heavy], centres[is_heavy] - reach)
        np.maximum.at(highs, layer[is_heavy], centres[is_heavy] + reach)
        limits = self.coordinate.of(np.array(CORE_RANGE))
        has_mass = lows <= highs
        return np.where(has_mass, lows.clip(*limits), 0.0), np.where(has_mass, highs.clip(*limits), 0.0)

    def _spacings(self, branches: Branches) -> Floats:
        """Each new layer's, from the widths of the kernels that lead to it."""
        own_variances = self.duration * self.process.ratios(self.end, branches.states)
        widest = np.zeros(len(own_variances))
        np.maximum.at(widest, branches.layer, branches.variances * (branches.shares > 0))
        variances = np.maximum(own_variances, LEAST_SPACING_RATIO * self.duration)
        resolution = RESOLUTION * math.sqrt(max(self.duration / self.end / self.long_step, 1.0))
        spacings = np.maximum(np.sqrt(variances) / resolution, np.sqrt(widest) / WIDEST_STD)
        return math.sqrt(1 - self.process.rho**2) * spacings

    def _ends(self, low: float, high: float) -> tuple[float, float]:
        """In z: past the cores from ``low`` to ``high``, and past the source's ends."""
        x = self.source.x
        growth = END_GROWTH * math.sqrt(self.duration)
        bottom = min(low, self.z[0]) - growth
        top = max(high, self.z[-1]) + growth
        lowest_x = min(END_RANGE[0], x[0] - LEAST_END_GROWTH)
        highest_x = max(END_RANGE[1], x[-1] + LEAST_END_GROWTH)
        lowest, highest = self.coordinate.of(np.array([lowest_x, highest_x]))
        return max(bottom, lowest), min(top, highest)

    def _can_be_martingale(self, target: Floats, start: Ints, shares: Floats) -> Bools:
        """Whether a row's windows, taken together, reach past its own spot on both sides."""
        levels = np.exp(target)
        own = np.exp(self.source.x)
        return ((shares * levels[start]).sum(0) < own) & ((shares * levels[start + WINDOW - 1]).sum(0) > own)

    def _temperature(self, variances: Floats) -> Floats:
        return np.maximum(variances / self.mean_ratios, LEAST_TEMPERATURE * self.duration)
