"""A book's P&L over a table of moves in the spot and the vol."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from mmotvol._base.checks import is_number
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import FitResult
from mmotvol.calibration.shortfalls import MissedQuotesWarning
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.risk.bumps import NO_SHIFT
from mmotvol.pricing.risk.revaluation import Revaluation
from mmotvol.pricing.risk.shifts.arbitrage import created_arbitrage
from mmotvol.pricing.risk.shifts.shift import Dynamics, Shift, check_moves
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
    table = empty_table(spot, vol)
    profits, smiles = profits_of(fit, trades, cells_of(table), dynamics, effort)
    warn_of_flaws(smiles)
    return table + profits.reshape(table.shape)


def empty_table(spot: Any, vol: Any) -> pd.DataFrame:
    spots = _moves("spot", spot)
    vols = _moves("vol", vol)
    if len(spots) * len(vols) > MAX_SCENARIOS:
        raise ValueError(
            f"{len(spots):,} spots by {len(vols):,} vols pass the limit of {MAX_SCENARIOS:,} scenarios."
        )
    for spot_move, vol_move in itertools.product(spots, vols):
        check_moves(spot_move, vol_move)
    return pd.DataFrame(0.0, pd.Index(spots, float, name="spot"), pd.Index(vols, float, name="vol"))


def cells_of(table: pd.DataFrame) -> list[Shift]:
    return [Shift(spot, vol) for spot, vol in itertools.product(table.index.tolist(), table.columns.tolist())]


def profits_of(
    fit: FitResult, trades: list[Trade], cells: list[Shift], dynamics: Dynamics, effort: Effort
) -> tuple[Floats, list[ShiftedSmiles]]:
    """Of all the trades in each cell, and the smiles that they were valued on."""
    revaluation = Revaluation(fit, trades, [[NO_SHIFT, *cells]] * len(trades), dynamics)
    profits = np.zeros(len(cells))
    for trade, values in zip(trades, revaluation.values(effort, on_same_grids=False), strict=True):
        profits += [np.sum(trade.quantity * (values[cell] - values[NO_SHIFT])) for cell in cells]
    return profits, list(revaluation.smiles.values())


def _moves(name: str, moves: Any) -> list[Any]:
    if is_number(moves):
        return [moves]
    if isinstance(moves, str) or not np.iterable(moves) or not (listed := list(moves)):
        raise ValueError(f"{name} must be a move or a list of them, such as [-0.05, 0, 0.05], not {moves!r}.")
    return listed


def warn_of_flaws(cells: list[ShiftedSmiles], whose: str = "") -> None:
    """Each kind of flaw gets one warning, which names its mildest scenario, and perhaps ``whose`` it is."""
    cells = sorted(cells, key=lambda cell: abs(cell.shift.spot) + abs(cell.shift.vol))
    arbitrages = {cell: created_arbitrage(cell) for cell in cells}
    if flawed := [cell for cell in cells if arbitrages[cell]]:
        message = (
            f"{len(flawed)} of the scenarios create arbitrage{whose}, and are valued on the nearest smiles "
            f"without any. At {_in_words(flawed[0])}, {arbitrages[flawed[0]]}."
        )
        warnings.warn(message, MissedQuotesWarning, stacklevel=4)
    if missed := [cell for cell in cells if not (arbitrages[cell] or cell.is_followed())]:
        message = (
            f"In {len(missed)} of the scenarios the local vol{whose} misses the moved smiles by over "
            f"{FOLLOWED_MISS:.0%} of their vol, as at {_in_words(missed[0])}. Use smaller moves."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _in_words(shifted: ShiftedSmiles) -> str:
    return f"spot={shifted.shift.spot:g} and vol={shifted.shift.vol:g}"
