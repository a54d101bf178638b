"""Write the sample option chain that is installed with the package: a made-up index under Heston's model.

python scripts/make_sample_chain.py

The README and the tutorial print results from it, so run tests/test_docs.py after any change.
"""

import numpy as np
import pandas as pd

from mmotvol.market import black
from mmotvol.market.synthetic import heston_quotes, sample_chain_path

SEED = 0
SPOT = 5000.0
RATE = 0.03
DIVIDEND_YIELD = 0.015
HESTON = {"v0": 0.025, "kappa": 2.0, "theta": 0.045, "sigma": 0.6, "rho": -0.7}
"""A calm index: 16% at the money, a rising term structure and a steep skew."""

QUOTE_DATE = "2025-05-28"
STRIKE_STEPS = {
    "2025-06-20": 25,
    "2025-07-18": 50,
    "2025-08-15": 50,
    "2025-09-19": 50,
    "2025-12-19": 100,
    "2026-03-20": 100,
    "2026-06-19": 100,
    "2026-12-18": 200,
    "2027-06-18": 200,
}
"""Third Fridays, whose strikes are sparser the later they are, as on an exchange."""
LOWEST_STRIKE = -0.8
HIGHEST_STRIKE = 0.34
"""The range of log(strike / spot) / √maturity. It reaches puts and calls that are worth a few ticks."""

TICK = 0.1
SPREAD_IN_TICKS = 2.0
SPREAD_IN_VOL = 0.005
SPREAD_IN_PRICE = 0.004
"""The spread is the sum of these three, so it is widest in vol in the wings and deep in the money."""
SHARE_BELOW = (0.25, 0.75)
"""The range of the spread's share that lies below the true price. It makes the mids noisy."""


def true_prices(maturity: float, strike_step: int) -> pd.DataFrame:
    """One expiry's calls and puts, with the model's discounted price and the Black vega."""
    lowest = SPOT * np.exp(LOWEST_STRIKE * np.sqrt(maturity))
    highest = SPOT * np.exp(HIGHEST_STRIKE * np.sqrt(maturity))
    strikes = np.arange(strike_step * np.ceil(lowest / strike_step), highest, strike_step)
    smile = heston_quotes(
        **HESTON, spot=SPOT, rate=RATE, dividend_yield=DIVIDEND_YIELD, expiries=[maturity], strikes=strikes
    )
    k = np.log(smile.strike / smile.forward).to_numpy()
    std = smile.implied_vol.to_numpy() * np.sqrt(maturity)
    time_value = smile.discount * smile.forward * black.unit_price(k, std)
    vega = smile.discount * smile.forward * black.unit_vega(k, std) * np.sqrt(maturity)
    call_minus_put = smile.discount * (smile.forward - smile.strike)
    options = pd.DataFrame({"strike": smile.strike.astype(int), "vega": vega})
    calls = options.assign(type="C", price=time_value + np.maximum(call_minus_put, 0))
    puts = options.assign(type="P", price=time_value + np.maximum(-call_minus_put, 0))
    return pd.concat([calls, puts]).sort_values(["strike", "type"], ignore_index=True)


def sample_chain() -> pd.DataFrame:
    """The file's table. Bids round down and asks up, so every spread holds the true price."""
    generator = np.random.default_rng(SEED)
    tables = []
    for expiry, strike_step in STRIKE_STEPS.items():
        maturity = (pd.Timestamp(expiry) - pd.Timestamp(QUOTE_DATE)).days / 365
        options = true_prices(maturity, strike_step)
        spread = SPREAD_IN_TICKS * TICK + SPREAD_IN_VOL * options.vega + SPREAD_IN_PRICE * options.price
        bid = options.price - spread * generator.uniform(*SHARE_BELOW, size=len(options))
        ask = bid + spread
        columns = {
            "quote_date": QUOTE_DATE,
            "underlying_price": SPOT,
            "expiration": expiry,
            "strike": options.strike,
            "type": options.type,
            "bid": TICK * np.floor(bid / TICK).clip(lower=0),
            "ask": TICK * np.ceil(ask / TICK),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


if __name__ == "__main__":
    sample_chain().to_csv(sample_chain_path(), index=False, float_format="%.1f", lineterminator="\n")
