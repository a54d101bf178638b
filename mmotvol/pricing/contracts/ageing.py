"""What a product has become after time has passed and the spot has moved."""

import copy
import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Value
from mmotvol.products.terms import Product

Terms = TypeVar("Terms", bound=Product)


class MarketMove(NamedTuple):
    """The years ``elapsed``, and the spot ``before`` and ``after``.

    Nothing is known of the spot in between, so it is taken to move at once. Times are from the start.
    """

    elapsed: float
    before: float
    after: float

    def spots(self, times: Floats) -> Floats:
        """The spots at those of the rising times that have come by the end."""
        passed = times[times <= self.elapsed + SAME_TIME]
        return np.where(passed > 0, self.after, self.before)

    def left(self, times: Floats) -> tuple[float, ...]:
        """The other times, counted from the end."""
        return tuple((times[times > self.elapsed + SAME_TIME] - self.elapsed).tolist())

    def until(self, time: float) -> float:
        """The years from the end to a time; 0 if that has come."""
        return time - self.elapsed if time > self.elapsed + SAME_TIME else 0.0


class Aged(NamedTuple):
    """A ``product`` as it stands after a market move, and the ``cash`` that it paid on the way.

    Its holder could have ended it on the way for the ``exercise_value``.
    """

    product: Product
    cash: float = 0.0
    exercise_value: Value = -math.inf

    def worth(self, value: Value) -> Value:
        """All that the holder has, given the product's value."""
        return self.cash + np.maximum(value, self.exercise_value)


def with_terms(product: Terms, **terms: Any) -> Terms:
    """A copy with these terms unchecked. Unlike a user's product, it may have no time or dates left."""
    changed = copy.copy(product)
    vars(changed).update(terms)
    return changed
