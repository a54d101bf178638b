"""Arbitrage-free quotes with a known answer: a sample file, the paper's SSVI surface and Heston's model."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mmotvol._base.typing import Floats
from mmotvol.market import black
from mmotvol.market.heston import HestonPricer

__all__ = ["heston_quotes", "heston_vix_quotes", "sample_chain_path", "ssvi_quotes", "ssvi_vol"]

# The paper's SSVI surface and strikes.
_SSVI_ATM_VOL = 0.2
"""At every expiry."""
_SSVI_ETA = 1.6
"""The size of the smile, in φ(θ) = η θ^-λ for the total variance θ at the money."""
_SSVI_LAMBDA = 0.4
"""The power by which the smile flattens with θ."""
_SSVI_RHO = -0.15
"""The skew."""
_SSVI_SPOT = 100.0
"""The paper states no spot. At this one, its strikes reach about half of the spot to either side."""
_SSVI_NEAREST_STRIKE = 1.0
"""The distance from the spot to the first strike on each side."""
_SSVI_STRIKE_STEP = 4.0
"""The distance between strikes on one side."""
_SSVI_STRIKES_A_SIDE = {0.2: 6, 0.4: 8, 0.6: 10, 0.8: 11, 1.0: 13}
"""The number of strikes on each side of the spot, by expiry."""

_HESTON_STRIKE_STDS = np.linspace(-2.7, 1.5, 15)
"""Default strikes, in standard deviations. A judgement: like an index's, they reach further down than up."""
_INTEGRAL_TOLERANCE = 1e-12
"""Of QuantLib's integral for a unit price: tight, since a vol in the wings is read from a tiny price."""
_INTEGRAL_EVALUATIONS = 100_000
"""A generous cap, so that the tolerance is what ends the integral."""
_SMALLEST_PRICE = 1e-10
"""A hundred times the integral's tolerance. A smaller unit price has too few digits to give a vol."""

_VIX_WINDOW = 30 / 365
_VIX_LOGITS = 20.0
"""VIX's law is summed evenly in the logits of its quantiles, out to a chance of 2e-9 on each side."""
_VIX_POINTS = 8001
"""In that sum, which gives a vol to about a basis point."""
_VIX_STRIKE_CHANCES = (0.2, 0.995)
"""The quantiles between which its strikes lie: like the listed ones, mostly above the future."""


def sample_chain_path() -> Path:
    """The path of a sample option chain, a CSV file that is installed with the package.

    The file looks like a day's download for an index: bids and asks of European calls and puts at nine
    expiries, from three weeks to two years. The index is made up. Its prices come from Heston's model
    with a spot of 5,000, a rate of 3% and a dividend yield of 1.5%, and each lies inside its bid and ask.

    Returns
    -------
    pathlib.Path
        A file for ``read_quotes``, which needs no other argument.

    Examples
    --------
    >>> from mmotvol import read_quotes
    >>> from mmotvol.market.synthetic import sample_chain_path
    >>> quotes = read_quotes(sample_chain_path())
    >>> quotes["expiry"].nunique()
    9
    """
    return Path(__file__).with_name("sample_chain.csv")


def ssvi_vol(log_moneyness: ArrayLike, maturity: ArrayLike) -> Floats:
    """The Black vol of the paper's power-law SSVI surface.

    It is 20% at the money, with eta 1.6, lambda 0.4 and rho -0.15.

    Parameters
    ----------
    log_moneyness : array_like
        The logarithm of strike over forward.
    maturity : array_like
        Years to expiry, above 0.

    Returns
    -------
    numpy.ndarray
        Decimal vols, in the shape that the arguments broadcast to.

    Examples
    --------
    >>> from mmotvol.market.synthetic import ssvi_vol
    >>> ssvi_vol([-0.2, 0.0, 0.2], 1.0).round(3)
    array([0.237, 0.2  , 0.212])
    """
    atm_variance = _SSVI_ATM_VOL**2 * np.asarray(maturity, float)
    scaled_k = _SSVI_ETA * atm_variance**-_SSVI_LAMBDA * np.asarray(log_moneyness, float)
    root = np.sqrt(scaled_k**2 + 2 * _SSVI_RHO * scaled_k + 1)
    return _SSVI_ATM_VOL * np.sqrt((1 + _SSVI_RHO * scaled_k + root) / 2)


def ssvi_quotes() -> pd.DataFrame:
    """The paper's 96 quotes, on the surface of ``ssvi_vol``.

    There are five expiries up to a year, with strikes 4 apart from 99 down and from 101 up. The spot is
    100, and there are no rates.

    Returns
    -------
    pandas.DataFrame
        One out-of-the-money option a row, with the columns ``maturity``, ``strike``, ``option_type``,
        ``implied_vol``, ``forward`` and ``discount``.

    Examples
    --------
    >>> from mmotvol.market.synthetic import ssvi_quotes
    >>> ssvi_quotes().groupby("maturity").size().tolist()
    [12, 16, 20, 22, 26]
    """
    maturities = []
    strikes = []
    for t, count in _SSVI_STRIKES_A_SIDE.items():
        distances = _SSVI_NEAREST_STRIKE + _SSVI_STRIKE_STEP * np.arange(count)
        strikes.append(_SSVI_SPOT + np.append(-distances[::-1], distances))
        maturities.append(np.full(2 * count, t))
    maturity = np.concatenate(maturities)
    strike = np.concatenate(strikes)
    vol = ssvi_vol(np.log(strike / _SSVI_SPOT), maturity)
    return _quote_frame(maturity, strike, vol, forward=_SSVI_SPOT, discount=1.0)


