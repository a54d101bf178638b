"""Quotes, their cleaning, forwards and curves, and the Black formulas."""
