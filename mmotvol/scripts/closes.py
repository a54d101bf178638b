"""A user's table of ``past_fixings``."""

import datetime
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.checks import is_number
from mmotvol.market.dates.years import to_timestamp
from mmotvol.readers.underlyings import underlying_named

Column = dict[datetime.date, float]
"""One underlying's closes, in the order of their days."""


class Closes:
    """Closes by day, for one underlying or several. An empty cell is a close that is not given.

    A model of several ``needs_names``, or one column would pass for all of them.
    """

    def __init__(self, table: Any, needs_names: bool = False) -> None:
        if isinstance(table, Mapping):
            has_columns = any(isinstance(value, Mapping | pd.Series) for value in table.values())
            table = pd.DataFrame(dict(table)) if has_columns else pd.Series(table)
        if not isinstance(table, pd.Series | pd.DataFrame):
            raise TypeError(
                "past_fixings must be closes by date: a Series, or a DataFrame with a column for each "
                f"underlying. It is a {type(table).__name__}."
            )
        self.needs_names = needs_names
        self.is_series = isinstance(table, pd.Series)
        self.table = pd.DataFrame(table)
        self.days = [_day(label) for label in table.index]
        self._columns: dict[Hashable, Column] = {}
        if self.table.shape[1] == 1 and not needs_names:
            self.of(None)

    def of(self, name: Hashable, models_own: Hashable = None) -> Column:
        """That of an underlying, which is checked on first use. Among several, the default is the model's."""
        if name is None and self.table.shape[1] > 1:
            name = models_own
        if name not in self._columns:
            self._columns[name] = self._checked(self.table.iloc[:, self._place(name)])
        return self._columns[name]

    def among(self, is_kept: list[bool]) -> "Closes | None":
        """Those of some of the columns, if any."""
        if all(is_kept):
            return self
        return Closes(self.table.loc[:, is_kept], self.needs_names) if any(is_kept) else None

    def _place(self, name: Hashable) -> int:
        """The only column that it can be, or that of the underlying's name, or the one named close."""
        labels: list[Hashable] = list(self.table.columns)
        words = list(map(underlying_named, labels))
        if len(labels) == 1 and (name is None or self.is_series) and not self.needs_names:
            return 0
        if labels.count(name) == 1:
            return labels.index(name)
        for word in [underlying_named(name), *([] if self.needs_names else ["CLOSE"])]:
            if word and words.count(word) == 1:
                return words.index(word)
        remedy = "Pass this underlying's alone." if name is None else f"It needs one named {name!r}."
        raise ValueError(f"past_fixings has the columns {labels}. {remedy}")

    def _checked(self, closes: pd.Series) -> Column:
        column: Column = {}
        for day, close in zip(self.days, closes.tolist(), strict=True):
            if pd.isna(close):
                continue
            if not (is_number(close) and 0 < close < np.inf):
                raise ValueError(f"In past_fixings, the close of {day} must be above 0, not {close!r}.")
            if column.setdefault(day, float(close)) != close:
                raise ValueError(f"past_fixings has two closes for {day}: {column[day]:g} and {close:g}.")
        return dict(sorted(column.items()))


def _day(label: Any) -> datetime.date:
    """The day on the label's own clock."""
    return to_timestamp(label, "In the index of past_fixings, the label").date()
