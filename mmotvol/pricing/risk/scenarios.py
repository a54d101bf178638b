"""A book's P&L over a grid of moves of the market."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from mmotvol._base.typing import Floats, Value
from mmotvol.calibration.result import FitResult
from mmotvol.calibration.shortfalls import MissedQuotesWarning
from mmotvol.market.schedules import When
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.risk.bumps import NO_SHIFT
from mmotvol.pricing.risk.revaluation import Revaluation
from mmotvol.pricing.risk.shifts.arbitrage import created_arbitrage
from mmotvol.pricing.risk.shifts.shift import Dynamics, Shift, check_shift
from mmotvol.pricing.risk.shifts.shifter import FOLLOWED_MISS, ShiftedSmiles
from mmotvol.pricing.risk.trades import Trade, by_row

SPOT_MOVES = (-0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1)
VOL_MOVES = (-0.02, 0.0, 0.02, 0.05)
"""The default table. Vols rise further than they fall, and a calm index has little to lose."""
MAX_SCENARIOS = 2500
"""Each is a local vol to find and every trade to value, so more is likely a slip."""

Moves = float | Sequence[float]
Days = int | When | Sequence[int | When]
Cell = dict[str, Any]
"""One move of each kind, as keywords of ``check_shift``."""


class Grid:
    """The ``cells`` of every combination of the moves.

    A table has a column for each move of the vol. Its rows have a level for any other that came as a list,
    and last for the spot.
    """

    def __init__(self, *, spot: Any, vol: Any, **others: Any) -> None:
        asked = others | {"spot": spot, "vol": vol}
        moves = {name: _listed(name, each) for name, each in asked.items()}
        if (count := math.prod(map(len, moves.values()))) > MAX_SCENARIOS:
            raise ValueError(
                f"These moves make {count:,} scenarios, which pass the limit of {MAX_SCENARIOS:,}."
            )
        self.cells = [dict(zip(moves, cell, strict=True)) for cell in itertools.product(*moves.values())]
        self._vols = moves["vol"]
        listed = [name for name in others if _is_list(others[name])]
        self._levels = {name: moves[name] for name in [*listed, "spot"]}

    def table(self, profits: Floats, trades: pd.Index | None) -> pd.DataFrame:
        """From (trades, cells). They are summed, unless the ``trades`` are to be the outer levels."""
        levels = [
            pd.Index(each, None if name == "days" else float, name=name)
            for name, each in self._levels.items()
        ]
        rows = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
        if trades is None:
            profits = profits.sum(0)
        else:
            outer = trades.repeat(len(rows))
            inner = rows[np.tile(np.arange(len(rows)), len(trades))]
            rows = pd.MultiIndex.from_arrays(
                [index.get_level_values(at) for index in (outer, inner) for at in range(index.nlevels)]
            )
        return pd.DataFrame(
            profits.reshape(-1, len(self._vols)), rows, pd.Index(self._vols, float, name="vol")
        )


def _is_list(moves: Any) -> bool:
    return np.iterable(moves) and not isinstance(moves, str)


def _listed(name: str, moves: Any) -> list[Any]:
    if not (listed := list(moves) if _is_list(moves) else [moves]):
        raise ValueError(f"{name} must be a move or a list of them, such as [-0.05, 0, 0.05], not {moves!r}.")
    return listed


def scenarios(fit: FitResult, trades: list[Trade], grid: Grid, dynamics: Dynamics, effort: Effort) -> Floats:
    """The P&L (rows of the book, cells)."""
    cells = [check_shift(fit.model, **cell) for cell in grid.cells]
    profits, smiles = profits_of(fit, trades, cells, dynamics, effort)
    warn_of_flaws(smiles)
    return by_row(trades, profits, len(cells))


def profits_of(
    fit: FitResult, trades: list[Trade], cells: list[Shift], dynamics: Dynamics, effort: Effort
) -> tuple[list[list[Value]], list[ShiftedSmiles]]:
    """Of one of each trade in each cell, and the smiles that they were valued on."""
    revaluation = Revaluation(fit, trades, [[NO_SHIFT, *cells]] * len(trades), dynamics, effort)
    all_values = revaluation.values(on_same_grids=False)
    profits = [[values[cell] - values[NO_SHIFT] for cell in cells] for values in all_values]
    return profits, list(revaluation.smiles.values())


def warn_of_flaws(cells: list[ShiftedSmiles], whose: str = "") -> None:
    """Each kind of flaw gets one warning, which names its mildest scenario, and perhaps ``whose`` it is."""
    cells = sorted(cells, key=lambda cell: sum(map(abs, _moves_of(cell.shift).values())))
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
    return " and ".join(f"{name}={move:g}" for name, move in _moves_of(shifted.shift).items())


def _moves_of(shift: Shift) -> dict[str, float]:
    others = {name: getattr(shift, name) for name in ("skew", "front_vol", "dividend", "rate")}
    others["days"] = round(365 * shift.elapsed)
    return {"spot": shift.spot, "vol": shift.vol} | {name: move for name, move in others.items() if move}
