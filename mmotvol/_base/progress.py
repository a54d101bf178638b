"""The progress bar."""

from tqdm import tqdm


class ProgressBar(tqdm):
    """Without tqdm's monitor, a thread that even a hidden bar would start and leave running."""

    monitor_interval = 0
