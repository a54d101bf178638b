"""Find a table's header row, and what each column means."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import TITLE_ROWS
from mmotvol.readers.text.cells import Cells, word
from mmotvol.readers.text.files import Grid

# Headers without case, spaces or punctuation. Where a file has several, the earliest here wins.
_SPELLINGS = {
    "maturity": "maturity t ttm tte tau timetomaturity timetoexpiry timetoexpiration tenor "
    "term years yearfraction",
    "expiry": "expiry expiration expirationdate expirydate expiredate exdate expdate maturitydate exp "
    "expires expirationtimestamp expireunix",
    "days": "dte days daystoexpiry daystoexpiration daystomaturity",
    "strike": "strike strikeprice strikes k exerciseprice",
    "option_type": "optiontype cpflag callput putcall callorput cp pc right type opttype kind flag",
    "bid": "bid bestbid bidprice bestbidprice bidpx pxbid bideod closebid",
    "ask": "ask bestoffer bestask offer askprice bestaskprice offerprice askpx pxask askeod closeask",
    "price": "price mid midprice optionprice premium mark markprice settle settlement settlementprice "
    "settleprice close last lastprice lastsale",
    "implied_vol": "impliedvol impliedvolatility implvolatility iv ivol implvol midiv markiv "
    "volatility sigma",
    "forward": "forward fwd forwardprice",
    "discount": "discount discountfactor df",
    "spot": "spot spotprice underlyinglast underlyingprice activeunderlyingprice underlyingmid stockprice "
    "underlyingclose s0",
    "underlying_bid": "underlyingbid underlyingbideod",
    "underlying_ask": "underlyingask underlyingaskeod",
    "valuation_date": "valuationdate quotedatetime quotereadtime quotetimestamp quotedate tradedate datadate "
    "asofdate asof snapshotdate pricingdate date datetime creationtimestamp timestamp quoteunixtime",
    "quote_time": "quotetime quotetimehours time",
    "last_trade": "lasttrade lasttradedate lasttradetime lastdate",
    "symbol": "contractsymbol optionsymbol occsymbol instrumentname contractname instrument contract symbol",
    "root": "root optionroot rootsymbol",
    "underlying": "underlyingsymbol ticker underlying secid actsymbol",
    "am_settlement": "amsettlement",
    "exercise": "exercise exercisestyle style",
    "weight": "weight",
    "skip": "skip",
}
_MEANINGS = {key: (name, rank) for name, keys in _SPELLINGS.items() for rank, key in enumerate(keys.split())}
_SIDED = ("bid", "ask", "price", "implied_vol", "symbol", "last_trade")
_SIDE_WORDS = {"calls": "call", "call": "call", "puts": "put", "put": "put", "c": "call", "p": "put"}
QUOTES = ("bid", "ask", "price", "implied_vol")


@dataclass
class Table:
    """Columns by meaning, with calls and puts that lay side by side stacked into one list."""

    cells: dict[str, Cells]
    headers: dict[str, str]
    title: Grid
    unlabelled_sides: bool = False

    def __len__(self) -> int:
        return len(next(iter(self.cells.values())))

    def take(self, rows: Any) -> "Table":
        """The same table with only some rows."""
        cells = {name: column[rows] for name, column in self.cells.items()}
        return Table(cells, self.headers, self.title, self.unlabelled_sides)


def header_key(header: Any) -> str:
    """A header without its case, punctuation, bracketed unit or pandas' suffix for a repeat."""
    text = word(str(header).lstrip("#"))
    return re.sub(r"[^a-z0-9]", "", re.sub(r"(?<=.)[(\[].*[)\]]$|(?<=[a-z])\.\d$", "", text))


def snapshot_time(header: str) -> str | None:
    """The time in a header such as bid_1545, as HHMM."""
    found = re.search(r"[a-z]([01]\d[0-5]\d)$", header_key(header))
    return found[1] if found else None


def find_table(grid: Grid, overrides: Mapping[str, str]) -> Table | None:
    """The list of options in a grid; None if no row names both a contract and a quote."""
    for at, row in enumerate(grid[:TITLE_ROWS]):
        names = {name for name, _ in _assign(row, overrides)}
        # In CBOE's oldest layout, the strike is only in the symbols below "Calls" and "Puts".
        if (names & {"strike", "symbol"} and names & set(QUOTES)) or (_side_order(row) and "bid" in names):
            body = [line for line in grid[at + 1 :] if line != row and not str(line[0]).startswith("# ")]
            if body and not any(re.search(r"\d", str(cell)) for cell in body[0]):  # a row of units
                units = [*body[0], *[""] * len(row)]
                body = body[1:]
                row = [f"{name} ({unit})" if unit else name for name, unit in zip(row, units, strict=False)]
            if not body:
                raise QuoteError("The file has a header but no quotes below it.")
            return build_table(row, list(as_cells(body, len(row)).T), grid[:at], overrides)
    return None


def as_cells(rows: Grid, width: int) -> Cells:
    """Rows padded to one width. More cells than headers means that the columns have slipped."""
    cells = np.full((len(rows), width), "", object)
    for at, row in enumerate(rows):
        if len(row) > width and any(re.search(r"\d", str(cell)) for cell in row[width:]):
            raise QuoteError(
                f"Data row {at + 1} has {len(row)} cells but the header has {width}. Give every column a "
                "header, and put numbers that contain the separator in quotes."
            )
        cells[at, : len(row)] = row[:width]
    return cells


