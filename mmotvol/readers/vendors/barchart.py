"""Barchart's downloads of options on shares, indices and futures, stacked or side by side."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.dates.zones import NEW_YORK
from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import TITLE_ROWS
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import percent_signs, to_number, word
from mmotvol.readers.text.grids import Grid, cell_at
from mmotvol.readers.text.meanings import SIDE_WORDS, header_key
from mmotvol.readers.text.stamps import to_stamp

_HEADER_KEYS = {"strike", "type", "openint"}
_OWN_KEYS = {"moneyness", "premium", "latest", "midpoint"}
"""One of these, beside ``_HEADER_KEYS``, marks a file that has lost its footer."""
_NUMBER_AND_LETTER = re.compile(r"(?P<number>[\d.,]+)[cps]")
"""A strike such as 50.00C, or a settlement price such as 10.51s."""
_FILE_NAME = re.compile(r"(?P<ticker>\$?[a-z.]+)-options-exp-(?P<expiry>\d{4}-\d\d-\d\d)?", re.IGNORECASE)
_CLOCK = re.compile(r"\d\d?:\d\d( [a-z]{2,3})?")

_MAX_SPOT_SCATTER = 5e-4
"""The relative range allowed among the rows' implied spots. Moneyness is rounded to 1e-4, so more means
another definition of it."""
_MAX_MONEYNESS = 0.5
"""Further from the money, a row's rounding moves the spot that it implies too much."""
_MIN_STRIKES = 3
"""Fewer could agree on a spot under a wrong definition of moneyness."""


def plain_grid(grid: Grid, options: ReadOptions) -> Grid | None:
    """The options, with the footer's time and the spot above them, and what the file's name says beside."""
    footers = [row for row in grid[-TITLE_ROWS:] if _is_footer(row)]
    for at, header in enumerate(grid[:TITLE_ROWS]):
        keys = set(map(header_key, header))
        if ("strike" in keys and footers) or (keys >= _HEADER_KEYS and keys & _OWN_KEYS):
            stamp = _moment(footers[0][0]) if footers else None
            body = [row for row in grid[at + 1 :] if not _is_footer(row) and row != header]
            named = _FILE_NAME.match(options.file_name)
            facts = {} if named is None else {"underlying": named["ticker"].replace("$", "^")}
            if named and named["expiry"] and options.expiry is None and "expdate" not in keys:
                facts["expiry"] = named["expiry"]
            return grid[:at] + _options(header, body, stamp, facts)
    return None


def _is_footer(row: list[Any]) -> bool:
    return word(row[0]).startswith("downloaded from barchart.com")


def _moment(footer: str) -> pd.Timestamp | None:
    stamp = to_stamp(footer, dayfirst=False)
    return stamp if stamp is None or stamp.tz is None else stamp.tz_convert(NEW_YORK)


def _options(header: list[Any], body: Grid, stamp: pd.Timestamp | None, facts: dict[str, str]) -> Grid:
    header = [_plain_header(cell, header) for cell in _header_of_cells(header, body)]
    keys = [header_key(cell) for cell in header]
    readers: dict[str, Callable[[Any], Any]] = {
        "strike": _without_letter,
        "last": _without_letter,
        "latest": _without_letter,
        "expdate": _month_first,
        "lasttrade": lambda cell: _day_of_trade(cell, stamp),
    }
    rows = [
        [readers.get(cell_at(keys, at), lambda same: same)(cell) for at, cell in enumerate(row)]
        for row in body
    ]
    title: Grid = [] if stamp is None else [[f"As of {stamp:%Y-%m-%d %H:%M}{' ET' if stamp.tz else ''}"]]
    if (spot := _spot(keys, rows)) is not None:
        title.append(["Spot", spot])
    # Futures trade round the clock, so they get no exchange.
    facts |= {"on_future": "true"} if "premiumpercontract" in keys else {"exchange": "OPRA"}
    return [*title, [*facts, *header], *([*facts.values(), *row] for row in rows)]


def _header_of_cells(header: list[Any], body: Grid) -> list[Any]:
    """Some downloads head a ratio that the rows leave out, so that the later columns have slipped."""
    without_ratio = [cell for cell in header if header_key(cell) != "volumeopeninterestratio"]
    has_slipped = _types_in_place(without_ratio, body) and not _types_in_place(header, body)
    return without_ratio if has_slipped else header


def _types_in_place(header: list[Any], body: Grid) -> bool:
    places = [at for at, cell in enumerate(header) if header_key(cell) == "type"]
    return any(word(cell_at(row, at)) in SIDE_WORDS for row in body for at in places)


def _plain_header(cell: object, header: list[Any]) -> Any:
    """A price with a tilde is the underlying's, and a premium is the last price times the point value."""
    if word(cell) == "price~":
        return "Underlying price"
    if word(cell) == "premium" and any(header_key(other) in ("last", "latest") for other in header):
        return "Premium per contract"
    return cell


def _without_letter(cell: object) -> Any:
    found = _NUMBER_AND_LETTER.fullmatch(word(cell))
    return found["number"] if found else cell


def _month_first(cell: object) -> Any:
    try:
        return to_stamp(cell, dayfirst=False) or cell
    except QuoteError:
        return cell  # a spreadsheet has put the day first


def _day_of_trade(cell: object, stamp: pd.Timestamp | None) -> Any:
    """A trade of the day of the download has a time in place of its date."""
    if _CLOCK.fullmatch(word(cell)):
        return "" if stamp is None else pd.Timestamp(stamp.date())
    return _month_first(cell)


def _spot(keys: list[str], rows: Grid) -> float | None:
    """Moneyness is how far an option is in the money, as a share of the spot, so each row gives the spot."""
    if not {"moneyness", "type"}.issubset(keys):
        return None
    strikes, moneyness, types = (
        np.array([cell_at(row, keys.index(key)) for row in rows], object)
        for key in ("strike", "moneyness", "type")
    )
    unit = 0.01 if percent_signs(moneyness).any() else 1.0
    signs = np.array([-1 if SIDE_WORDS.get(word(cell)) == "put" else 1 for cell in types])
    share = unit * signs * np.array([to_number(cell, ".") for cell in moneyness])
    strike = np.array([to_number(cell, ".") for cell in strikes])
    near = (np.abs(share) < _MAX_MONEYNESS) & (strike > 0) & np.isfinite(strike)
    if len(set(strike[near])) < _MIN_STRIKES:
        return None
    spots = strike[near] / (1 - share[near])
    spot = float(np.median(spots))
    return spot if np.ptp(spots) < _MAX_SPOT_SCATTER * spot else None
