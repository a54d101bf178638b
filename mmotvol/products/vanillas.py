"""Options on the spot at exercise."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.schedules import When
from mmotvol.products.terms import Product


@dataclass(frozen=True)
class European(Product):
    """A call, a put or any other payoff of the spot at maturity.

    A call pays ``max(spot - strike, 0)`` and a put ``max(strike - spot, 0)``.

    Parameters
    ----------
    strike : float, optional
        The strike, in the units of the spot. Give either this or ``payoff``.
    maturity : float or date
        The expiry, in years or as a date. It is required.
    option_type : {"call", "put"}, default "call"
        The kind of option. Leave it out beside ``payoff``.
    payoff : callable, optional
        What is paid at a given spot: a QuantLib payoff, or a function of an array of spots or of a single
        one.

    Examples
    --------
    >>> from mmotvol.products import European
    >>> put = European(100, 1.0, "put")
    >>> power = European(maturity="2025-06-20", payoff=lambda spot: spot**2)
    """

    strike: float | None = None
    maturity: When | None = None
    option_type: str = "call"
    _: KW_ONLY
    payoff: Callable[[Any], Any] | None = None

    def _check_together(self) -> None:
        if (self.strike is None) == (self.payoff is None):
            raise ValueError("A European needs either a strike or a payoff, and not both.")
        schedules.when("maturity", self.maturity)  # It has a default only because the strike has one.
        if self.payoff is not None and self.option_type != "call":
            raise ValueError("option_type has no meaning beside a payoff. Leave it out.")


@dataclass(frozen=True)
class Digital(Product):
    """A cash-or-nothing option.

    A call pays ``cash`` if the spot ends above the strike, and a put if it ends below.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    cash : float, default 1.0
        The amount paid at maturity.

    Examples
    --------
    >>> from mmotvol.products import Digital
    >>> digital = Digital(110, 0.5, cash=10)
    """

    strike: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    cash: float = 1.0


@dataclass(frozen=True)
class American(Product):
    """A call or a put that can be exercised at any time from now to maturity.

    On exercise a call pays ``spot - strike`` and a put ``strike - spot``. A call can be exercised just
    before a cash dividend.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.

    Examples
    --------
    >>> from mmotvol.products import American
    >>> put = American(105, 1.0, "put")
    """

    strike: float
    maturity: When
    option_type: str = "call"


@dataclass(frozen=True)
class Bermudan(Product):
    """A call or a put that can be exercised on given dates.

    On exercise a call pays ``spot - strike`` and a put ``strike - spot``.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    exercise_dates : sequence of times
        In rising order, as years or dates. The last is the maturity, and 0 allows exercise today.
    option_type : {"call", "put"}, default "call"
        The kind of option.

    Examples
    --------
    >>> from mmotvol.products import Bermudan
    >>> put = Bermudan(105, [0.25, 0.5, 0.75, 1.0], "put")
    """

    strike: float
    exercise_dates: Sequence[When] | Floats
    option_type: str = "call"
