"""What both ways to solve a row are given, and where they write."""

from typing import NamedTuple

from mmotvol._base.typing import Floats, Ints


class Rows(NamedTuple):
    """A ``Step`` to tilt, and where the solve of each row starts.

    ``log_values`` include the step's log weights. ``guess`` is a row's first hedge, and ``offset`` a log
    value near its middle.
    """

    source_level: Floats
    start: Ints
    centre: Floats
    kernel_std: Floats
    reference_hedge: Floats
    guess: Floats
    offset: Floats
    target_level: Floats
    coordinate: Floats
    log_values: Floats
    softness: float


class Tilted(NamedTuple):
    """The normalised ``band``, and for each row the log of its sum before that, and its hedge."""

    band: Floats
    log_sum: Floats
    hedge: Floats
