"""Find a chain's curves, and do without a spot that came with the quotes if they contradict it."""

import warnings
from dataclasses import replace

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.threads import standing_threads
from mmotvol.market.errors import QuoteWarning
from mmotvol.market.forwards.american.convert import to_european
from mmotvol.market.forwards.build import CurveFit, build_curves
from mmotvol.market.forwards.carry import Carry
from mmotvol.market.forwards.doubts import spot_is_contradicted
from mmotvol.market.forwards.parity import find_pairs
from mmotvol.market.quotes.rows import Rows


def find_curves(rows: Rows, carry: Carry) -> tuple[Rows, CurveFit, Floats]:
    """The rows at European prices, their curves, and the early-exercise premium that each row lost."""
    european, found, premium = _attempt(rows, carry)
    if carry.spot and not carry.spot_is_firm and spot_is_contradicted(rows, found):
        european, found, premium = _attempt(rows, replace(carry, spot=None))
        warnings.warn(
            f"Column 'spot' says {carry.spot:g}, but put-call parity implies {found.curves.spot:g}, which is "
            "used instead. Pass spot to the calibrator to set it.",
            QuoteWarning,
            stacklevel=5,
        )
    return european, found, premium


def _attempt(rows: Rows, carry: Carry) -> tuple[Rows, CurveFit, Floats]:
    if (rows.american & rows.alive & np.isnan(rows.vol)).any():
        with standing_threads():
            return to_european(rows, carry)
    return rows, build_curves(rows, carry, find_pairs(rows)), np.zeros(len(rows.index))
