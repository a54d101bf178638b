"""Quotes, their cleaning, forwards and curves, and the Black formulas."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["synthetic"])
