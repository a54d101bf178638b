"""What both ways to solve a row are given, and where they write."""

from typing import NamedTuple

from mmotvol._base.typing import Floats, Ints


class Terms(NamedTuple):
    """``Rows`` to tilt by the ``values``. The arrays by branch are flat, row after row.

    ``guess`` is a row's first hedge, and ``offset`` a value near its middle.
    """

    source_level: Floats
    target_level: Floats
    coordinate: Floats
    log_weight: Floats
    start: Ints
    shares: Floats
    centre: Floats
    kernel_std: Floats
    reference_hedge: Floats
    temperature: Floats
    n_branches: int
    width: int
    final_reach: float
    softness: float
    values: Floats
    guess: Floats
    offset: Floats


class Tilted(NamedTuple):
    """The normalised ``band``, each row's ``hedge``, and its ``minimum`` for the values less its offset."""

    band: Floats
    minimum: Floats
    hedge: Floats
