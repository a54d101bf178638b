"""The calibrators that are compared, behind one shape, and a referee that shares no code with them.

Quotes are a DataFrame of maturity, k = log(K / F), ``vol``, and unit prices ``low`` and ``high``.
"""

import numpy as np
import pandas as pd
import QuantLib as ql
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

from mmotvol import MartingaleSinkhornCalibrator

SETTINGS = {
    "newton cpu": {},
    "newton torch": {"backend": "torch"},
    "newton keops": {"backend": "keops"},
    "sinkhorn cpu": {"solver": "sinkhorn"},
    "sinkhorn torch": {"solver": "sinkhorn", "backend": "torch"},
    "sinkhorn keops": {"solver": "sinkhorn", "backend": "keops"},
}
PEER = "Andreasen-Huge"


class Ours:
    def __init__(self, name):
        self.settings = SETTINGS[name]

    def prepare(self, quotes):
        frame = pd.DataFrame({"maturity": quotes.maturity, "strike": np.exp(quotes.k), "forward": 1.0})
        if quotes.high.equals(quotes.low):
            return frame.assign(implied_vol=quotes.vol)
        return frame.assign(
            option_type=np.where(quotes.k >= 0, "call", "put"), bid=quotes.low, ask=quotes.high
        )

    def fit(self, frame):
        self.model = MartingaleSinkhornCalibrator(**self.settings).fit(frame)
        self.local_vol = self.model.local_vol_

    def prices(self, quotes):
        return self.model.predict(pd.DataFrame({"maturity": quotes.maturity, "strike": np.exp(quotes.k)}))


class AndreasenHuge:
    """QuantLib's calibrator with its cubic spline and 500 nodes, fitted to mid vols at whole days."""

    today = ql.Date(2, 1, 2020)

    def prepare(self, quotes):
        ql.Settings.instance().evaluationDate = self.today
        options = ql.CalibrationSet()
        for t, k, vol in quotes[["maturity", "k", "vol"]].itertuples(index=False):
            days = max(round(365 * t), 1)
            payoff = ql.PlainVanillaPayoff(self.side(k), float(np.exp(k)))
            option = ql.VanillaOption(payoff, ql.EuropeanExercise(self.today + days))
            options.push_back((option, ql.SimpleQuote(vol * np.sqrt(365 * t / days))))
        self.times = np.unique(np.r_[0, quotes.maturity])
        self.whole = np.r_[0, np.maximum(np.rint(365 * self.times[1:]), 1) / 365]
        return options

    def fit(self, options):
        zero = ql.YieldTermStructureHandle(ql.FlatForward(self.today, 0.0, ql.Actual365Fixed()))
        peer = ql.AndreasenHugeVolatilityInterpl
        self.model = peer(
            options, ql.QuoteHandle(ql.SimpleQuote(1.0)), zero, zero, peer.CubicSpline, peer.CallPut
        )
        self.model.calibrationError()

    @staticmethod
    def side(k):
        return ql.Option.Call if k >= 0 else ql.Option.Put

    def prices(self, quotes):
        times = np.interp(quotes.maturity, self.times, self.whole)
        return np.array(
            [self.model.optionPrice(t, np.exp(k), self.side(k)) for t, k in zip(times, quotes.k, strict=True)]
        )

    def local_vol(self, t, spots):
        i = np.searchsorted(self.times, t)
        pace = np.diff(self.whole)[i - 1] / np.diff(self.times)[i - 1]
        whole = float(np.interp(t, self.times, self.whole))
        spots = np.clip(spots, self.model.minStrike(), self.model.maxStrike())
        return np.array([self.model.localVol(whole, spot) for spot in spots]) * np.sqrt(pace)


def diffusion_prices(local_vol, quotes):
    """Unit prices under a local vol, by a plain Crank-Nicolson solve of Dupire's equation."""
    expiries = np.unique(quotes.maturity)
    prices = np.empty(len(quotes))
    strikes = np.exp(8 * np.sinh(np.linspace(-6.5, 6.5, 2401)) / np.sinh(6.5))
    left = np.diff(strikes)[:-1]
    right = np.diff(strikes)[1:]
    calls = np.maximum(1 - strikes, 0)
    for begin, end in zip(np.r_[0, expiries], expiries, strict=False):
        edges = np.linspace(begin**0.5, end**0.5, 9 + int(200 * (1 - (begin / end) ** 0.5))) ** 2
        for step, (t, dt) in enumerate(zip((edges[1:] + edges[:-1]) / 2, np.diff(edges), strict=True)):
            rate = dt * (local_vol(t, strikes[1:-1]) * strikes[1:-1]) ** 2 / (left + right)
            implicit = 1.0 if begin == 0 and step < 6 else 0.5
            stencil = -implicit * rate * np.array([1 / right, -1 / left - 1 / right, 1 / left])
            bands = np.array([np.roll(stencil[0], 1), 1 + stencil[1], np.roll(stencil[2], -1)])
            calls[1:-1] += solve_banded((1, 1), bands, rate * np.diff(np.diff(calls) / np.diff(strikes)))
        rows = (quotes.maturity == end).to_numpy()
        asked = np.exp(quotes.k[rows])
        prices[rows] = CubicSpline(strikes, calls)(asked) - np.maximum(1 - asked, 0)
    return prices
