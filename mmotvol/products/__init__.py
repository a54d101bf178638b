"""Products for ``price`` and ``risk``, and books of them: frozen terms, checked when they are made.

A time is a number of years (Act/365) or, if the model has a valuation date, a date. A schedule is a rising
list of times, or a count of evenly spaced ones that end at maturity; ``TradingDays`` in place of a count puts
them on the exchange's closes. Strikes and barriers are in the units of the spot, except a swap's
strike and an autocallable's barriers.

A *seasoned* trade began before today. It lists its dates or has a ``start``, and takes their closes from the
``past_fixings`` of the method that values it. Or else terms such as ``touched`` state its past: a count
without a start then means the dates still to come, and a list may keep the dates that have passed.

Examples
--------
>>> from mmotvol.products import Barrier
>>> Barrier(100, 1.0, "put", barrier=80, barrier_type="Down-And-In").barrier_type
'down-and-in'
"""

from mmotvol.market.schedules import TradingDays
from mmotvol.products.asian import Asian
from mmotvol.products.barrier_options import Barrier, DoubleBarrier
from mmotvol.products.book import Book
from mmotvol.products.cliquet import Cliquet
from mmotvol.products.european import Digital, European
from mmotvol.products.exercise import American, Bermudan
from mmotvol.products.forward_start import ForwardStart
from mmotvol.products.linear import Forward, Underlying
from mmotvol.products.lookback import Lookback
from mmotvol.products.notes import Autocallable
from mmotvol.products.swaps import VarianceSwap, VolSwap
from mmotvol.products.term_sheet import PathPayoff, TermSheet
from mmotvol.products.touches import DoubleNoTouch, OneTouch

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
    "Forward",
    "ForwardStart",
    "Lookback",
    "OneTouch",
    "PathPayoff",
    "TermSheet",
    "TradingDays",
    "Underlying",
    "VarianceSwap",
    "VolSwap",
]
