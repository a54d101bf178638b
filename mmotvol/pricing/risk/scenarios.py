"""A book's P&L over a table of moves in the spot and the vol."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from mmotvol._base.checks import is_number
from mmotvol.calibration.result import FitResult
from mmotvol.calibration.shortfalls import MissedQuotesWarning
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.risk.bumps import NO_SHIFT
from mmotvol.pricing.risk.revaluation import Revaluation
from mmotvol.pricing.risk.shifts.arbitrage import created_arbitrage
from mmotvol.pricing.risk.shifts.shift import Dynamics, check_shift
from mmotvol.pricing.risk.shifts.shifter import FOLLOWED_MISS, ShiftedSmiles
from mmotvol.pricing.risk.trades import Trade

SPOT_MOVES = (-0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1)
VOL_MOVES = (-0.02, 0.0, 0.02, 0.05)
"""The default table. Vols rise further than they fall, and a calm index has little to lose."""
MAX_SCENARIOS = 2500
"""Each is a local vol to find and every trade to value, so more is likely a slip."""


def scenarios(
    fit: FitResult, trades: list[Trade], spot: Any, vol: Any, dynamics: Dynamics, effort: Effort
) -> pd.DataFrame:
    """The P&L of all the trades, with a row for each move of the spot and a column for each of the vol."""
    spots = _moves("spot", spot)
    vols = _moves("vol", vol)
    if len(spots) * len(vols) > MAX_SCENARIOS:
        raise ValueError(
            f"{len(spots):,} spots by {len(vols):,} vols pass the limit of {MAX_SCENARIOS:,} scenarios."
        )
    cells = [check_shift(fit.model, spot=spot, vol=vol) for spot, vol in itertools.product(spots, vols)]
    revaluation = Revaluation(fit, trades, [[NO_SHIFT, *cells]] * len(trades), dynamics)
    profits = np.zeros(len(cells))
    for trade, values in zip(trades, revaluation.values(effort, on_same_grids=False), strict=True):
        profits += [np.sum(trade.quantity * (values[cell] - values[NO_SHIFT])) for cell in cells]
    _warn_of_flaws(list(revaluation.smiles.values()))
    return pd.DataFrame(
        profits.reshape(len(spots), len(vols)),
        index=pd.Index(spots, float, name="spot"),
        columns=pd.Index(vols, float, name="vol"),
    )


def _moves(name: str, moves: Any) -> list[Any]:
    if is_number(moves):
        return [moves]
    if isinstance(moves, str) or not np.iterable(moves) or not (listed := list(moves)):
        raise ValueError(f"{name} must be a move or a list of them, such as [-0.05, 0, 0.05], not {moves!r}.")
    return listed


def _warn_of_flaws(cells: list[ShiftedSmiles]) -> None:
    """Each kind of flaw gets one warning, which names its mildest scenario."""
    cells = sorted(cells, key=lambda cell: abs(cell.shift.spot) + abs(cell.shift.vol))
    arbitrages = {cell: created_arbitrage(cell) for cell in cells}
    if flawed := [cell for cell in cells if arbitrages[cell]]:
        message = (
            f"{len(flawed)} of the scenarios create arbitrage, and are valued on the nearest smiles without "
            f"any. At {_in_words(flawed[0])}, {arbitrages[flawed[0]]}."
        )
        warnings.warn(message, MissedQuotesWarning, stacklevel=4)
    if missed := [cell for cell in cells if not (arbitrages[cell] or cell.is_followed())]:
        message = (
            f"In {len(missed)} of the scenarios the local vol misses the moved smiles by over "
            f"{FOLLOWED_MISS:.0%} of their vol, as at {_in_words(missed[0])}. Use smaller moves."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _in_words(shifted: ShiftedSmiles) -> str:
    return f"spot={shifted.shift.spot:g} and vol={shifted.shift.vol:g}"
