"""Static arbitrage in the input, by kind, expiry and strike."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats
from mmotvol.market.cleaning.envelope import TOLERANCE, UNIT_FORWARD, as_calls, ask_envelopes
from mmotvol.market.quotes.market import CONTRADICTED, Market
from mmotvol.market.units import unit_options


def find_arbitrage(market: Market) -> pd.DataFrame:
    """The quotes whose bid is above what other quotes' asks allow; without a spread both are the price.

    Strikes are compared as levels, so carry and dividends raise no false alarm. Quotes that
    were set aside for contradicting the others are included. The columns are:

    - ``kind``: "call spread" (a vertical spread for a credit, in calls or in puts), "butterfly", or
      "calendar" (the bid is consistent within its expiry, but above the asks of later ones);
    - ``maturity`` and ``strike`` of the quote to sell, and ``row``, its position in the input;
    - ``size``: the riskless gain from selling one, in today's money.
    """
    is_contradicted = np.isin(market.status, CONTRADICTED) & ~np.isnan(market.price)
    rows = np.flatnonzero((market.target >= 0) | is_contradicted)
    rows = rows[np.lexsort((market.strike[rows], market.maturity[rows]))]
    maturity = market.maturity[rows]
    strike = market.strike[rows]
    price = market.price[rows]
    options = unit_options(market.curves, maturity, strike, market.is_call[rows])
    bid = np.where(np.isnan(market.bid[rows]), price, market.bid[rows])
    ask = np.where(np.isnan(market.ask[rows]), price, market.ask[rows])
    moneyness, call_bid, call_ask = as_calls(
        options.log_moneyness, bid=options.unit_prices(bid), ask=options.unit_prices(ask)
    )
    kind, gain = simplest_trades(maturity, moneyness, call_bid, call_ask)
    columns = {
        "kind": kind,
        "maturity": maturity,
        "strike": strike,
        "size": gain * options.unit,
        "row": rows,
    }
    return pd.DataFrame({name: values[gain > 0] for name, values in columns.items()})


def simplest_trades(
    maturity: Floats, moneyness: Floats, bid: Floats, ask: Floats
) -> tuple[NDArray[np.str_], Floats]:
    """For each call, the simplest riskless trade that gains by selling it, and the gain; else "" and 0."""
    kind = np.full(len(maturity), "", object)
    gain = np.zeros(len(maturity))
    envelopes = ask_envelopes(maturity, moneyness, ask)
    for span, with_later_expiries in zip(by_expiry(maturity), envelopes, strict=True):
        i = np.arange(span.start, span.stop)
        x = moneyness[i]
        own_expiry = UNIT_FORWARD.lowered_by(x, ask[i], i)
        simplest_last = {
            "calendar": with_later_expiries.excess(x, bid[i]),
            "butterfly": own_expiry.excess(x, bid[i]),
            "call spread": _vertical_gains(x, bid[i], ask[i]),
        }
        for name, gains in simplest_last.items():
            found = gains > TOLERANCE
            kind[i[found]] = name
            gain[i[found]] = gains[found]
    return kind.astype(str), gain


def _vertical_gains(moneyness: Floats, bid: Floats, ask: Floats) -> Floats:
    """The gain from selling a call against one struck lower, or a put against one struck higher."""
    cheapest_lower_call = np.minimum.accumulate(ask)
    # By parity a put is the call plus the moneyness, less a 1 that cancels.
    cheapest_higher_put = np.minimum.accumulate((ask + moneyness)[::-1])[::-1]
    return np.maximum(bid - cheapest_lower_call, bid + moneyness - cheapest_higher_put)
