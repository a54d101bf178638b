"""Quotes, their cleaning, forwards and curves, and the Black formulas."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """``synthetic`` is the one public module here. It is imported on first use, as ``mmotvol``'s are."""
    if name == "synthetic":
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
