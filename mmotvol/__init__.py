"""Local-volatility calibration by entropic martingale optimal transport."""

import lazy_loader

from mmotvol.storage import old_names as _old_names

_old_names.serve_old_names()

# The names are in __init__.pyi. Each is imported on first use, so that the command line answers before
# scikit-learn and Numba have loaded.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted(set(_names) - {"__version__", "factors", "market", "products", "reporting", "transport"})
