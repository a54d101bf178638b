"""Which options are calls, with the side 1, and which are puts, with -1."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.errors import QuoteError, warn
from mmotvol.market.quotes.schema import SIDES
from mmotvol.readers.listing import Listing
from mmotvol.readers.terms.prices import Prices, side_by_slope
from mmotvol.readers.text.cells import Cells, parse_each, word

_SIDE_OF_WORD = SIDES | {"ce": 1.0, "pe": -1.0, "ca": 1.0, "pa": -1.0}
"""India's exchanges add the exercise style: CE is a European call."""
_MAX_CODES = 4
"""In a column of types: calls, puts, and room for futures and a total. More is some other column."""


def sides(listing: Listing, prices: Prices, default: str | None) -> Floats:
    """What the symbol says, else the type column, else the caller's ``default``, else the prices."""
    words = parse_each(listing.cells("option_type"), lambda cell: word(cell).rstrip("."))
    by_column = parse_each(words, lambda text: _SIDE_OF_WORD.get(text, 0.0), float)
    by_symbol = listing.symbols["side"].to_numpy(float)
    side = np.where(by_symbol != 0, by_symbol, by_column)
    given = SIDES[default] if default else 0.0
    if np.isnan(prices.ask).all():
        return np.where(side == 0, given, side)
    if not side.any():
        side = _sides_of_codes(listing, words, prices)
    is_given = not side.any()
    side = np.where(side == 0, given, side)
    if not side.any():
        return np.full(len(side), _one_side(listing, words, prices))

    agreement = [own * side_by_slope(prices.take(side == own)) for own in (1, -1) if own in side]
    is_guessed = listing.table.unlabelled_sides and not by_symbol.any()
    if is_guessed and not any(agreement):
        raise QuoteError(
            "The file does not say which block holds the calls. Write Calls and Puts above them."
        )
    if sum(agreement) >= 0 or (0 in agreement and not is_guessed):
        return side
    finding = "Calls fall with the strike and puts rise, but these prices do the opposite of their labels"
    if is_given or by_symbol.any():
        raise QuoteError(f"{finding}. Check option_type, or which symbol stands beside which price.")
    if not is_guessed:
        warn(f"{finding}, so 'call' and 'put' are swapped. Check the source.")
    return -side


def _one_side(listing: Listing, words: Cells, prices: Prices) -> float:
    side = side_by_slope(prices)
    if side == 0 and any(words):
        raise _unknown_codes(listing, words)
    if side == 0:
        raise QuoteError(
            "The file does not say which prices are calls and which are puts. "
            "Pass option_type='call' or 'put', or columns={'option_type': HEADER}."
        )
    trend, kind = ("fall", "calls") if side > 0 else ("rise", "puts")
    warn(
        f"The file has no option type; its prices {trend} with the strike, so they are read as {kind}. "
        "Pass option_type to set it."
    )
    return side


def _sides_of_codes(listing: Listing, words: Cells, prices: Prices) -> Floats:
    """Sides from codes such as 1 and 2, if the prices show one code for calls and one for puts; else 0."""
    codes = sorted(set(words) - {""})
    if not 2 <= len(codes) <= _MAX_CODES:
        return np.zeros(len(words))
    side_of = {code: side_by_slope(prices.take(words == code)) for code in codes}
    calls = [code for code in codes if side_of[code] > 0]
    puts = [code for code in codes if side_of[code] < 0]
    if len(calls) == len(puts) == 1:
        warn(
            f"Column {listing.table.headers['option_type']!r} has the codes {', '.join(codes)}. By how the "
            f"prices move with the strike, {calls[0]} is read as a call and {puts[0]} as a put. "
            "Write 'call' and 'put' to set them."
        )
        return parse_each(words, lambda text: side_of.get(text, 0.0), float)
    options = pd.DataFrame({"maturity": prices.maturity, "strike": prices.strike, "code": words})
    codes_tell_options_apart = options.dropna().drop_duplicates().duplicated(["maturity", "strike"]).any()
    if (calls and puts) or (codes_tell_options_apart and not all(side_of.values())):
        raise _unknown_codes(listing, words)
    return np.zeros(len(words))


def _unknown_codes(listing: Listing, words: Cells) -> QuoteError:
    shown = ", ".join(map(repr, sorted(set(words) - {""})[:_MAX_CODES]))
    return QuoteError(
        f"Column {listing.table.headers['option_type']!r} holds {shown}, and the prices do not show which "
        "are calls and which are puts. Write 'call' and 'put' there, or pass option_type if all are of one."
    )
