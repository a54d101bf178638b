"""Products for ``price`` and ``risk``, and books of them: frozen terms, checked when they are made.

A time is a number of years (Act/365) or, if the model has a valuation date, a date. A schedule is a rising
list of times, or a count of evenly spaced ones that end at maturity; ``TradingDays`` in place of a count puts
them on the exchange's closes. Strikes and barriers are in the units of the spot, except a variance swap's
strike and an autocallable's barriers.

A *seasoned* trade began before today. Terms such as ``past_fixings`` and ``touched`` give its past.
In such a trade, a count means the dates still to come, and a list may keep the dates that have passed.

Examples
--------
>>> from mmotvol.products import Barrier
>>> Barrier(100, 1.0, "put", barrier=80, barrier_type="Down-And-In").barrier_type
'down-and-in'
"""

from mmotvol.market.schedules import TradingDays
from mmotvol.products.barriers import Barrier, DoubleBarrier, DoubleNoTouch, OneTouch
from mmotvol.products.book import Book
from mmotvol.products.fixings import Asian, Cliquet, ForwardStart, Lookback, PathPayoff, VarianceSwap
from mmotvol.products.notes import Autocallable
from mmotvol.products.vanillas import American, Bermudan, Digital, European

__all__ = [
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Bermudan",
    "Book",
    "Cliquet",
    "Digital",
    "DoubleBarrier",
    "DoubleNoTouch",
    "European",
    "ForwardStart",
    "Lookback",
    "OneTouch",
    "PathPayoff",
    "TradingDays",
    "VarianceSwap",
]
