"""The quote schema, and the arrays that a frame becomes on its way to the fit."""
