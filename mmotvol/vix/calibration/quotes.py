"""The VIX options: cleaned, checked against the index's, and with a smooth smile for each expiry."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats
from mmotvol.calibration.pipeline import Calibration
from mmotvol.calibration.result import Fit
from mmotvol.calibration.settings import Settings
from mmotvol.market.clock import Clock
from mmotvol.market.dates.years import YEAR, is_plain
from mmotvol.market.errors import QuoteError
from mmotvol.market.forwards.build import COLUMN
from mmotvol.market.forwards.expiries import expiries_of
from mmotvol.market.prepare import prepare
from mmotvol.market.quotes import schema
from mmotvol.market.quotes.market import Market
from mmotvol.market.schedules import day_of
from mmotvol.model.chain import prices_under
from mmotvol.model.fitted import FittedModel
from mmotvol.readers.frames import in_schema, quotes_to_fit, tickers_of
from mmotvol.readers.underlyings import index_of, is_us_share, is_volatility_index
from mmotvol.reporting.summary import tenor
from mmotvol.vix.chain import POINTS, WINDOW

NOT_COVERED = "past the index's expiries"
"""The status of a VIX option whose window the index's options do not cover."""
NO_FUTURE = "no future"
"""That of one whose expiry has no pair of a call and a put, and no forward."""
COVER_SLACK = 1 / 365
"""A window may end so long after the index's last expiry, as when only one of them counts a time of day."""
MOST_RATIO = 2.0
"""VIX futures this many times the index's own vol, or that share of it, are not of this index and day."""
REPLICATING_STRIKES = 1000
"""Evenly spaced up to the last bid, which may be ten futures: a hundred to each future."""
NEEDS_FUTURES = "The VIX options do not show their futures. Give both calls and puts, or a column 'forward'."
SWAPPED = "Call fit(spx, vix=vix), with the index's options first."


class Smile(NamedTuple):
    """One VIX expiry, and the ``fit`` to its options alone, in units of its ``future``."""

    maturity: float
    future: float
    fit: Fit

    @property
    def variance(self) -> float:
        """Over its window: the mean of VIX², which its options replicate.

        Past the last bid the calls fall off exponentially. The smile's own wing would add some percent.
        """
        targets = self.fit.market.targets
        highest = np.exp(targets.log_moneyness[targets.lower > 0].max(initial=0.0))
        strikes = np.union1d(np.linspace(0, highest, REPLICATING_STRIKES)[1:], 1.0)
        prices = prices_under(self.fit.model.law(self.maturity), np.log(strikes))
        slope = (prices[-1] - prices[-2]) / (strikes[-1] - strikes[-2]) - (highest == 1)
        tail = prices[-1] ** 2 / max(-slope, prices[-1] / highest)
        return WINDOW * (self.future / POINTS) ** 2 * (1 + 2 * (np.trapezoid(prices, strikes) + tail))


def total_variances(model: FittedModel, times: Floats) -> Floats:
    """Twice the log contract on the level, up to each calendar time."""
    laws = map(model.law, times.tolist())
    return np.array([law.variance - 2 * law.weights @ law.atoms for law in laws])


def check_order(quotes: Any, vix: Any, valuation_date: object) -> None:
    """By the tickers, before anything is fitted."""
    for name in tickers_of(in_schema(quotes, valuation_date)):
        if is_volatility_index(name):
            raise QuoteError(f"The first option chain is on {name}, a volatility index. {SWAPPED}")
    for name in tickers_of(in_schema(vix, valuation_date, "vix")):
        if (index_of(name) or is_us_share(name)) and not is_volatility_index(name):
            raise QuoteError(f"The option chain given as vix is on {name}, no volatility index. {SWAPPED}")


