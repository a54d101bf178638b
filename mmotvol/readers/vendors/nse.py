"""India's National Stock Exchange: the option-chain page as CSV or JSON, and the day's bhavcopy."""

from typing import Any

from mmotvol.market.limits import TITLE_ROWS
from mmotvol.readers.text.cells import to_number, word
from mmotvol.readers.text.grids import AnyGrid, Grid, cell_at, records_grid
from mmotvol.readers.text.meanings import header_key

_EXCHANGE = "NSE"
_PAGE_KEYS = {"chnginoi", "ltp", "strike"}
_BHAVCOPY_KEYS = (("instrument", "contracts", "strikepr"), ("fininstrmtp", "ttltradgvol", "strkpric"))
"""The kind of contract, its volume and its strike: as headed until July 2024, and since then in UDiFF."""
_FUTURES = ("futidx", "futstk", "futivx", "futint", "idf", "stf")
_SIDES = ("CE", "PE")
_BEST_PRICES = {"bidprice": "bid", "askPrice": "ask", "buyPrice1": "bid", "sellPrice1": "ask"}


def plain_grid(grid: AnyGrid) -> Grid | None:
    """The options of a page or a bhavcopy, with their exchange; None for another vendor's grid."""
    for at, header in enumerate(grid[:TITLE_ROWS]):
        keys = [header_key(cell) for cell in header]
        if _PAGE_KEYS.issubset(keys):
            return [*grid[:at], ["exchange", *header], *([_EXCHANGE, *row] for row in grid[at + 1 :])]
        for kind, volume, strike in _BHAVCOPY_KEYS:
            if {kind, volume, strike}.issubset(keys):
                return grid[:at] + _bhavcopy(header, grid[at + 1 :], keys.index(kind), keys.index(volume))
    return None


def _bhavcopy(header: list[Any], body: Grid, kind_at: int, volume_at: int) -> Grid:
    """Without the futures. An option that did not trade is settled by the exchange's model, not a market."""
    options = [row for row in body if word(cell_at(row, kind_at)) not in _FUTURES and row != header]
    untraded = [to_number(cell_at(row, volume_at), ".") == 0 for row in options]
    rows = [["exchange", "skip", *header[:kind_at], *header[kind_at + 1 :]]]
    for row, is_untraded in zip(options, untraded, strict=True):
        reason = "not traded" if is_untraded and not all(untraded) else ""
        rows.append([_EXCHANGE, reason, *row[:kind_at], *row[kind_at + 1 :]])
    return rows


def document_grid(document: dict[str, Any]) -> Grid | None:
    """The page's JSON, whose ``filtered`` repeats a part of ``records``; None for another vendor's."""
    records = document.get("records")
    if not isinstance(records, dict) or not isinstance(records.get("data"), list):
        return None
    shared = {
        "spot": records.get("underlyingValue"),
        "valuation_date": records.get("timestamp"),
        "exchange": _EXCHANGE,
    }
    options = [
        {_BEST_PRICES.get(key, key): value for key, value in pair[side].items()} | {"option_type": side}
        for pair in records["data"]
        for side in _SIDES
        if isinstance(pair, dict) and isinstance(pair.get(side), dict)
    ]
    return records_grid([option | shared for option in options]) if options else None
