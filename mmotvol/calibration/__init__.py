"""From prepared quotes to a fit: tolerances, the pipeline, warm starts and the adjoint."""
