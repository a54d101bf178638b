"""Local-volatility calibration by entropic martingale optimal transport."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mmotvol.calibration.batch import calibrate_many
    from mmotvol.calibration.estimator import MartingaleSinkhornCalibrator, MissedQuotesWarning
    from mmotvol.calibration.model_selection import StrikeKFold
    from mmotvol.calibration.storage import load
    from mmotvol.market.errors import QuoteError, QuoteWarning
    from mmotvol.market.readers import read_quotes

__version__ = "0.1.0"
__all__ = [
    "MartingaleSinkhornCalibrator",
    "MissedQuotesWarning",
    "QuoteError",
    "QuoteWarning",
    "StrikeKFold",
    "calibrate_many",
    "load",
    "read_quotes",
]

# Imported on first use, so that the command line answers before scikit-learn and Numba have loaded.
_HOMES = {
    "MartingaleSinkhornCalibrator": "calibration.estimator",
    "MissedQuotesWarning": "calibration.estimator",
    "QuoteError": "market.errors",
    "QuoteWarning": "market.errors",
    "StrikeKFold": "calibration.model_selection",
    "calibrate_many": "calibration.batch",
    "load": "calibration.storage",
    "read_quotes": "market.readers",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mmotvol' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mmotvol.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
