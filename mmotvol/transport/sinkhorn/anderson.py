"""Anderson acceleration of a fixed-point iteration that descends a convex function."""

from collections import deque

import numpy as np

from mmotvol._base.typing import Floats

MEMORY = 100
DAMPING = 1e-3
"""Added to the small system's unit diagonal: old differences describe a curvature that has moved."""


class Anderson:
    """Mixes the images of the last ``memory`` + 1 points; a memory of 0 leaves the iteration as it is.

    The weights make the mixed gradient orthogonal to the steps taken. On a quadratic that picks the
    lowest point in their span, whatever the units of the variables.
    """

    def __init__(self, memory: int = MEMORY) -> None:
        self.past: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=memory + 1)

    def propose(self, point: Floats, gradient: Floats, image: Floats) -> Floats | None:
        """Record that ``point`` maps to ``image``, and return a better guess than that if there is one."""
        self.past.append((point, gradient, image))
        steps, changes, images = (np.diff(column, axis=0) for column in zip(*self.past, strict=True))
        curvature = np.einsum("ij,ij->i", steps, changes)
        useful = curvature > 1e-200
        if not useful.any():
            return None
        scale = 1 / np.sqrt(curvature[useful])[:, None]
        steps = steps[useful] * scale
        changes = changes[useful] * scale
        images = images[useful] * scale
        try:
            weights = np.linalg.solve(steps @ changes.T + DAMPING * np.eye(len(steps)), steps @ gradient)
        except np.linalg.LinAlgError:
            return None
        return image - weights @ images

    def forget(self) -> None:
        """Drop the older half of the memory, after a guess that was no better."""
        for _ in range(len(self.past) // 2):
            self.past.popleft()
