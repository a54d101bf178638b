"""How bad input is reported."""

import inspect
import warnings

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools

_ROWS_NAMED = 5
"""Enough labels to find the fault by, and few enough to keep the message short."""


class QuoteError(ValueError):
    """Quotes, or the market data beside them, that cannot be used.

    It is a ``ValueError`` whose message names the column, the rows and the remedy. A row that is merely
    unusable, such as a crossed quote, raises nothing: it is set aside, with its reason in ``report_``.

    Examples
    --------
    >>> import pandas as pd
    >>> from mmotvol import MartingaleSinkhornCalibrator, QuoteError
    >>> quotes = pd.DataFrame({"maturity": [0.5], "strike": [100], "implied_vol": [20]})
    >>> try:
    ...     MartingaleSinkhornCalibrator(spot=100).fit(quotes)
    ... except QuoteError as error:
    ...     print(error)
    Column 'implied_vol' looks like percent in row 0. Divide by 100: a vol of 20% is written 0.2.
    """


class QuoteWarning(UserWarning):
    """A fact that the quotes lack was inferred, or one that they state is in doubt.

    Examples are a valuation date that a file does not give, a spot that put-call parity contradicts, and
    a close that a trade needs. The message names the argument that settles it. To refuse such input, call
    ``warnings.simplefilter("error", QuoteWarning)``.
    """


def warn(*doubts: str) -> None:
    """Give each text as a ``QuoteWarning``, attributed to the line that called the package."""
    stack_level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mmotvol."):
        frame = frame.f_back
        stack_level += 1
    for doubt in doubts:
        warnings.warn(doubt, QuoteWarning, stacklevel=stack_level)


def bad_rows(column: str, index: pd.Index, mask: Bools, problem: str, remedy: str) -> QuoteError:
    """An error about the rows under ``mask``, which are named by their first few labels."""
    rows = np.flatnonzero(mask)
    labels = ", ".join(str(label) for label in index[rows[:_ROWS_NAMED]])
    more = f" and {len(rows) - _ROWS_NAMED:,} more" if len(rows) > _ROWS_NAMED else ""
    noun = "row" if len(rows) == 1 else "rows"
    return QuoteError(f"Column {column!r} {problem} in {noun} {labels}{more}. {remedy}")


def refuse_rows(column: str, index: pd.Index, mask: Bools, problem: str, remedy: str) -> None:
    """Raise ``bad_rows`` if any row is under ``mask``."""
    if mask.any():
        raise bad_rows(column, index, mask, problem, remedy)
