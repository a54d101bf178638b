"""What is moved, and how the smile follows: the arguments of a shift, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mmotvol._base import checks
from mmotvol._base.times import MAX_HORIZON
from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves
from mmotvol.market.dates.years import years_until
from mmotvol.model.diffusion import LocalVolModel

STICKY_STRIKE = 1.0
LOCAL_VOL = "local_vol"
_RATIOS = {"sticky_strike": STICKY_STRIKE, "sticky_moneyness": 0.0}
MAX_RATIO = 5.0
"""Measured skew-stickiness ratios lie between 0 and 2.5 or so."""
MAX_SPOT_RISE = 4.0
MAX_VOL_SHIFT = 2.0
MAX_RATE_SHIFT = 0.5
"""Beyond any stress test, and below most shifts that were given in percent."""

Dynamics = float | str
"""A skew-stickiness ratio, or ``LOCAL_VOL``."""
VolShape = Callable[[Floats, Floats], Floats | float]
"""A multiple of a move of the vol, by each option's maturity and log strike over the forward."""


def parallel(maturity: Floats, forward_k: Floats) -> float:
    return 1.0


@dataclass(frozen=True)
class Shift:
    """A relative move of the ``spot``, moves added to every implied ``vol`` and zero ``rate``, and a wait.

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


def check_shift(
    model: LocalVolModel, *, spot: Any = 0.0, vol: Any = 0.0, rate: Any = 0.0, days: Any = 0
) -> Shift:
    """The shift of a model by a user's numbers."""
    check_moves(spot, vol, rate)
    if checks.whole("days", days) > 365 * MAX_HORIZON:
        raise ValueError(f"days must be at most {365 * MAX_HORIZON:,.0f}, not {days!r}.")
    elapsed, date = _days_later(model, int(days))
    return Shift(float(spot), float(vol), float(rate), elapsed, date)


def check_moves(spot: Any, vol: Any, rate: Any = 0.0) -> None:
    if not -1 < checks.finite("spot", spot) <= MAX_SPOT_RISE:
        raise ValueError(
            f"spot is a relative move above -1 and at most {MAX_SPOT_RISE:g}, such as -0.05, not {spot!r}."
        )
    for name, value, limit in (("vol", vol, MAX_VOL_SHIFT), ("rate", rate, MAX_RATE_SHIFT)):
        if abs(checks.finite(name, value)) >= limit:
            raise ValueError(
                f"{name} is a decimal below {limit:g} in size, such as 0.01 for a point, not {value!r}."
            )


def _days_later(model: LocalVolModel, days: int) -> tuple[float, pd.Timestamp | None]:
    """The years to the same time of day so many calendar days later, and that date."""
    today = model.valuation_date
    if not days:
        return 0.0, None
    if today is None:
        return days / 365, None
    date = today + pd.DateOffset(days=days)
    return years_between(model, date), date


def years_between(model: LocalVolModel, date: pd.Timestamp) -> float:
    """From the valuation date to a later model's."""
    assert model.valuation_date is not None
    return float(years_until([date], model.valuation_date, model.clock.exchange)[0])
