"""The hedges that are linear in the spot, whose values come from the curves alone."""

from dataclasses import dataclass
from typing import ClassVar

from mmotvol._base import checks
from mmotvol._base.typing import Value
from mmotvol.market.schedules import When
from mmotvol.market.yields import paid_out
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.products.induction.fast_path import FastPath, Settled
from mmotvol.products.terms import Product
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder


@dataclass(frozen=True)
class Underlying(Product):
    """One share, or one unit of an index. It is worth the spot.

    As days pass it earns the dividends that fall due and the forwards' yield, which are its theta. Beside
    options on futures it is the first future, which earns nothing.

    Parameters
    ----------
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.

    Examples
    --------
    >>> from mmotvol.products import Book, European, Underlying
    >>> book = Book({"calls": (100, European(100, 1.0)), "shares": (-54, Underlying())})
    """

    def _script(self, trade: Recorder) -> None:
        if trade.history.spots:
            raise ValueError(
                f"A share of {trade.named(None)!r} is worth an amount of another currency, whose exchange "
                "rate the model lacks. Value it on its own model."
            )
        trade.pay(trade.spot_now() + paid_out(trade.history.curves, trade.now), trade.now)


@dataclass(frozen=True)
class Forward(Product):
    """A purchase of the underlying at a fixed price. At maturity it pays ``spot - strike``.

    Parameters
    ----------
    strike : float
        That price, in the units of the spot.
    maturity : float or date
        The delivery, in years or as a date.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.

    Examples
    --------
    >>> from mmotvol.products import Forward
    >>> forward = Forward(103, "2026-12-18")
    """

    strike: float
    maturity: When

    _own_checks: ClassVar = {"strike": checks.not_negative}

    def _script(self, trade: Recorder) -> None:
        maturity = trade.years("maturity", self.maturity)
        trade.pay(trade.fixing(maturity) - self.strike, maturity)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath:
        return ForwardValue(model, record.maturity, self.strike)


class ForwardValue(Settled):
    """Like a settled trade, it needs nothing of the vol."""

    def __init__(self, model: LocalVolModel, delivery: float, strike: float) -> None:
        super().__init__(model)
        self.delivery = delivery
        self.strike = strike

    def chain_value(self) -> Value:
        return self.curves.discount(self.delivery) * (self.curves.forward(self.delivery) - self.strike)
