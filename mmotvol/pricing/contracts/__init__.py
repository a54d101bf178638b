"""Each product bound to a model, in the form that the engines need."""
