"""From vols by delta to the quote schema."""

import math
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.market.dates.fx import NEW_YORK_CUT
from mmotvol.market.errors import QuoteError, warn
from mmotvol.market.forwards.carry import check_carry
from mmotvol.market.limits import MAX_EXPIRIES
from mmotvol.market.quotes.tables import as_frame
from mmotvol.readers.fx.deltas import DeltaRule
from mmotvol.readers.fx.smile import DeltaQuotes, Point, has_arbitrage, smile_points
from mmotvol.readers.fx.table import DeltaTable, read_delta_table


def fx_quotes(
    table: Any,
    *,
    spot: float,
    domestic_rate: Any,
    foreign_rate: Any,
    delta: str = "spot",
    premium_adjusted: bool = False,
    atm: str = "delta_neutral",
    strangle: str = "market",
    valuation_date: Any = None,
    cut: str = NEW_YORK_CUT,
) -> pd.DataFrame:
    """Turn a currency pair's vols by delta into quotes by strike.

    The table does not show its conventions, so check ``delta``, ``premium_adjusted``, ``atm`` and
    ``strangle`` against its source.

    Parameters
    ----------
    table : table
        One expiry a row, in any table that ``fit`` takes. It has ``maturity``, ``expiry`` or ``tenor``;
        ``atm``; and for any deltas, columns such as ``rr25`` and ``strangle25``, or ``put25`` and
        ``call25``. Vols are decimals, and a risk reversal is the call's vol less the put's.
    spot : float
        Units of the domestic currency for one of the foreign: dollars, for EURUSD.
    domestic_rate, foreign_rate : float or list of (time or date, zero rate)
        Each currency's continuous interest rate as a decimal, or its curve.
    delta : {"spot", "forward"}, default="spot"
        Whether a delta is a position in the spot or in the forward.
    premium_adjusted : bool, default=False
        Whether deltas are net of a premium that is paid in the foreign currency, as for USDJPY and EURJPY.
    atm : {"delta_neutral", "forward", "spot"}, default="delta_neutral"
        The strike at the money: that of the straddle without delta, the forward, or the spot.
    strangle : {"market", "smile"}, default="market"
        A market strangle is priced with ``atm`` plus the quote as the vol of both legs. A smile strangle is
        the mean of the put's and the call's own vols, less ``atm``.
    valuation_date : date, timestamp or str, optional
        What dates are counted from. With it, a tenor has its real expiry date.
    cut : str, default="10:00 New York"
        The time and the zone at which the options expire.

    Returns
    -------
    pandas.DataFrame
        Implied vols by strike with their forwards and discounts, ready for ``fit``. The column ``label``
        says which quote a row is, as in "ATM", "25P" or "25P strangle".

    Raises
    ------
    QuoteError
        If the table or the market data cannot be used, or no smile meets an expiry's quotes.

    Warns
    -----
    QuoteWarning
        If a column of numbers is not read, or an expiry's smile allows arbitrage.

    Examples
    --------
    >>> from mmotvol import fx_quotes
    >>> table = {"tenor": "1Y", "atm": 0.1, "rr25": -0.01, "strangle25": 0.003}
    >>> quotes = fx_quotes(table, spot=1.1, domestic_rate=0.04, foreign_rate=0.02, strangle="smile")
    >>> quotes[["label", "strike", "implied_vol"]].round(4)
      label  strike  implied_vol
    0   25P  1.0513        0.108
    1   ATM  1.1278        0.100
    2   25C  1.2028        0.098
    """
    try:
        spot = checks.positive("spot", spot)
        delta = checks.choice("delta", delta, "spot", "forward")
        premium_adjusted = checks.flag("premium_adjusted", premium_adjusted)
        atm = checks.choice("atm", atm, "delta_neutral", "forward", "spot")
        strangle = checks.choice("strangle", strangle, "market", "smile")
    except ValueError as error:
        raise QuoteError(str(error)) from None
    frame = as_frame(table)
    if not 0 < len(frame) <= MAX_EXPIRIES:
        raise QuoteError(f"The table must have from 1 to {MAX_EXPIRIES:,} expiries, not {len(frame):,}.")
    quoted = read_delta_table(frame, valuation_date, cut)
    discounts = _discounts("domestic_rate", domestic_rate, quoted)
    foreign_discounts = _discounts("foreign_rate", foreign_rate, quoted)
    forwards = spot * foreign_discounts / discounts
    market_strangles = strangle == "market" and not quoted.has_wing_vols

    records = []
    for row in np.argsort(quoted.maturity):
        rule = DeltaRule(foreign_discounts[row] if delta == "spot" else 1.0, premium_adjusted)
        expiry = _one_expiry(quoted, row, rule, atm, spot_over_forward=spot / forwards[row])
        points = _checked_points(expiry, frame.index[row], market_strangles=market_strangles)
        records += [
            {
                "maturity": expiry.maturity,
                "strike": forwards[row] * math.exp(point.log_moneyness),
                "option_type": "call" if point.log_moneyness >= 0 else "put",
                "implied_vol": point.vol,
                "forward": forwards[row],
                "discount": discounts[row],
                "spot": spot,
                "label": point.label,
            }
            for point in points
        ]
    quotes = pd.DataFrame(records)
    return quotes if quoted.valuation_date is None else quotes.assign(valuation_date=quoted.valuation_date)


def _checked_points(expiry: DeltaQuotes, label: Any, *, market_strangles: bool) -> list[Point]:
    """One expiry's quotes by strike. An error or a warning names its row."""
    place = f"Row {label}, at {expiry.maturity:.4g} years"
    try:
        points = smile_points(expiry, market_strangles=market_strangles)
    except QuoteError as error:
        raise QuoteError(f"{place}: {error}") from None
    if has_arbitrage(points, expiry.maturity):
        warn(
            f"{place}: the smile allows arbitrage, so a fit cannot meet all of it. Check the quotes, and "
            "the conventions delta, premium_adjusted, atm and strangle."
        )
    return points


def _discounts(name: str, rate: Any, quoted: DeltaTable) -> Floats:
    """A currency's discount factor at each expiry."""
    try:
        carry = check_carry(None, rate, None, None, quoted.valuation_date)
    except QuoteError as error:
        raise QuoteError(f"{name} cannot be used: {error}") from None
    if carry.rate is None:
        raise QuoteError(f"{name} is needed, even if it is 0.")
    return np.exp(-carry.rate.accrued(quoted.maturity))


def _one_expiry(
    quoted: DeltaTable, row: int, rule: DeltaRule, atm: str, spot_over_forward: float
) -> DeltaQuotes:
    maturity = quoted.maturity[row]
    at_the_money = {
        "delta_neutral": rule.delta_neutral(quoted.atm[row] * math.sqrt(maturity)),
        "forward": 0.0,
        "spot": math.log(spot_over_forward),
    }
    is_quoted = ~np.isnan(quoted.reversals[row])
    return DeltaQuotes(
        maturity=maturity,
        atm_log_moneyness=at_the_money[atm],
        atm_vol=quoted.atm[row],
        deltas=quoted.deltas[is_quoted],
        reversals=quoted.reversals[row, is_quoted],
        strangles=quoted.strangles[row, is_quoted],
        rule=rule,
    )
