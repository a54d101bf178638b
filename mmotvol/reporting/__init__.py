"""Plots and the HTML report of a fitted model, and plots of a book's risk and of a product's hedges."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
