"""Which strikes lie inside their expiry's quoted range. It needs no curves and no valuation date."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Ints
from mmotvol.market.dates import SECOND
from mmotvol.market.quotes import schema

ANY_DATE = pd.Timestamp("1971-01-04")
"""A trading day before any listed option: counted from it, expiries keep their order and none has passed."""


def interior_strikes(quotes: pd.DataFrame) -> Ints:
    """Number the quoted interior strikes in order of expiry and strike; -1 for every other row."""
    schema.check_frame(quotes, "quotes")
    maturity, strike, _ = schema.contracts(quotes, ANY_DATE)
    values = [schema.numbers(quotes, name) for name in ("ask", "price", "implied_vol") if name in quotes]
    quoted = np.any(np.array(values) > 0, axis=0) if values else True
    i = np.flatnonzero(quoted & (maturity > 0) & (strike > 0))
    numbers = np.full(len(quotes), -1)
    if not len(i):
        return numbers
    distinct, which = np.unique(maturity[i], return_inverse=True)
    expiry = np.cumsum(np.diff(distinct, prepend=distinct[0]) > 1.5 * SECOND)[which]
    keys, which = np.unique(np.column_stack([expiry, strike[i]]), axis=0, return_inverse=True)
    same = np.diff(keys[:, 0]) == 0
    interior = np.append(False, same) & np.append(same, False)
    numbers[i] = np.where(interior, np.cumsum(interior) - 1, -1)[which.ravel()]
    return numbers
