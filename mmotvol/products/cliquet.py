"""The cliquet, whose state is the last fixing."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.market.errors import warn
from mmotvol.market.schedules import Schedule, When
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells, mean_ramp
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.induction.mesh import TAIL_STDS
from mmotvol.products.induction.states import RunningInduction
from mmotvol.products.past import opening, start_of, sum_over_returns
from mmotvol.products.terms import Product
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder

LARGEST_USUAL_LIMITS = {"local_floor": 1.0, "local_cap": 1.0, "global_floor": 5.0, "global_cap": 5.0}
"""From a doubling in one period, or a sum of 500%, a limit is more likely to be in percent."""


@dataclass(frozen=True)
class Cliquet(Product):
    """A sum of returns, with limits on each and on the whole.

    The returns run from today's spot through the fixings. At maturity it pays::

        notional * clip(sum(clip(return, local_floor, local_cap)), global_floor, global_cap)

    Limits are decimals, such as 0.02 for 2%. With a global limit, only Monte Carlo can price it.

    Parameters
    ----------
    maturity : float or date
        The payment date, in years or as a date.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    fixings : int or sequence of times, default 12
        The dates on which the periods end: a count of evenly spaced ones that end at maturity, or a rising
        list.
    local_floor : float or None, default 0.0
        The least that one return counts for; ``None`` is no limit.
    local_cap : float, optional
        The most that one return counts for.
    global_floor : float, optional
        The least that the sum counts for.
    global_cap : float, optional
        The most that the sum counts for.
    notional : float, default 1.0
        The amount that the sum multiplies.
    last_fixing : float, optional
        For a trade that began earlier: the spot from which the next return runs, in place of today's.
    accrued_return : float, default 0.0
        The sum of its returns up to ``last_fixing``, each within its local limits.
    start : float or date, optional
        When it began. The close then stands in for today's spot, and a count of dates runs from then.

    Examples
    --------
    >>> from mmotvol.products import Cliquet
    >>> cliquet = Cliquet(1.0, local_floor=-0.01, local_cap=0.02, global_floor=0)
    """

    maturity: When
    _: KW_ONLY
    fixings: Schedule = 12
    local_floor: float | None = 0.0
    local_cap: float | None = None
    global_floor: float | None = None
    global_cap: float | None = None
    notional: float = 1.0
    last_fixing: float | None = None
    accrued_return: float = 0.0
    start: When | None = None

    _own_checks: ClassVar = dict.fromkeys([*LARGEST_USUAL_LIMITS, "accrued_return"], checks.finite)
    _past_terms: ClassVar = "last_fixing and accrued_return"

    def _check_together(self) -> None:
        checks.ordered(self, "local_floor", "local_cap")
        checks.ordered(self, "global_floor", "global_cap")
        self._check_needs("accrued_return", "last_fixing")
        for name, largest in LARGEST_USUAL_LIMITS.items():
            limit = getattr(self, name) or 0.0
            if not -largest <= limit < largest:
                warn(
                    f"{name} is a decimal, so {limit:g} is {limit:.0%}. For {limit:g}%, pass {limit / 100:g}."
                )

    def _script(self, trade: Recorder) -> None:
        maturity = trade.years("maturity", self.maturity)
        first = opening(trade, self.fixings, start_of(self, trade), maturity, self.last_fixing)
        total = sum_over_returns(trade, first, self.accrued_return, self._limited_return)
        trade.pay(self.notional * _limited(total, self.global_floor, self.global_cap), maturity)

    def _limited_return(self, ratio: Any) -> Any:
        return _limited(ratio - 1, self.local_floor, self.local_cap)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath | None:
        """Global limits would need the sum of the returns as a second state."""
        if self.global_floor is None and self.global_cap is None and "last_fixing" in record.state:
            return CliquetInduction(model, record, self)
        return None


class CliquetInduction(RunningInduction):
    value_resolution = 1.0
    """Each period's kink adds its own error, which on the usual coarser mesh comes to over 1 bp a year."""
    state_stds = TAIL_STDS
    """As far as the mesh, since a return from a fixing that was held at the end would be far too low."""

    def __init__(self, model: LocalVolModel, record: Record, product: Cliquet) -> None:
        super().__init__(model, record.times, record.maturity)
        self.product = product
        self.last_fixing = record.state["last_fixing"]
        self.accrued = record.state["accrued"]

    def legs(self, resolution: float) -> list[Leg]:
        states = self._states_around(self.last_fixing, resolution * self._period_refinement)
        product = self.product
        accrued_per_fixing = self.accrued / len(self.dates)

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            returns = cells.spots / states.levels - 1
            widths = cells.widths / states.levels
            limited = returns + accrued_per_fixing
            if product.local_floor is not None:
                limited += mean_ramp(product.local_floor - returns, widths)
            if product.local_cap is not None:
                limited -= mean_ramp(returns - product.local_cap, widths)
            cash = product.notional * self.discount * limited
            return Update(cash, next_state=states.index_of(cells.spots))

        return [states.leg([Event(t, fix) for t in self.dates])]


def _limited(value: Any, floor: float | None, cap: float | None) -> Any:
    """NumPy 2.0 refuses to clip without either limit."""
    return value if floor is None and cap is None else np.clip(value, floor, cap)
