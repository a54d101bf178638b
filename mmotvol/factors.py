"""The random variance v of a stochastic-local vol, under which the spot's vol is ``leverage_`` times √v.

A factor's time is the variance time of ``clock_``, so it rests over a weekend and hurries through an event.
"""

from dataclasses import dataclass

from mmotvol._base import checks

__all__ = ["Bergomi", "Heston"]

_HIGHEST_VARIANCE = 25.0
_HIGHEST_REVERSION = 100.0
_HIGHEST_VOL_OF_VOL = 20.0
"""Several times what fits any market, and below most figures that were given in percent by mistake."""
_LOWEST_VARIANCE = 1e-6
"""A vol of 0.1%. The leverage is divided by its root."""


def _check_range(factor: object, name: str, lowest: float, highest: float) -> None:
    value = checks.finite(name, getattr(factor, name))
    if not lowest <= value <= highest:
        raise ValueError(f"{name} must be a decimal from {lowest:g} to {highest:g}, not {value:g}.")
    object.__setattr__(factor, name, value)


def _check_shared(factor: object) -> None:
    _check_range(factor, "v0", _LOWEST_VARIANCE, _HIGHEST_VARIANCE)
    _check_range(factor, "kappa", 0.0, _HIGHEST_REVERSION)
    _check_range(factor, "sigma", 0.0, _HIGHEST_VOL_OF_VOL)
    _check_range(factor, "rho", -1.0, 1.0)


@dataclass(frozen=True)
class Heston:
    """A square-root variance: dv = kappa (theta - v) dt + sigma √v dW.

    It may break Feller's condition, 2 kappa theta ≥ sigma², as most that fit a market do.

    Parameters
    ----------
    v0 : float
        Today's variance, such as 0.04 for a vol of 20%.
    kappa : float
        The speed at which the variance reverts, per year.
    theta : float
        The variance that it reverts to.
    sigma : float
        The vol of the variance.
    rho : float
        The correlation of the spot and the variance. A fit takes one from -0.95 to 0.95.

    Examples
    --------
    >>> from mmotvol.factors import Heston
    >>> factor = Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7)
    """

    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float

    def __post_init__(self) -> None:
        _check_shared(self)
        _check_range(self, "theta", _LOWEST_VARIANCE, _HIGHEST_VARIANCE)


@dataclass(frozen=True)
class Bergomi:
    """A lognormal variance with the mean v0: v = v0 exp(sigma X - sigma² Var(X) / 2).

    X starts at 0 and follows dX = -kappa X dt + dW. This is Bergomi's one-factor model. The leverage makes up
    for any level or term structure of v, so ``v0`` changes no price.

    Parameters
    ----------
    v0 : float
        Today's variance, such as 0.04 for a vol of 20%.
    kappa : float
        The speed at which X reverts, per year.
    sigma : float
        The lognormal vol of the variance, which is twice that of the vol.
    rho : float
        The correlation of the spot and X. A fit takes one from -0.95 to 0.95.

    Examples
    --------
    >>> from mmotvol.factors import Bergomi
    >>> factor = Bergomi(v0=0.04, kappa=2.0, sigma=2.5, rho=-0.7)
    """

    v0: float
    kappa: float
    sigma: float
    rho: float

    def __post_init__(self) -> None:
        _check_shared(self)


Factor = Heston | Bergomi
