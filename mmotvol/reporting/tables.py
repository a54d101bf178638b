"""The tables of quotes and of expiries as users see them, with their dates and symbols."""

import numpy as np
import pandas as pd

from mmotvol.market.clock import Clock
from mmotvol.market.forwards.expiries import expiries_of
from mmotvol.market.quotes.market import Market
from mmotvol.readers.text.symbols import parse_symbol


def named_rows(table: pd.DataFrame, market: Market, clock: Clock) -> pd.DataFrame:
    """A copy of a table of the quotes, with ``expiry`` and ``symbol`` where they are known."""
    return with_symbols(with_expiry_dates(table, clock), market)


def with_symbols(table: pd.DataFrame, market: Market) -> pd.DataFrame:
    """The table itself, with any ``symbol`` put in before ``maturity``."""
    if market.symbols is not None:
        table.insert(list(table).index("maturity"), "symbol", market.symbols.to_numpy())
    return table


def named_expiries(market: Market, clock: Clock) -> pd.DataFrame:
    """The ``symbol`` of an expiry is its options' root, such as SPXW."""
    table = with_expiry_dates(expiries_of(market), clock)
    if market.symbols is not None:
        _, first_targets = np.unique(market.targets.maturity, return_index=True)
        symbols = market.symbols[market.target_rows[first_targets]]
        table.insert(list(table).index("forward"), "symbol", [parse_symbol(each).root for each in symbols])
    return table


def with_expiry_dates(table: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """A copy with ``expiry`` after ``maturity``, if there is a valuation date; NaT once it has passed."""
    table = table.copy()
    if clock.valuation_date is not None:
        dates = clock.dates(table["maturity"].where(table["maturity"] > 0))
        table.insert(list(table).index("maturity") + 1, "expiry", dates)
    return table
