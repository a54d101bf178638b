"""What a header means, in a file or in a frame: which column, and for calls or for puts."""

import difflib
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from mmotvol.market.quotes.schema import COLUMNS
from mmotvol.readers.text.cells import word

QUOTE_KINDS = (("bid", "ask"), ("price",), ("bid_vol", "ask_vol"), ("implied_vol",))
"""The columns of each kind of quote, the most telling first."""
QUOTES = tuple(name for kind in QUOTE_KINDS for name in kind)
TIMES = ("expiry", "maturity", "days")
SIDED = (*QUOTES, "symbol", "last_trade")
"""The columns that a file with calls and puts side by side has twice."""
BY_SIDE = (*SIDED, "strike", "expiry", "root", "underlying", "spot")
"""The columns that a file with calls and puts side by side may have twice."""
SIDE_WORDS = dict.fromkeys(["calls", "call", "ce", "c"], "call")
SIDE_WORDS |= dict.fromkeys(["puts", "put", "pe", "p"], "put")

_SPELLINGS = {
    "maturity": "maturity t ttm tte tau timetomaturity timetoexpiry timetoexpiration tenor "
    "term years yearfraction",
    "expiry": "expiry expiration expirationdate expirydate expiredate exdate expdate maturitydate exp "
    "expires expirdate expirationtimestamp expireunix expirydt fininstrmactlxprydt xprydt",
    "days": "dte days daystoexpiry daystoexpiration daystomaturity",
    "strike": "strike strikeprice strikes k exerciseprice strikepr strkpric strikeprc",
    "option_type": "optiontype cpflag callput putcall callorput cp pc right type opttype kind flag "
    "optiontyp optntp contracttype putcallind",
    "bid": "bid bestbid bidprice bestbidprice bidpx pxbid bideod closebid bid1price bid1 buyprice1",
    "ask": "ask bestoffer bestask offer askprice bestaskprice offerprice askpx pxask askeod closeask "
    "ask1price ask1 bestofferprice sellprice1",
    "price": "price mid midprice midpoint optionprice premium mark markprice settle settlement "
    "settlementprice settleprice settlepr sttlmpric close clspric last lastprice lastsale latest ltp "
    "lasttradeprice",
    "bid_vol": "bidvol bidiv ivbid volbid bidimpliedvol bidimpliedvolatility impliedvolbid "
    "impliedvolatilitybid bidvolatility bidivol ivolbid bid1iv ivb",
    "ask_vol": "askvol askiv ivask volask askimpliedvol askimpliedvolatility impliedvolask "
    "impliedvolatilityask askvolatility askivol ivolask ask1iv iva offervol offeriv",
    "implied_vol": "impliedvol impliedvolatility implvolatility iv ivol implvol midiv markiv ivm markvol "
    "volatility sigma impvolt impvol",
    "forward": "forward fwd forwardprice impfwd",
    "discount": "discount discountfactor df",
    "rate": "rate interestrate riskfreerate",
    "dividend_yield": "dividendyield divyield",
    "spot": "spot spotprice underlyinglast underlyingprice activeunderlyingprice underlyingmid stockprice "
    "underlyingclose s0 undrlygpric underlyingvalue underlyingspot underlyingregularmarketprice "
    "stockpriceclose",
    "underlying_bid": "underlyingbid underlyingbideod",
    "underlying_ask": "underlyingask underlyingaskeod",
    "valuation_date": "valuationdate quotedatetime quotereadtime quotetimestamp quotedate tradedate datadate "
    "asofdate asof snapshotdate pricingdate date datetime creationtimestamp timestamp quoteunixtime "
    "traddt effectivedate underlyingregularmarkettime",
    "quote_time": "quotetime quotetimehours msofday time",
    "last_trade": "lasttrade lasttradedate lasttradetime lastdate",
    "symbol": "contractsymbol optionsymbol occsymbol instrumentname contractname instrument contract symbol",
    "root": "root optionroot rootsymbol",
    "underlying": "underlyingsymbol ticker underlying secid actsymbol tckrsymb underlyingticker",
    "am_settlement": "amsettlement expirytod",
    "exercise": "exercise exercisestyle exercisetype style",
    "exchange": "exchange mic exchangecode venue",
    "index_price": "indexprice",
    "weight": "weight",
    "on_future": "onfuture",
    "skip": "skip",
}
"""Each column's headers, as ``header_key`` gives them. Where a file has several, the earliest here wins."""
KNOWN_MEANINGS = (*_SPELLINGS, *(f"{side}_{name}" for side in ("call", "put") for name in SIDED))
"""What the ``columns`` argument can name."""
FLAGS = {
    key: text
    for text in ("call", "put", "american", "european")
    for key in (text, f"is{text}", f"{text}flag")
}
"""The headers of booleans, with what True stands for."""
VAGUE = {"type", "kind", "flag", "right", "style", "pc", "cp"}
"""Vendors put the type or the exercise style under these, and a trader's book may put any other text."""