def heston_quotes(
    *,
    v0: float = 0.04,
    kappa: float = 1.5,
    theta: float = 0.05,
    sigma: float = 0.6,
    rho: float = -0.7,
    spot: float = 100.0,
    rate: float = 0.04,
    dividend_yield: float = 0.01,
    expiries: Sequence[float] | Floats = (30 / 365, 91 / 365, 182 / 365, 1.0, 2.0),
    strikes: ArrayLike | None = None,
) -> pd.DataFrame:
    """Implied vols of Heston's model, priced by QuantLib.

    Parameters
    ----------
    v0 : float, default=0.04
        Today's variance.
    kappa : float, default=1.5
        The speed at which the variance reverts, per year.
    theta : float, default=0.05
        The variance that it reverts to.
    sigma : float, default=0.6
        The vol of the variance.
    rho : float, default=-0.7
        The correlation of the spot and its variance.
    spot : float, default=100.0
        The underlying's price.
    rate : float, default=0.04
        The interest rate, a continuous decimal.
    dividend_yield : float, default=0.01
        The dividend yield, a continuous decimal.
    expiries : sequence of float, optional
        In years. By default 30, 91 and 182 days, one year and two years.
    strikes : array_like, optional
        Shared by all expiries. By default each has 15, from 2.7 standard deviations below its forward
        to 1.5 above.

    Returns
    -------
    pandas.DataFrame
        The columns of ``ssvi_quotes``. Strikes so far out that the price is below the accuracy of
        QuantLib's integral are left out.

    Examples
    --------
    >>> from mmotvol.market.synthetic import heston_quotes
    >>> heston_quotes(expiries=[1.0], strikes=[80, 100, 120])["implied_vol"].round(3).tolist()
    [0.25, 0.191, 0.148]
    """
    pricer = HestonPricer(_INTEGRAL_TOLERANCE, _INTEGRAL_EVALUATIONS)
    frames = []
    for t in map(float, expiries):
        forward = spot * np.exp((rate - dividend_yield) * t)
        if strikes is None:
            strike = forward * np.exp(_HESTON_STRIKE_STDS * np.sqrt(v0 * t))
        else:
            strike = np.atleast_1d(np.asarray(strikes, float))
        price = pricer.unit_prices((v0, kappa, theta, sigma, rho), t, strike / forward)
        resolved = price > _SMALLEST_PRICE
        strike = strike[resolved]
        vol = black.implied_std(np.log(strike / forward), price[resolved]) / np.sqrt(t)
        frames.append(_quote_frame(t, strike, vol, forward=forward, discount=np.exp(-rate * t)))
    return pd.concat(frames, ignore_index=True)


def heston_vix_quotes(
    expiries: Sequence[float] | Floats = (30 / 365, 61 / 365),
    *,
    v0: float = 0.04,
    kappa: float = 1.5,
    theta: float = 0.05,
    sigma: float = 0.6,
) -> pd.DataFrame:
    """Implied vols of options on the VIX of Heston's model, to go with ``heston_quotes``.

    There VIX² is linear in the variance, whose law is a noncentral chi-square.

    Parameters
    ----------
    expiries : array_like, default=(30 / 365, 61 / 365)
        In years.
    v0 : float, default=0.04
        Today's variance.
    kappa : float, default=1.5
        The speed at which the variance reverts, per year.
    theta : float, default=0.05
        The variance that it reverts to.
    sigma : float, default=0.6
        The vol of the variance.

    Returns
    -------
    pandas.DataFrame
        One out-of-the-money option a row, with the columns ``maturity``, ``strike``, ``option_type``,
        ``implied_vol`` and ``forward``, which is the future. Strikes and futures are in VIX points.

    Examples
    --------
    >>> from mmotvol.market.synthetic import heston_vix_quotes
    >>> heston_vix_quotes().groupby("maturity")["forward"].first().round(2).tolist()
    [19.02, 18.37]
    """
    from scipy.stats import ncx2

    weight = -np.expm1(-kappa * _VIX_WINDOW) / (kappa * _VIX_WINDOW)
    logits = np.linspace(-_VIX_LOGITS, _VIX_LOGITS, _VIX_POINTS)
    chances = 1 / (1 + np.exp(-logits))
    mass = chances * (1 - chances) / (chances @ (1 - chances))
    frames = []
    for t in np.asarray(expiries, float):
        scale = -(sigma**2) * np.expm1(-kappa * t) / (4 * kappa)
        variance = ncx2(4 * kappa * theta / sigma**2, v0 * np.exp(-kappa * t) / scale, scale=scale)
        levels = 100 * np.sqrt(theta + weight * (variance.ppf(chances) - theta))
        future = mass @ levels
        lowest, highest = np.interp(_VIX_STRIKE_CHANCES, chances, levels)
        strike = np.linspace(lowest, highest, len(_HESTON_STRIKE_STDS))
        payoffs = np.maximum(np.where(strike >= future, 1, -1) * (levels[:, None] - strike), 0)
        vol = black.implied_std(np.log(strike / future), mass @ payoffs / future) / np.sqrt(t)
        frames.append(_quote_frame(np.full(len(strike), t), strike, vol, forward=future, discount=1.0))
    return pd.concat(frames, ignore_index=True).drop(columns="discount")


def _quote_frame(
    maturity: Floats | float, strike: Floats, vol: Floats, *, forward: float, discount: float
) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "maturity": maturity,
            "strike": strike,
            "option_type": np.where(strike >= forward, "call", "put"),
            "implied_vol": vol,
            "forward": forward,
            "discount": discount,
        }
    )
