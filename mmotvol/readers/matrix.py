"""Implied-vol matrices, with expiries down the side or along the top."""

from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import TITLE_ROWS, check_rows
from mmotvol.readers.chain import chain_quotes
from mmotvol.readers.headers import Table, as_cells, header_key
from mmotvol.readers.settings import Settings
from mmotvol.readers.text.cells import Cells, each, has_percent_sign, to_number, word
from mmotvol.readers.text.files import Grid
from mmotvol.readers.text.stamps import month_expiry, tenor_years, to_stamp

_TIME_WORDS = ("matur", "expir", "tenor", "term", "days", "year", "month", "ttm", "time")
_STRIKE_WORDS = ("strike", "money")


def find_matrix(grid: Grid) -> Table | None:
    """The matrix in a grid as a list of vols; None if there is none."""
    for at, row in enumerate(grid[:TITLE_ROWS]):
        labels = [cell for cell in row if word(cell)]
        count = sum(map(_is_label, labels))
        if count < max(2, 0.7 * (len(labels) - 1)):
            continue
        body = [line for line in grid[at + 1 :] if sum(map(_is_label, line)) >= 2]
        if body and all(sum(map(_is_label, line)) <= 1.2 * count + 1 for line in body):
            width = max(len(row), *map(len, body))
            return _unroll(as_cells([row, *body], width), grid[:at])
    return None


def matrix_quotes(table: Table, settings: Settings) -> pd.DataFrame:
    """The quote schema. Strikes given as moneyness are multiplied by the spot."""
    quotes = chain_quotes(table, settings)
    in_percent = has_percent_sign(table.cells["strike"])
    spot = quotes["spot"].iloc[0] if "spot" in quotes else None
    if in_percent or "money" in table.headers["strike"]:
        if spot is None:
            raise QuoteError("The matrix gives strikes as moneyness, a share of the spot. Pass spot.")
        if not (quotes["strike"].dropna() > 0).all():
            raise QuoteError("The matrix has a moneyness of 0 or less. Give it as strike over spot.")
        quotes["strike"] *= spot / (100 if in_percent or quotes["strike"].median() > 10 else 1)
    elif spot is not None and not 0.2 < quotes["strike"].median() / spot < 5:
        raise QuoteError(
            f"The matrix's strikes, around {quotes['strike'].median():g}, are far from the spot of {spot:g}. "
            "If they are moneyness, write 'Moneyness' in the corner cell or pass strike_scale."
        )
    return quotes


def _unroll(cells: Cells, title: Grid) -> Table | None:
    filled = [at for at in range(cells.shape[1]) if sum(map(_is_label, cells[1:, at])) > 0]
    headed = [at for at in filled if _is_label(cells[0, at])]
    ends = [at for at in filled[:1] + filled[-1:] if at not in headed]
    if not ends:
        return None
    side = next((at for at in ends if any(map(_is_time, cells[1:, at]))), ends[0])
    headed = [at for at in filled if at != side]  # a column with a spoilt label stays, to get a status
    rows = 1 + np.flatnonzero(each(cells[1:, side], _is_label, bool))
    top = cells[0, headed]
    left = cells[rows, side]
    vols = cells[rows][:, headed]
    if each(vols.ravel(), _is_time, bool).any():
        return None
    corner = word(cells[0, side])
    if not _expiries_are_rows(top, left, corner):
        top, left, vols = left, top, vols.T
    check_rows(vols.size)
    top = each(top, lambda cell: "100%" if word(cell) == "atm" else cell)
    columns = {
        "maturity": np.repeat(left, len(top)),
        "strike": np.tile(top, len(left)),
        "implied_vol": vols.ravel(),
    }
    unit = next((unit for unit in ("days", "months", "years") if unit[:-1] in corner), None)
    headers = {
        "maturity": f"maturity ({unit})" if unit else "maturity",
        "strike": "moneyness" if "money" in corner else "strike",
        "implied_vol": "implied_vol",
    }
    return Table(columns, headers, title)


def _expiries_are_rows(top: Cells, left: Cells, corner: str) -> bool:
    down, across = (2 * sum(map(_is_time, labels)) > len(labels) for labels in (left, top))
    if down != across:
        return down
    if has_percent_sign(top) != has_percent_sign(left):
        return has_percent_sign(top)
    # A corner such as "Maturity" or "Strike \ Tenor" names the labels below it first.
    places = {
        corner.find(start): start in _TIME_WORDS
        for start in (*_TIME_WORDS, *_STRIKE_WORDS)
        if start in corner
    }
    if places or header_key(corner)[:1] in ("t", "k"):
        return places[min(places)] if places else header_key(corner)[0] == "t"
    raise QuoteError(
        "The matrix has plain numbers on both axes, so either could be the expiries. Write tenors such "
        "as 3M, or put 'Maturity' or 'Strike' in the corner cell to name the labels below it."
    )


def _is_number(cell: Any) -> bool:
    return bool(np.isfinite(to_number(cell, ".")) or np.isfinite(to_number(cell, ",")))


def _is_time(cell: Any) -> bool:
    if _is_number(cell):
        return False
    try:
        return bool(np.isfinite(tenor_years(cell)) or month_expiry(cell) or to_stamp(cell, None))
    except QuoteError:
        return True  # a date, though its order is open


def _is_label(cell: Any) -> bool:
    return _is_number(cell) or _is_time(cell) or word(cell) == "atm"
