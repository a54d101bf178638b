"""From prepared quotes to a model, and the estimator in front of that."""
