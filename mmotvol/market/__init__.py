"""Quotes, their cleaning, forwards and curves, and the Black formulas."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """Import ``synthetic``, the one public module here, on first use."""
    if name == "synthetic":
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
