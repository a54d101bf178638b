"""Contracts that pay a function of the spot at their fixings."""