_UNIT_OR_REPEAT = re.compile(r"(?<=.)[(\[].*[)\]]$|(?<=[a-z])\.\d$")
_TIME_SUFFIX = re.compile(r"(?<=[a-z])(?P<hour>[01]\d)(?P<minute>[0-5]\d)$")
_AFFIXES = re.compile(r"^(?:option|opt|cf)|00$")
"""They add nothing, as in option_expiration, Eikon's CF_BID and the top of a book, bid_px_00."""
_DELTA_KINDS = {"rr": "rr", "riskreversal": "rr"} | SIDE_WORDS
_DELTA_KINDS |= dict.fromkeys(["strangle", "str", "bf", "fly", "butterfly", "ms", "ss"], "strangle")
_KIND = "|".join(_DELTA_KINDS)
_BY_DELTA = re.compile(
    rf"(?P<before>{_KIND})?(?P<delta>[1-4]\d|0?[1-9])(?:delta|d)?"
    rf"(?(before)|(?:[a-z]{{3}})??(?P<after>{_KIND}))(?:vol|[a-z]{{3}})?"
)
_MATURITY_WITH_UNIT = re.compile(r"(?:maturity|expiry|t|ttm|tenor)(?:in)?(?P<unit>years|days)")


class Meaning(NamedTuple):
    """A column's name, and its ``side``: "call", "put", or empty for both. The lowest ``rank`` wins."""

    name: str
    side: str = ""
    rank: int = 0


_MEANING_OF_KEY = {
    key: Meaning(name, rank=rank)
    for name, keys in _SPELLINGS.items()
    for rank, key in enumerate(keys.split())
}


SIMILAR = 0.85
"""The least difflib ratio of a typo: "foward" has 0.92 of "forward", and "height" 0.83 of "weight"."""
_SHORTEST_TYPO = 5
"""A shorter header that is a letter away from another, as "stop" or "task" is, is a word of its own."""
_CACHED_KEYS = 4096
"""Each vendor's reader looks at every cell of a file's first fifty rows, which this has room for."""


def header_key(header: object) -> str:
    """A header without its case, punctuation, bracketed unit or pandas' suffix for a repeat."""
    return _key_of_text(str(header))


@functools.lru_cache(maxsize=_CACHED_KEYS)
def _key_of_text(header: str) -> str:
    return re.sub(r"[^a-z0-9]", "", _UNIT_OR_REPEAT.sub("", word(header.lstrip("#"))))


def meaning_of(header: object) -> Meaning | None:
    """None for a header that is not recognised."""
    return _meaning_of_key(header_key(header))


def column_named(header: object) -> str:
    """The name of the column that a header means, for either side; empty if it is not recognised."""
    meaning = meaning_of(header)
    return meaning.name if meaning else ""


@functools.lru_cache(maxsize=_CACHED_KEYS)
def _meaning_of_key(key: str) -> Meaning | None:
    """In "Call Bid" and "IV_P" a side is named. "Calls" alone heads prices, but "C" alone says too little."""
    key = _TIME_SUFFIX.sub("", key)
    if key in _MEANING_OF_KEY:
        return _MEANING_OF_KEY[key]
    if maturity := _MATURITY_WITH_UNIT.fullmatch(key):
        return Meaning("maturity" if maturity["unit"] == "years" else "days")
    for side_word, side in SIDE_WORDS.items():
        if key == side_word and key.startswith(side):
            return Meaning("price", side)
        for rest in (key.removeprefix(side_word), key.removesuffix(side_word)):
            meaning = _MEANING_OF_KEY.get(rest)
            names = BY_SIDE if min(len(side_word), len(rest)) > 1 else SIDED
            if meaning is not None and meaning.name in names:
                return meaning._replace(side=side)
    meaning = _MEANING_OF_KEY.get(_AFFIXES.sub("", key))
    return meaning and meaning._replace(rank=meaning.rank + len(_MEANING_OF_KEY))


def resembled(header: object) -> str | None:
    """The column of the schema that a vendor means by this header, or that it misspells."""
    if (meaning := meaning_of(header)) is not None:
        return "maturity" if meaning.name == "days" else meaning.name
    key = header_key(header)
    own = [header_key(name) for name in COLUMNS] if len(key) >= _SHORTEST_TYPO else []
    close = difflib.get_close_matches(key, own, n=1, cutoff=SIMILAR)
    close += [known for known in own if sorted(known) == sorted(key)]
    return resembled(close[0]) if close else None


def by_delta(header: object) -> tuple[str, int] | None:
    """The kind of quote and the delta in percent, in a header such as 25D RR, bf10 or 25D Call GBP."""
    found = _BY_DELTA.fullmatch(header_key(header))
    return found and (_DELTA_KINDS[found["before"] or found["after"]], int(found["delta"]))


def trade_term(header: object) -> str | None:
    """The term of a trade that a book means by another spelling."""
    terms = dict.fromkeys(TIMES, "maturity") | {"strike": "strike"}
    meaning = meaning_of(header)
    return terms.get(meaning.name) if meaning else {"qty": "quantity"}.get(header_key(header))


def side_named_by(name: str) -> str:
    """The one side in a name such as "Put_price_all" or "callOptions"; empty if it has neither or both."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    sides = {SIDE_WORDS[text] for text in map(str.lower, words) if text in SIDE_WORDS and len(text) > 1}
    return sides.pop() if len(sides) == 1 else ""


def side_order(row: Sequence[Any]) -> tuple[str, ...]:
    """The two sides in the order of a row's cells "Calls" and "Puts"; empty unless it has both."""
    named = [SIDE_WORDS[key] for key in map(header_key, row) if key in SIDE_WORDS]
    sides = tuple(dict.fromkeys(named))
    return sides if len(sides) == 2 else ()


def time_in_header(header: str) -> pd.Timedelta | None:
    """The time of day in a header such as bid_1545."""
    clock = _TIME_SUFFIX.search(header_key(header))
    if clock is None:
        return None
    return pd.Timedelta(hours=int(clock["hour"]), minutes=int(clock["minute"]))
