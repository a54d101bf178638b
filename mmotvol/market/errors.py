"""How bad input is reported."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools


class QuoteError(ValueError):
    """Quotes that cannot be used. The message names the column, the rows and the remedy."""


class QuoteWarning(UserWarning):
    """A fact that the quotes lack was inferred. The message names the argument that sets it."""


def bad_rows(column: str, index: pd.Index, mask: Bools, problem: str, remedy: str) -> QuoteError:
    """An error about the rows under ``mask``, which are named by their first few labels."""
    rows = np.flatnonzero(mask)
    labels = ", ".join(str(label) for label in index[rows[:5]])
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    noun = "row" if len(rows) == 1 else "rows"
    return QuoteError(f"Column {column!r} {problem} in {noun} {labels}{more}. {remedy}")
