"""The ways to a value and its derivatives, which know no product."""