def build_table(
    header: Sequence[Any], columns: list[Cells], title: Grid, overrides: Mapping[str, str]
) -> Table:
    """Name the columns. Each row with a call and a put becomes two rows, the call first."""
    found = _assign(header, overrides)
    for name, wanted in _oriented(overrides).items():
        if not any(_same(cell, wanted) for cell in header):
            raise QuoteError(f"columns maps {name!r} to {wanted!r}, but the headers are {list(header)}.")
    for side in ("call", "put"):  # a column headed just "Calls" holds either symbols or prices
        bare = found.get(("price", side), [])
        if bare and header_key(header[bare[0]]) in _SIDE_WORDS and _holds_text(columns[bare[0]]):
            found["symbol", side] = found.pop(("price", side))
    order = _side_order(header) or _side_order(title[-1] if title else [])
    repeated = (
        any(len(found.get((name, ""), [])) == 2 for name in QUOTES) and ("option_type", "") not in found
    )
    if repeated:
        for name in _SIDED:
            if len(found.get((name, ""), [])) == 2:
                for side, at in zip(order or ("call", "put"), found.pop((name, "")), strict=True):
                    found[name, side] = [at]
    for (name, _), places in found.items():
        if name in (*QUOTES, "strike") and any(
            list(columns[at]) != list(columns[places[0]]) for at in places[1:]
        ):
            raise QuoteError(f"Column {header[places[0]]!r} appears {len(places)} times. Keep one of them.")
    sides = [side for side in ("call", "put") if any((name, side) in found for name in QUOTES)]
    count = len(columns[0])
    cells = {}
    headers = {}
    for name in dict.fromkeys(name for name, _ in found):
        own = [found.get((name, side), found.get((name, ""))) for side in sides or [""]]
        if any(own):
            parts = [columns[places[0]] if places else np.full(count, "", object) for places in own]
            cells[name] = np.column_stack(parts).ravel()
            headers[name] = str(header[next(places[0] for places in own if places)])
    if sides:
        cells["option_type"] = np.tile(np.array(sides, object), count)
        headers["option_type"] = "option_type"
    return Table(cells, headers, title, unlabelled_sides=repeated and not order)


def _assign(header: Sequence[Any], overrides: Mapping[str, str]) -> dict[tuple[str, str], list[int]]:
    """Positions of the best-named columns for each (meaning, side)."""
    overrides = _oriented(overrides)
    chosen = {_meaning(header_key(name))[0] for name in overrides} & set(QUOTES)
    chosen |= {"bid", "ask"} if chosen & {"bid", "ask"} else set()
    ranked: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for at, cell in enumerate(header):
        if forced := next((name for name, wanted in overrides.items() if _same(cell, wanted)), None):
            name, side, _ = _meaning(header_key(forced))
            rank = -1
        else:
            name, side, rank = _meaning(header_key(cell))
            if chosen and name in QUOTES and name not in chosen and header_key(cell) not in _SIDE_WORDS:
                continue
        if name:
            ranked.setdefault((name, side), []).append((rank, at))
    return {key: [at for rank, at in places if rank == min(places)[0]] for key, places in ranked.items()}


def _meaning(key: str) -> tuple[str, str, int]:
    key = re.sub(r"(?<=[a-z])[01]\d[0-5]\d$", "", key)
    if key in _MEANINGS:
        return _MEANINGS[key][0], "", _MEANINGS[key][1]
    if unit := re.fullmatch(r"(maturity|expiry|t|ttm|tenor)(in)?(years|days)", key):
        return "maturity" if unit[3] == "years" else "days", "", 0
    for side_word, side in _SIDE_WORDS.items():
        if key == side_word and len(key) > 1:
            return "price", side, 0
        for rest in {key.removeprefix(side_word), key.removesuffix(side_word)}:
            if rest in _MEANINGS and _MEANINGS[rest][0] in _SIDED:
                return _MEANINGS[rest][0], side, _MEANINGS[rest][1]
    return "", "", 0


def _oriented(overrides: Mapping[str, str]) -> dict[str, str]:
    """Overrides as {meaning: header}; the other way round, as for DataFrame.rename, is accepted too."""
    known = {*_SPELLINGS, *(f"{side}_{name}" for side in ("call", "put") for name in _SIDED)}
    for name, header in overrides.items():
        if name not in known and header not in known:
            raise QuoteError(
                f"columns has the unknown meaning {name!r}. Choose from {', '.join(sorted(known))}."
            )
    return dict(pair if pair[0] in known else (pair[1], pair[0]) for pair in overrides.items())


def _same(header: Any, wanted: Any) -> bool:
    return str(header).strip().casefold() == str(wanted).strip().casefold()


def _side_order(row: Sequence[Any]) -> tuple[str, ...]:
    sides = tuple(dict.fromkeys(_SIDE_WORDS[key] for key in map(header_key, row) if key in _SIDE_WORDS))
    return sides if len(sides) == 2 else ()


def _holds_text(cells: Cells) -> bool:
    return any(re.search(r"[a-z]{2}.*\d|\d[cp]\d|^[a-z]+$", word(cell)) for cell in cells[:20])
