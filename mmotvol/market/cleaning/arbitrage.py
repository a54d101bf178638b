"""Static arbitrage in the input, by kind, expiry and strike."""

import numpy as np
import pandas as pd

from mmotvol.market import black
from mmotvol.market.cleaning.envelope import TOLERANCE, UNIT_FORWARD, as_calls
from mmotvol.market.quotes.market import CONTRADICTED, Market


def find_arbitrage(market: Market) -> pd.DataFrame:
    """The quotes whose bid is above what other quotes' asks allow; without a spread both are the price.

    Strikes are compared in forward moneyness, so carry and dividends raise no false alarm. Quotes that
    were set aside for contradicting the others are included. The columns are:

    - ``kind``: "call spread" (a vertical spread for a credit, in calls or in puts), "butterfly", or
      "calendar" (the bid is consistent within its expiry, but above the asks of later ones);
    - ``maturity`` and ``strike`` of the quote to sell, and ``row``, its position in the input;
    - ``size``: the riskless gain from selling one, in today's money.
    """
    rows = np.flatnonzero((market.target >= 0) | np.isin(market.status, CONTRADICTED))
    rows = rows[np.lexsort((market.strike[rows], market.maturity[rows]))]
    maturity = market.maturity[rows]
    strike = market.strike[rows]
    price = market.price[rows]
    forward = market.curves.forward(maturity)
    k = np.log(strike / forward)
    scale = forward * market.curves.discount(maturity)
    intrinsic = black.intrinsic(k, market.is_call[rows])
    sides = (np.where(np.isnan(side[rows]), price, side[rows]) for side in (market.bid, market.ask))
    x, bid, ask = as_calls(k, *(side / scale - intrinsic for side in sides))

    kind = np.full(len(rows), "", object)
    size = np.zeros(len(rows))
    later = UNIT_FORWARD
    for t in np.unique(maturity)[::-1]:
        i = np.arange(np.searchsorted(maturity, t), np.searchsorted(maturity, t, side="right"))
        later = later.lowered_by(x[i], ask[i], i)
        dearer_call = bid[i] - np.minimum.accumulate(ask[i])
        dearer_put = bid[i] + x[i] - np.minimum.accumulate((ask[i] + x[i])[::-1])[::-1]
        gains = {
            "calendar": later.excess(x[i], bid[i]),
            "butterfly": UNIT_FORWARD.lowered_by(x[i], ask[i], i).excess(x[i], bid[i]),
            "call spread": np.maximum(dearer_call, dearer_put),
        }
        for name, gain in gains.items():  # the simplest trade that gains names the kind
            found = gain > TOLERANCE
            kind[i[found]] = name
            size[i[found]] = gain[found]
    columns = {
        "kind": kind.astype(str),
        "maturity": maturity,
        "strike": strike,
        "size": size * scale,
        "row": rows,
    }
    return pd.DataFrame({name: values[size > 0] for name, values in columns.items()})
