"""One error for all that a file lacks, with the arguments that would mend it."""

import re

import numpy as np

from mmotvol.market.errors import QuoteError
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.meanings import QUOTE_KINDS, QUOTES, header_key, meaning_of
from mmotvol.readers.times.maturities import needs_valuation_date
from mmotvol.readers.times.snapshot import Snapshot

_SPREAD = re.compile(r"(?!.*(?:size|sz|qty|quant|vol|iv|time|date|exch|under|stock|count)).*?(bid|ask|offer)")
"""A header that may be one side of the spread, which a last price must not stand in for unasked."""
_SHOWN_HEADERS = 30
"""All those of a usual download, but not a page of them."""


def check_complete(snapshot: Snapshot, options: ReadOptions) -> None:
    """Raise if the file lacks strikes, expiries, quotes or a date. The prices may show a missing type."""
    listing = snapshot.listing
    unread = listing.table.unread
    headers = listing.table.headers
    by_symbol = "columns={'symbol': HEADER} with a symbol_pattern"
    unknown = [header_key(text) for text in unread if meaning_of(text) is None]
    sides = {found[1] for found in map(_SPREAD.match, unknown) if found}
    hides_a_spread = len(sides) > 1 and "bid" not in headers and not options.columns.keys() & set(QUOTES)
    has_quotes = any(all(name in listing for name in kind) for kind in QUOTE_KINDS)
    lacks = []
    if np.isnan(listing.written_strikes).all():
        lacks.append(f"readable strikes: pass columns={{'strike': HEADER}}, or {by_symbol}")
    if not listing.has_expiries:
        lacks.append(f"expiries: pass expiry='YYYY-MM-DD', columns={{'expiry': HEADER}}, or {by_symbol}")
    if not has_quotes or ("bid" in headers) != ("ask" in headers) or hides_a_spread:
        lacks.append(
            "both a bid and an ask with values, or else prices or vols: pass "
            "columns={'bid': HEADER, 'ask': HEADER} or columns={'price': HEADER}"
        )
    if snapshot.stamp is None and (needs_valuation_date(listing) or not listing.has_expiries):
        lacks.append("a valuation date: pass valuation_date, or columns={'valuation_date': HEADER}")
    if lacks and not (options.option_type or "option_type" in listing or listing.symbols["side"].any()):
        lacks.append("the type, which prices need: pass option_type, or columns={'option_type': HEADER}")
    if lacks:
        others = f" The columns not read are {list(unread)[:_SHOWN_HEADERS]}." if unread else ""
        raise QuoteError(f"The file lacks {'. It lacks '.join(lacks)}.{others}")
