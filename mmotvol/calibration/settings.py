"""The estimator's parameters, checked."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.localvol.surface import LocalVol, without_pace
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.transport.lattice import Vol
from mmotvol.transport.lattice.base import MAX_STEPS

MAX_VOL = 10.0
"""1000% is above any market's vol, and below most vols that were given in percent by mistake."""
MAX_SMOOTHING = 0.25
"""The smoothing factor never takes more than a quarter of the local variance, so more would do nothing."""
MAX_ITER = 10**9
"""As good as no limit: it only gives the check a range to name."""
MAX_LOG_MONEYNESS = 60
"""Nodes further out ask the user's function at this distance, so that its spots stay finite and positive."""
LEAST_RISKY_SHARE = 0.25
"""Of the spot. A reference that does not fall to 0 at the escrow would give the level a vol without bound."""

CHOICES = {
    "grid": ("adaptive", "uniform"),
    "solver": ("newton", "sinkhorn"),
    "backend": ("auto", "cpu", "torch", "keops"),
}


@dataclass(frozen=True)
class Settings:
    """The parameters of ``MartingaleSinkhornCalibrator`` that steer the solve."""

    price_penalty: float
    martingale_penalty: float
    reference_vol: float | Callable[[float, Floats], Any] | None
    n_steps: int | None
    smoothing: float
    grid: str
    grid_width: float
    grid_density: float
    solver: str
    backend: str
    device: str | None
    tol: float
    max_iter: int | None

    def __post_init__(self) -> None:
        for name in ("price_penalty", "tol"):
            self._require(name, _is_between(getattr(self, name), 0, math.inf), "a positive, finite number")

        for name in ("grid_width", "grid_density"):
            value = getattr(self, name)
            is_valid = _is_between(value, 0, math.inf) and value >= 1
            self._require(name, is_valid, "a finite number of at least 1")

        is_valid = _is_between(self.martingale_penalty, 0, math.inf) or self.martingale_penalty == math.inf
        self._require("martingale_penalty", is_valid, "positive, or inf")

        is_valid = _is_between(self.smoothing, -math.inf, MAX_SMOOTHING) and self.smoothing >= 0
        self._require("smoothing", is_valid, f"at least 0 and below {MAX_SMOOTHING}")

        vol = self.reference_vol
        is_valid = vol is None or callable(vol) or _is_between(vol, 0, MAX_VOL)
        wanted = f"None, a function of (t, spot) or a decimal vol below {MAX_VOL:g}, such as 0.2"
        self._require("reference_vol", is_valid, wanted)

        for name, limit in (("n_steps", MAX_STEPS), ("max_iter", MAX_ITER)):
            value = getattr(self, name)
            is_count = isinstance(value, numbers.Integral) and _is_between(value, 0, limit + 1)
            self._require(name, value is None or is_count, f"None or a whole number from 1 to {limit:,}")

        for name, choices in CHOICES.items():
            self._require(name, getattr(self, name) in choices, "one of " + ", ".join(map(repr, choices)))

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise ValueError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")

    def reference(self, curves: Curves, clock: Clock) -> Vol:
        """The user's reference vol as that of the level, by variance time and x."""

        reference_vol = self.reference_vol
        if isinstance(reference_vol, LocalVol):  # Its own clock must not count twice.
            reference_vol = without_pace(reference_vol)

        def vol(variance_time: float, x: Floats) -> Floats:
            t = clock.calendar_time(variance_time)
            spots = curves.spot_at(t, np.exp(np.clip(x, -MAX_LOG_MONEYNESS, MAX_LOG_MONEYNESS)))
            vols = np.broadcast_to(_evaluate(reference_vol, t, spots), x.shape)
            _check_reference(vols, t, spots)
            risky_shares = np.maximum(1 - curves.escrow(t) / spots, LEAST_RISKY_SHARE)
            return np.minimum(vols / risky_shares, MAX_VOL)

        return vol


def _evaluate(reference_vol: Any, t: float, spots: Floats) -> Floats:
    try:
        vols = reference_vol(t, spots) if callable(reference_vol) else reference_vol
        return np.asarray(vols, float)
    except (TypeError, ValueError):  # A function written for one spot at a time.
        return np.array([reference_vol(t, spot) for spot in spots.tolist()], float)


def _check_reference(vols: Floats, t: float, spots: Floats) -> None:
    if not np.all(vols > 0) or not np.isfinite(vols).all():
        worst = np.argmin(np.where(np.isfinite(vols), vols, -1))
        raise ValueError(
            f"reference_vol must be positive and finite, but is {vols[worst]:g} "
            f"at t={t:g}, spot={spots[worst]:g}."
        )


def _is_between(value: Any, low: float, high: float) -> bool:
    """Whether it is a real number, and no bool, strictly between the two."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and low < float(value) < high
