"""The columns ``rate`` and ``dividend_yield``, which give the carry where nothing else does."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mmotvol.market.errors import refuse_rows, warn
from mmotvol.market.forwards.carry import Carry, ZeroCurve
from mmotvol.market.forwards.doubts import is_carry_open
from mmotvol.market.forwards.find import Conversion, find_curves
from mmotvol.market.forwards.parity import rows_of_pairs
from mmotvol.market.quotes import schema
from mmotvol.market.quotes.rows import Rows

_DOUBTFUL_RATE = 0.2
"""A higher rate gets a warning: few currencies pay more, while 0.25 is a common rate in percent."""


def find_curves_and_carry(quotes: pd.DataFrame, rows: Rows, carry: Carry) -> tuple[Conversion, Carry]:
    """Find the curves, and use the columns of rates only if put-call parity leaves the carry open.

    A vendor's rates come from a published curve, while parity shows the market's own.
    """
    lacks = {"rate": carry.rate is None, "dividend_yield": not carry.knows_payout}
    names = [name for name in lacks if lacks[name] and name in quotes and quotes[name].notna().any()]
    if not names or rows_of_pairs(rows):
        conversion = find_curves(rows, carry)
        if not (names and is_carry_open(conversion.rows, carry, conversion.found)):
            return conversion, carry
    if "rate" in names and (curve := _curve(quotes, rows, "rate")):
        carry = replace(carry, rate=curve)
    if "dividend_yield" in names and (curve := _curve(quotes, rows, "dividend_yield")):
        carry = replace(carry, dividend_yield=curve, knows_payout=True)
    return find_curves(rows, carry), carry


def _curve(quotes: pd.DataFrame, rows: Rows, name: str) -> ZeroCurve | None:
    """A column as a curve, whose continuous zero rate at each expiry is the median of its rows."""
    values = np.where(rows.alive, schema.numbers(quotes, name), np.nan)
    is_large = np.abs(values) >= 1
    refuse_rows(name, rows.index, is_large, "looks like percent", "Divide by 100: 5% is written 0.05.")
    rates = pd.Series(values).groupby(rows.expiry).median().dropna()
    if rates.max() > _DOUBTFUL_RATE:
        warn(f"Column {name!r} is read as up to {rates.max():.0%} a year. If it is in percent, pass {name}.")
    return ZeroCurve(rows.times[rates.index], rates.to_numpy()) if len(rates) else None