def vix_market(vix: Any, index: Fit) -> Market:
    """On the index's discounts, and with its maturities counted from the index's moment."""
    today = index.market.valuation_date
    frame = quotes_to_fit(in_schema(vix, today, "vix"), None, given=["rate", "spot"], is_strip=True)
    own = schema.valuation_of(frame, None)
    # VIX itself is no future, and says nothing of one.
    frame = frame.drop(columns=["discount", "spot"], errors="ignore").assign(on_future=True)
    if len(frame) and "forward" not in frame and frame.reindex(columns=["option_type"]).nunique().max() < 2:
        raise QuoteError(NEEDS_FUTURES)
    if own is not None and today is not None:
        frame = _recounted(frame, own, today, index.market.clock.exchange)
    elif own is None and "exchange" not in frame and index.market.clock.exchange is not None:
        frame = frame.assign(exchange=index.market.clock.exchange)
    try:
        prepared = prepare(
            frame, rate=index.model.curves, valuation_date=today, clock="calendar", is_strip=True
        )
    except QuoteError as error:
        raise QuoteError(f"In the VIX options: {error}") from None
    _check_level(prepared.market, index.model)
    market = _with_usable_expiries(prepared.market, index.market.targets.maturity[-1])
    prepared.warn()
    return market


def _recounted(
    frame: pd.DataFrame, own: pd.Timestamp, today: pd.Timestamp, exchange: str | None
) -> pd.DataFrame:
    """Two downloads are seldom of one minute."""
    if day_of(own, exchange) != day_of(today, exchange):
        raise QuoteError(
            f"The index's options are of {day_of(today, exchange)}, but the VIX options of "
            f"{day_of(own, exchange)}. One model needs both from the same day."
        )
    frame = frame.drop(columns="valuation_date")
    are_comparable = (own.tz is None) == (today.tz is None) and not (is_plain(own) or is_plain(today))
    if "maturity" in frame and are_comparable and own != today:
        return frame.assign(maturity=frame["maturity"] + (own - today) / YEAR)
    return frame


def _check_level(market: Market, index: FittedModel) -> None:
    first = market.targets.maturity[0]
    future = market.curves.forward(first)
    (variance,) = np.diff(total_variances(index, np.array([first, first + WINDOW])))
    own = POINTS * np.sqrt(variance / WINDOW)
    if not 1 / MOST_RATIO < future / own < MOST_RATIO:
        raise QuoteError(
            f"The first VIX future is at {future:,.4g}, but the index's options put it near {own:,.3g}. "
            f"Both must be of one day, and VIX's strikes in points. {SWAPPED}"
        )


def _with_usable_expiries(market: Market, last: float) -> Market:
    """The rows of any other get the reason as their status. ``last`` is the index's last expiry."""
    expiries = expiries_of(market)
    is_covered = expiries["maturity"] + WINDOW <= last + COVER_SLACK
    if not is_covered.any():
        first = expiries["maturity"][0]
        raise QuoteError(
            f"The index's options end at {tenor(last)}, but the first VIX expiry, at {tenor(first)}, "
            f"measures the variance up to {tenor(first + WINDOW)}. Give the index's expiries that far."
        )
    has_future = (expiries["pairs"] > 0) | (expiries["forward_source"] == COLUMN)
    if not (is_covered & has_future).any():
        raise QuoteError(NEEDS_FUTURES)
    status = market.status
    for is_usable, reason in (has_future, NO_FUTURE), (is_covered, NOT_COVERED):
        status = np.where(np.isin(market.maturity, expiries["maturity"][~is_usable]), reason, status)
    is_kept = status[market.target_rows] == "used"
    target = np.where(status == "used", np.cumsum(is_kept)[market.target] - 1, -1)
    return dataclasses.replace(market, status=status, target=target, targets=market.targets.take(is_kept))


def fit_smiles(market: Market, settings: Settings) -> list[Smile]:
    """Each expiry alone, since each is on its own future."""
    on_the_host = dataclasses.replace(settings, reference_vol=None, n_steps=None, backend="cpu", device=None)
    smiles = []
    for rows in by_expiry(market.targets.maturity):
        alone = dataclasses.replace(market, targets=market.targets.take(rows), clock=Clock())
        fit, _ = Calibration(alone, on_the_host).run()
        maturity = float(alone.targets.maturity[0])
        smiles.append(Smile(maturity, market.curves.forward(maturity), fit))
    return smiles
