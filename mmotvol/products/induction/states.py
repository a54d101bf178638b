"""The base of inductions that remember one number of the path: an average, an extreme, or the last fixing.

That number is the state of the induction, on a grid of its own. The grid's sizes are judgements.
"""

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.localvol.reach import reach, sinh_nodes
from mmotvol.model.induction.legs import Event, Leg
from mmotvol.products.induction.fast_path import FastPath

STATE_SPACING = 0.06
"""As the mesh's spacing, but wider: a cubic reads between states, and each costs a whole induction."""
STATE_STDS = 4.5
"""Less far than the mesh reaches, since a state past the end is only held there and few paths get so far."""
STATE_CORE_STDS = 0.5
"""States are even within this many of the final standard deviations, where early fixings mostly fall."""
COARSE_FIXINGS = 52
"""With more fixings, states are √(fixings / this) times closer: a value bends within one period's std."""
MOST_REFINEMENT = 3.0
"""Caps that factor, since each state costs a whole induction."""
FEWEST_STATES_A_SIDE = 2
"""With the centre, that makes more than the four states which the cubic needs."""


class StateGrid:
    """Levels through ``centre`` that cover the range ``low`` to ``high`` of log(level / centre)."""

    def __init__(self, *, centre: float, core: float, low: float, high: float, spacing: float) -> None:
        margin = FEWEST_STATES_A_SIDE * core * spacing
        nodes = sinh_nodes(core=core, low=min(low, -margin), high=max(high, margin), spacing=spacing)
        self.centre = centre
        self.core = core
        self.spacing = spacing
        self.levels = centre * np.exp(nodes)
        self.centre_index = int(np.searchsorted(nodes, 0.0))

    def index_of(self, levels: Floats) -> Floats:
        """The fractional index of each level, held within the grid."""
        from_centre = np.arcsinh(np.log(levels / self.centre) / self.core) / self.spacing
        return (from_centre + self.centre_index).clip(0, len(self.levels) - 1)

    def leg(self, events: list[Event]) -> Leg:
        """A leg on these states that starts at the centre."""
        return Leg(events, n_states=len(self.levels), initial_state=self.centre_index)


class RunningInduction(FastPath):
    """Its ``dates`` are the fixings that are left."""

    methods: tuple[str, ...] = ("monte_carlo", "induction")

    value_resolution = 0.5
    """The states multiply the work, so the mesh is coarser."""
    difference_resolution = 0.5
    state_stds = STATE_STDS

    @property
    def _period_refinement(self) -> float:
        return float(np.clip(np.sqrt(len(self.dates) / COARSE_FIXINGS), 1.0, MOST_REFINEMENT))

    def _states_around(self, centre: float, resolution: float, direction: float = 0.0) -> StateGrid:
        """They cover the likely spots. With a ``direction``, only those on that side of the centre."""
        low, high = reach(self.extent.surface, self.extent.maturity, self.state_stds)
        log_forwards = np.log(self.curves.forward(np.r_[0.0, self.dates]) / centre)
        return StateGrid(
            centre=centre,
            core=STATE_CORE_STDS * self.extent.std,
            low=0.0 if direction > 0 else low + log_forwards.min(),
            high=0.0 if direction < 0 else high + log_forwards.max(),
            spacing=STATE_SPACING / resolution,
        )
