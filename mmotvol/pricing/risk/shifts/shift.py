"""What is moved, and how the smile follows: the arguments of a shift, checked."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mmotvol._base import checks
from mmotvol._base.times import MAX_HORIZON, SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.curves import Curves
from mmotvol.market.dates.years import years_until
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.fitted import FittedModel

STICKY_STRIKE = 1.0
LOCAL_VOL = "local_vol"
_RATIOS = {"sticky_strike": STICKY_STRIKE, "sticky_moneyness": 0.0}
MAX_RATIO = 5.0
"""Measured skew-stickiness ratios lie between 0 and 2.5 or so."""
MAX_RISE = 4.0
MAX_VOL_SHIFT = 2.0
MAX_RATE_SHIFT = 0.5
"""Beyond any stress test, and below most shifts that were given in percent."""
FRONT = 30 / 365
"""The maturity up to which ``front_vol`` moves every vol in full: that of VIX, by which shocks are sized."""
SAME_WAIT = 1e-6
"""Without dates, expiries that have come nearer by the same time to within half a minute tell the wait."""

Dynamics = float | str
"""A skew-stickiness ratio, or ``LOCAL_VOL``."""
VolShape = Callable[[Floats, Floats], Floats | float]
"""A multiple of a move of the vol, by each option's maturity and log strike over the forward."""


def parallel(maturity: Floats, forward_k: Floats) -> float:
    return 1.0


@dataclass(frozen=True)
class Shift:
    """The moves that an estimator's ``shifted`` defines, and a wait.

    After ``elapsed`` years the valuation date is ``date``. ``curves`` stand in for the rolled ones, if given.
    Each implied vol moves by ``vol`` times the ``vol_shape`` there.
    """

    spot: float = 0.0
    vol: float = 0.0
    rate: float = 0.0
    elapsed: float = 0.0
    date: pd.Timestamp | None = None
    curves: Curves | None = None
    vol_shape: VolShape = parallel
    skew: float = 0.0
    front_vol: float = 0.0
    dividend: float = 0.0

    def level_moves(self, maturity: Floats) -> Floats:
        """What is added to a whole smile. A front vol that fades as 1 / √t adds the same std to each."""
        return self.vol + self.front_vol * np.sqrt(FRONT / np.maximum(maturity, FRONT))

    def skew_moves(self, stds_from_forward: Floats) -> Floats:
        """Linear in delta, so that the wings stay bounded: 25-delta puts gain about half of ``skew``."""
        return self.skew * (1 - 2 * ndtr(stds_from_forward))


def check_dynamics(dynamics: Any) -> Dynamics:
    if not checks.is_number(dynamics):
        word = checks.choice("dynamics, if no number,", dynamics, *_RATIOS, LOCAL_VOL)
        return _RATIOS.get(word, word)
    if not abs(dynamics) <= MAX_RATIO:
        raise ValueError(
            f"As a number, dynamics is a skew-stickiness ratio from {-MAX_RATIO:g} to {MAX_RATIO:g}, such as "
            f"1.5, not {dynamics!r}."
        )
    return float(dynamics)


def check_shift(model: LocalVolModel, *, days: Any = 0, **moves: Any) -> Shift:
    """The shift of a model by a user's numbers."""
    checked: Any = {name: _check_move(name, move) for name, move in moves.items()}
    elapsed, date = _days_later(model, _check_days(model, days))
    return Shift(elapsed=elapsed, date=date, **checked)


def _check_move(name: str, value: Any) -> float:
    move = checks.finite(name, value)
    if name == "spot" and not -1 < move <= MAX_RISE:
        raise ValueError(
            f"spot is a relative move above -1 and at most {MAX_RISE:g}, such as -0.05, not {value!r}."
        )
    if name == "dividend" and not -1 <= move <= MAX_RISE:
        raise ValueError(f"dividend is a relative move from -1 to {MAX_RISE:g}, such as -0.2, not {value!r}.")
    limit = MAX_RATE_SHIFT if name in ("rate", "skew") else MAX_VOL_SHIFT
    if name not in ("spot", "dividend") and abs(move) >= limit:
        raise ValueError(
            f"{name} is a decimal below {limit:g} in size, such as 0.01 for a point, not {value!r}."
        )
    return move


def _check_days(model: LocalVolModel, days: Any) -> int:
    """A count, or the date to count to."""
    if isinstance(days, str | datetime.date | np.datetime64):
        date: Any = schedules.when("days", days)
        model.clock.years(date)  # It refuses one that has passed, or that nothing can be counted to.
        assert model.valuation_date is not None
        today, day = (schedules.day_of(each, model.clock.exchange) for each in (model.valuation_date, date))
        return (day - today).days
    if checks.whole("days", days) > 365 * MAX_HORIZON:
        raise ValueError(f"days must be at most {365 * MAX_HORIZON:,.0f}, not {days!r}.")
    return int(days)


def _days_later(model: LocalVolModel, days: int) -> tuple[float, pd.Timestamp | None]:
    """The years to the same time of day so many calendar days later, and that date."""
    today = model.valuation_date
    if not days:
        return 0.0, None
    if today is None:
        return days / 365, None
    date = today + pd.DateOffset(days=days)
    return float(years_until([date], today, model.clock.exchange)[0]), date


def years_between(model: FittedModel, later: FittedModel) -> float:
    """By their dates, or else by how much nearer the quoted expiries have come. It may be negative."""
    if model.valuation_date is not None and later.valuation_date is not None:
        elapsed = years_until([later.valuation_date], model.valuation_date, model.clock.exchange)[0]
    else:
        before, after = (
            each.clock.calendar_time(np.unique(each.constraints.maturity)) for each in (model, later)
        )
        n_shared = min(len(before), len(after))
        waits = before[-n_shared:] - after[-n_shared:]
        if np.ptp(waits) > SAME_WAIT:
            raise ValueError("The time between the two models is not known. Fit both with valuation_date.")
        elapsed = waits[-1]
    return float(elapsed) if abs(elapsed) > SAME_TIME else 0.0
