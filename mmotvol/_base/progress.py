"""The progress bar."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
QUIET_SECONDS = 2.0
"""A shorter wait needs no bar."""


class ProgressBar(tqdm):
    """tqdm without its monitor thread, which even a hidden bar would start and leave running."""

    monitor_interval = 0


def tracked(items: Iterable[Item], label: str | None, total: int | None = None) -> Iterable[Item]:
    """With a bar while they take long, if they have a ``label``."""
    return items if label is None else ProgressBar(items, label, total, leave=False, delay=QUIET_SECONDS)
