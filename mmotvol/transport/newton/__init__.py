"""The default solver: Newton's method on the price multipliers."""
