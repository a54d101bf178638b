"""Find the option's type or exercise style by a column's content, in a file or in a frame."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.errors import QuoteError
from mmotvol.market.quotes import schema
from mmotvol.readers.text.cells import Cells, parse_each, sample, word
from mmotvol.readers.text.meanings import FLAGS, VAGUE, header_key, resembled

TERMS = {"option_type": ("call", "put"), "exercise": ("american", "european")}
"""The two words of each term. The first has a positive value in the schema."""
_SIGNS = {
    "option_type": schema.SIDES,
    "exercise": {text: 2 * is_american - 1 for text, is_american in schema.STYLES.items()},
}
_HEADERS = {"option_type": "", "exercise": "ex|style|type|kind|class|option"}
"""A pattern for the headers under which a term's words count, since a region can be "European" too."""


def term_by_content(term: str, columns: Iterable[tuple[Any, Cells]]) -> Cells | None:
    """The term's words, from the (header, cells) that hold them; None if none does."""
    found = [
        (header, signs) for header, cells in columns if (signs := _signs(term, header, cells)) is not None
    ]
    for header, signs in found[1:]:
        if (signs != found[0][1]).any():
            raise QuoteError(
                f"Columns {found[0][0]!r} and {header!r} both seem to be {term!r}, and differ. "
                "Give that name to the right one."
            )
    return np.array([None, *TERMS[term]], object)[found[0][1].astype(int)] if found else None


def _signs(term: str, header: object, cells: Cells) -> Any:
    """1 for the first word, -1 for the second and 0 for a blank. A vague header needs clear words."""
    key = header_key(header)
    signs = _SIGNS[term]
    is_flag = FLAGS.get(key) in TERMS[term]
    is_named = resembled(header) == term
    shows_words = re.search(_HEADERS[term], key) and not signs.keys().isdisjoint(map(word, sample(cells)))
    if not (is_flag or is_named or shows_words):
        return None
    words = parse_each(np.array(list(map(str, cells)), object), word)
    values = set(words) - {""}
    known = values & set(signs)
    if is_flag and values and values <= set(schema.FLAGS):
        signs = {text: truth * signs[FLAGS[key]] for text, truth in schema.FLAGS.items()}
    elif is_named and values:
        is_coded = values <= {*schema.FLAGS, "-1", "-1.0"} and key not in ("kind", "flag", "style")
        if key in VAGUE and not (known or is_coded):
            return None
    elif values != known or len("".join(known)) <= 1:  # One letter all the way down could be a rating.
        return None
    remedy = "Write {!r} or {!r}, or drop the column if it is not the {}.".format(*TERMS[term], term)
    return schema.labels(pd.DataFrame({str(header): words}), str(header), signs, remedy)
