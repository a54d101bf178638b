"""The progress bar."""

from tqdm import tqdm


class ProgressBar(tqdm):
    """tqdm without its monitor thread, which even a hidden bar would start and leave running."""

    monitor_interval = 0
