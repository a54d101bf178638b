"""Which strikes lie inside their expiry's quoted range. It needs no curves and no valuation date."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Ints
from mmotvol.market.quotes import schema
from mmotvol.market.quotes.rows import starts_an_expiry

ANY_DATE = pd.Timestamp("1971-01-04")
"""A valuation date before any listed option: from it, expiries keep their order and none has passed."""


def interior_strikes(quotes: pd.DataFrame) -> Ints:
    """Number the quoted interior strikes in order of expiry and strike; -1 for every other row."""
    schema.check_frame(quotes, "quotes")
    maturity, strike, _ = schema.option_terms(quotes, ANY_DATE)
    values = [schema.numbers(quotes, name) for name in schema.QUOTE_KINDS if name in quotes]
    has_quote = np.any(np.array(values) > 0, axis=0) if values else True
    quoted = np.flatnonzero(has_quote & (maturity > 0) & (strike > 0))
    numbers = np.full(len(quotes), -1)
    if not len(quoted):
        return numbers
    maturities, maturity_of_row = np.unique(maturity[quoted], return_inverse=True)
    expiry = np.cumsum(starts_an_expiry(maturities))[maturity_of_row]
    points, point_of_row = np.unique(np.column_stack([expiry, strike[quoted]]), axis=0, return_inverse=True)
    same_expiry = np.diff(points[:, 0]) == 0
    interior = np.append(False, same_expiry) & np.append(same_expiry, False)
    numbers[quoted] = np.where(interior, np.cumsum(interior) - 1, -1)[point_of_row.ravel()]
    return numbers
