"""The estimator's parameters, checked."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves
from mmotvol.transport.lattice import Vol
from mmotvol.transport.lattice.base import MAX_STEPS

MAX_VOL = 10.0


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
            self._require(name, _real(getattr(self, name), 0, math.inf), "a positive, finite number")
        for name in ("grid_width", "grid_density"):
            value = getattr(self, name)
            self._require(name, _real(value, 0, math.inf) and value >= 1, "a finite number of at least 1")
        penalty = self.martingale_penalty
        self._require(
            "martingale_penalty", _real(penalty, 0, math.inf) or penalty == math.inf, "positive, or inf"
        )
        self._require(
            "smoothing", _real(self.smoothing, -1, 0.25) and self.smoothing >= 0, "at least 0 and below 0.25"
        )
        vol = self.reference_vol
        wanted = f"None, a function of (t, spot) or a decimal vol below {MAX_VOL:g}, such as 0.2"
        self._require("reference_vol", vol is None or callable(vol) or _real(vol, 0, MAX_VOL), wanted)
        for name, limit in (("n_steps", MAX_STEPS), ("max_iter", 10**9)):
            value = getattr(self, name)
            whole = isinstance(value, numbers.Integral) and _real(value, 0, limit + 1)
            self._require(name, value is None or whole, f"None or a whole number from 1 to {limit:,}")
        for name, choices in (
            ("grid", ("adaptive", "uniform")),
            ("solver", ("newton", "sinkhorn")),
            ("backend", ("auto", "cpu", "torch", "keops")),
        ):
            self._require(name, getattr(self, name) in choices, "one of " + ", ".join(map(repr, choices)))

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise ValueError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")

    def reference(self, curves: Curves) -> Vol:
        """The user's reference vol as a function of time and x = log(spot / forward)."""
        given = self.reference_vol

        def vol(t: float, x: Floats) -> Floats:
            spots = curves.forward(t) * np.exp(np.clip(x, -60, 60))
            try:
                values = np.asarray(given(t, spots) if callable(given) else given, float)
            except (TypeError, ValueError):  # A function written for one spot at a time.
                values = np.array([given(t, spot) for spot in spots.tolist()], float)  # type: ignore
            values = np.broadcast_to(values, x.shape)
            if not np.all(values > 0) or not np.isfinite(values).all():
                bad = np.argmin(np.where(np.isfinite(values), values, -1))
                raise ValueError(
                    f"reference_vol must be positive and finite, but is {values[bad]:g} "
                    f"at t={t:g}, spot={spots[bad]:g}."
                )
            return np.minimum(values, MAX_VOL)

        return vol


def _real(value: Any, above: float, below: float) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and above < float(value) < below
