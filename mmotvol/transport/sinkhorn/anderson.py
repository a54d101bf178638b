"""Anderson acceleration of a fixed-point iteration that descends a convex function."""

from collections import deque

import numpy as np

from mmotvol._base.typing import Floats

MEMORY = 100
"""About the sweeps of a whole solve, so little is forgotten. Mixing them costs as the square of this."""
DAMPING = 1e-3
"""Added to the small system's unit diagonal: old differences describe a curvature that has moved."""


class Anderson:
    """Mixes the images of the last ``memory`` + 1 points; a memory of 0 leaves the iteration as it is.

    The weights make the mixed gradient orthogonal to the steps taken. On a quadratic that picks the
    lowest point in their span, whatever the units of the variables.
    """

    def __init__(self, memory: int = MEMORY) -> None:
        self.points: deque[Floats] = deque(maxlen=memory + 1)
        self.gradients: deque[Floats] = deque(maxlen=memory + 1)
        self.images: deque[Floats] = deque(maxlen=memory + 1)

    def propose(self, point: Floats, gradient: Floats, image: Floats) -> Floats | None:
        """Record that ``point`` maps to ``image``, and return a better guess than that if there is one."""
        self.points.append(point)
        self.gradients.append(gradient)
        self.images.append(image)
        steps = np.diff(self.points, axis=0)
        gradient_changes = np.diff(self.gradients, axis=0)
        image_changes = np.diff(self.images, axis=0)

        curvature = np.einsum("ij,ij->i", steps, gradient_changes)
        useful = curvature > 1e-200
        if not useful.any():
            return None
        scale = 1 / np.sqrt(curvature[useful])[:, None]
        steps = steps[useful] * scale
        gradient_changes = gradient_changes[useful] * scale
        image_changes = image_changes[useful] * scale

        system = steps @ gradient_changes.T + DAMPING * np.eye(len(steps))
        try:
            weights = np.linalg.solve(system, steps @ gradient)
        except np.linalg.LinAlgError:
            return None
        return image - weights @ image_changes

    def forget(self) -> None:
        """Drop the older half of the memory, after a guess that was no better."""
        self._drop_oldest(len(self.points) // 2)

    def reset(self) -> None:
        """Drop all of it, after the iteration itself has changed."""
        self._drop_oldest(len(self.points))

    def _drop_oldest(self, count: int) -> None:
        for _ in range(count):
            self.points.popleft()
            self.gradients.popleft()
            self.images.popleft()
