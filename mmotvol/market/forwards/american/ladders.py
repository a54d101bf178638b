"""Premiums are priced at a few strikes of each *ladder*, an expiry's calls or its puts, and interpolated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from mmotvol._base.arrays import sorted_rows, split_by_shapes
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.quotes.rows import Rows

_PRICED_STRIKES = 16
"""The strikes priced in each ladder. The premium is smooth in the strike, so more would only add time."""
_PREMIUM_FLOOR = 1e-7
"""A share of the strike, far below a tick, that is added so that a premium of 0 has a logarithm."""
_MAX_PREMIUM_SHARE = 0.9
"""The cap on a premium, as a share of the ask or price, so that the European quote stays positive."""

Pricer = Callable[[Floats, Floats, Bools], Floats]
"""From some options' maturities, strikes and ``is_call`` to their American less their European prices."""


@dataclass(frozen=True)
class Ladders:
    """For each ladder of the American ``rows``: all its rows in ``series``, and a few in ``priced``."""

    rows: Rows
    series: Sequence[Ints]
    priced: Sequence[Ints]

    def premiums(self, pricer: Pricer) -> Floats:
        """The early-exercise premium of every row; 0 for one that is in no ladder."""
        rows = self.rows
        i = np.concatenate(self.priced)
        found = pricer(rows.maturity[i], rows.strike[i], rows.side[i] > 0)
        by_ladder = split_by_shapes(found, [priced.shape for priced in self.priced])
        premium = np.zeros(len(rows.index))
        for series, priced, known in zip(self.series, self.priced, by_ladder, strict=True):
            premium[series] = _interpolated(rows.strike[priced], known, rows.strike[series])
        most = np.where(rows.alive, _MAX_PREMIUM_SHARE * np.fmax(rows.ask, rows.price), np.inf)
        return np.fmin(premium, most)


def is_american_price(rows: Rows) -> Bools:
    """The rows that hold an exercise premium: American prices, but not implied vols."""
    is_option = (rows.expiry >= 0) & (rows.side != 0) & np.isfinite(rows.strike) & (rows.strike > 0)
    return rows.american & is_option & np.isnan(rows.vol)


def choose_ladders(rows: Rows, forwards: Floats, stds: Floats) -> Ladders:
    """Choose the strikes to price, given each expiry's forward and its rough std at the money."""
    american = sorted_rows(np.flatnonzero(is_american_price(rows)), [rows.expiry, rows.side, rows.strike], [])
    is_first = (np.diff(rows.expiry[american]) != 0) | (np.diff(rows.side[american]) != 0)
    all_series = np.split(american, np.flatnonzero(is_first) + 1)
    priced = []
    for series in all_series:
        strikes, firsts = np.unique(rows.strike[series], return_index=True)
        expiry = rows.expiry[series[0]]
        priced.append(series[firsts[_spread_out(np.log(strikes / forwards[expiry]) / stds[expiry])]])
    return Ladders(rows, all_series, priced)


def _spread_out(distances: Floats) -> Ints:
    """The positions of up to ``_PRICED_STRIKES`` of the ``distances``, most densely at the money."""
    if len(distances) <= _PRICED_STRIKES:
        return np.arange(len(distances))
    stretched = np.arcsinh(distances)
    wanted = np.linspace(stretched[0], stretched[-1], _PRICED_STRIKES)
    return np.unique(np.abs(stretched - wanted[:, None]).argmin(axis=1))


def _interpolated(priced_strikes: Floats, premiums: Floats, strikes: Floats) -> Floats:
    floor = _PREMIUM_FLOOR * priced_strikes.mean()
    if len(priced_strikes) in (1, len(strikes)) or premiums.max() < floor:
        return np.interp(strikes, priced_strikes, premiums)
    # The logarithm follows the premium's fall through many decades out of the money.
    log_premiums = PchipInterpolator(priced_strikes, np.log(premiums + floor))(strikes)
    return np.maximum(np.exp(log_premiums) - floor, 0.0)
