"""Local-volatility calibration by entropic martingale optimal transport."""

import importlib
from typing import TYPE_CHECKING, Any

from mmotvol._base import old_names as _old_names
from mmotvol._base.version import __version__ as __version__

if TYPE_CHECKING:
    from mmotvol import factors as factors
    from mmotvol import market as market
    from mmotvol import products as products
    from mmotvol import reporting as reporting
    from mmotvol import transport as transport
    from mmotvol.batch import Outcome, calibrate_many
    from mmotvol.calibration.shortfalls import MissedQuotesWarning
    from mmotvol.estimator import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator, load
    from mmotvol.localvol.surface import LocalVol
    from mmotvol.market.clock import Clock
    from mmotvol.market.curves import Curves
    from mmotvol.market.errors import QuoteError, QuoteWarning
    from mmotvol.model.chain import Chain
    from mmotvol.model.stochastic.chain import StochasticChain
    from mmotvol.model_selection import StrikeKFold
    from mmotvol.pricing.bounds.results import Bound, Bounds, Hedge
    from mmotvol.pricing.valuation import Valuation
    from mmotvol.quantlib.bridge import QuantLibBridge
    from mmotvol.readers import read_quotes
    from mmotvol.readers.fx.quotes import fx_quotes
    from mmotvol.stochvol.leverage import Leverage

__all__ = [
    "Bound",
    "Bounds",
    "Chain",
    "Clock",
    "Curves",
    "Hedge",
    "Leverage",
    "LocalVol",
    "MartingaleSinkhornCalibrator",
    "MissedQuotesWarning",
    "Outcome",
    "QuantLibBridge",
    "QuoteError",
    "QuoteWarning",
    "StochasticChain",
    "StochasticLocalVolCalibrator",
    "StrikeKFold",
    "Valuation",
    "calibrate_many",
    "fx_quotes",
    "load",
    "read_quotes",
]

# Imported on first use, so that the command line answers before scikit-learn and Numba have loaded.
_HOMES = {
    "Bound": "pricing.bounds.results",
    "Bounds": "pricing.bounds.results",
    "Chain": "model.chain",
    "Clock": "market.clock",
    "Curves": "market.curves",
    "Hedge": "pricing.bounds.results",
    "Leverage": "stochvol.leverage",
    "LocalVol": "localvol.surface",
    "MartingaleSinkhornCalibrator": "estimator",
    "MissedQuotesWarning": "calibration.shortfalls",
    "Outcome": "batch",
    "QuantLibBridge": "quantlib.bridge",
    "QuoteError": "market.errors",
    "QuoteWarning": "market.errors",
    "StochasticChain": "model.stochastic.chain",
    "StochasticLocalVolCalibrator": "estimator",
    "StrikeKFold": "model_selection",
    "Valuation": "pricing.valuation",
    "calibrate_many": "batch",
    "fx_quotes": "readers.fx.quotes",
    "load": "estimator",
    "read_quotes": "readers",
}
_SUBMODULES = ("factors", "market", "products", "reporting", "transport")

_old_names.serve_old_modules()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"mmotvol.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"mmotvol.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'mmotvol' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
