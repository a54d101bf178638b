"""Payoffs that a user writes."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.schedules import When
from mmotvol.products.past import after_own_fixings
from mmotvol.products.terms import Product
from mmotvol.scripts.recorder import Recorder


@dataclass(frozen=True, init=False)
class TermSheet(Product):
    """Any trade, as a Python function over a few verbs. It is priced by Monte Carlo.

    The function is called on a ``trade``, and goes through the dates in their order:

    ``trade.fixing(date, name=None)``
        The spot on that date, as an array over paths. Among several underlyings, give the name of one.
    ``trade.pay(amount, date, paid=None)``
        An amount that is known at ``date`` is paid then, or at ``paid``, on the paths that are alive.
    ``trade.terminate(condition, date, amount=0, paid=None)``
        Where the condition holds, the amount is paid and the trade ends.
    ``trade.issuer_may_call(amount, date)``, ``trade.holder_may_put(amount, date)``
        That party may end the trade for the amount, and does so at its best. Earlier payments stand.

    Dates are years or dates. Use ``np.where``, ``&``, ``|`` and ``~`` where Python would branch. A script
    that looks ahead, branches on a fixing or pays NaN gets an error with the date.

    Parameters
    ----------
    script : callable
        Takes the trade. It is called on stand-ins that record its arithmetic, and not for each path.
    **terms : object
        Further arguments of the script, by name. ``solve`` can find one of them.

    Examples
    --------
    >>> import numpy as np
    >>> from mmotvol.products import TermSheet
    >>> def digital_coupons(trade, coupon):
    ...     for date in (0.5, 1.0):
    ...         trade.pay(np.where(trade.fixing(date) >= 80, coupon, 0.0), date)
    >>> sheet = TermSheet(digital_coupons, coupon=2.5)
    """

    script: Callable[..., Any]
    terms: Mapping[str, Any] = field(hash=False)

    def __init__(self, script: Callable[..., Any], **terms: Any) -> None:
        object.__setattr__(self, "script", checks.function("script", script))
        object.__setattr__(self, "terms", terms)

    def _script(self, trade: Recorder) -> None:
        self.script(trade, **self.terms)
        if not trade.has_verbs:
            raise ValueError("The script pays nothing. Call trade.pay or trade.terminate in it.")

    def _terms(self) -> dict[str, Any]:
        """Those that were given, and any that have a default in the script."""
        parameters = list(inspect.signature(self.script).parameters.values())[1:]
        defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
        return {**defaults, **self.terms}

    def _with_term(self, name: str, value: Any) -> "TermSheet":
        return TermSheet(self.script, **{**self.terms, name: value})


@dataclass(frozen=True)
class PathPayoff(Product):
    """Any function of the spot at given times, priced by Monte Carlo.

    It pays ``payoff(paths)`` at maturity.

    Parameters
    ----------
    payoff : callable
        Takes spots of shape (n_paths, n_times) and returns one undiscounted amount per path. It is called on
        batches of paths.
    times : sequence of times
        When the spot is seen, in rising order, as years or dates. A time of 0 gives today's spot.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    maturity : float or date, optional
        The payment date; by default the last of ``times``.
    past_fixings : sequence of float, optional
        For a trade that began earlier: the spots seen already, in place of a table of closes. They are the
        first columns of every path.

    Examples
    --------
    >>> from mmotvol.products import PathPayoff
    >>> high_less_low = PathPayoff(lambda paths: paths.max(1) - paths.min(1), [0.25, 0.5, 0.75, 1.0])
    """

    payoff: Callable[[Floats], Any]
    times: Sequence[When] | Floats
    _: KW_ONLY
    maturity: When | None = None
    past_fixings: Sequence[float] | Floats = ()

    _own_checks: ClassVar = {"times": schedules.dates}
    _past_terms: ClassVar = "its own past_fixings"

    def _script(self, trade: Recorder) -> None:
        end = math.inf if self.maturity is None else trade.years("maturity", self.maturity)
        listed = trade.schedule("times", self.times, end)
        dates = after_own_fixings("times", listed, self.past_fixings)
        maturity = listed[-1] if self.maturity is None else end
        if maturity >= 0:
            spots = [*self.past_fixings, *map(trade.fixing, dates)]
            trade.pay(trade.users_function(self._checked_payoff, spots), maturity)

    def _checked_payoff(self, spots: Floats) -> Floats:
        amounts = np.asarray(self.payoff(spots), float)
        if amounts.shape != (len(spots),):
            raise ValueError(
                f"The payoff must return one amount per path: it was given spots of shape {spots.shape}, "
                f"and returned shape {amounts.shape}."
            )
        return amounts
