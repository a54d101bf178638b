"""What the caller says about a file, checked once."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mmotvol._base.checks import is_number
from mmotvol.market.dates.calendars import exchange_named
from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.errors import QuoteError
from mmotvol.readers.text.meanings import KNOWN_MEANINGS
from mmotvol.readers.text.symbols import GROUPS

_CHOICES = {
    "option_type": ("call", "put"),
    "exercise": ("european", "american"),
    "maturity_unit": ("years", "months", "days"),
    "decimal": (".", ","),
    "dayfirst": (True, False),
}


@dataclass
class ReadOptions:
    """The keyword arguments of ``read_quotes``, and the file's name. None leaves the matter to the file."""

    valuation_date: Any = None
    expiry: Any = None
    spot: float | None = None
    underlying: str | None = None
    exchange: Any = None
    option_type: str | None = None
    exercise: str | None = None
    columns: Mapping[str, str | None] = field(default_factory=dict)
    symbol_pattern: Any = None
    maturity_unit: str | None = None
    strike_scale: float | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    file_name: str = ""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                setattr(self, name, _checked(name, value))


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        value = value.lower() if isinstance(value, str) else value
        if value not in _CHOICES[name]:
            raise QuoteError(f"{name} must be {' or '.join(map(repr, _CHOICES[name]))}, not {value!r}.")
    if name in ("spot", "strike_scale") and not (is_number(value) and 0 < value < math.inf):
        raise QuoteError(f"{name} must be a positive number, not {value!r}.")
    if name in ("valuation_date", "expiry"):
        return to_timestamp(value, name)
    if name == "exchange":
        try:
            return exchange_named(str(value))
        except LookupError:
            raise QuoteError(f"exchange must be a code such as 'XNYS' or 'XEUR', not {value!r}.") from None
    if name == "columns":
        return _by_meaning(value)
    return _compiled(value) if name == "symbol_pattern" else value


def _by_meaning(columns: Any) -> dict[str, str | None]:
    """``columns`` as {meaning: header}. The other way round, as for DataFrame.rename, is accepted too."""
    if not isinstance(columns, Mapping):
        raise QuoteError(f"columns must map meanings to headers, as in {{'strike': 'K'}}: {columns!r}.")
    pairs = [pair if pair[0] in KNOWN_MEANINGS else pair[::-1] for pair in columns.items()]
    for name, header in pairs:
        if name not in KNOWN_MEANINGS:
            raise QuoteError(
                f"columns has the unknown meaning {header!r}. Choose from {', '.join(KNOWN_MEANINGS)}."
            )
    return dict(pairs)


def _compiled(pattern: Any) -> re.Pattern[str]:
    try:
        compiled = re.compile(pattern)
    except (re.error, TypeError) as error:
        raise QuoteError(f"symbol_pattern is not a regular expression ({error}).") from None
    if not compiled.groupindex or set(compiled.groupindex).difference(GROUPS):
        raise QuoteError(
            f"symbol_pattern needs named groups, as in (?P<strike>...), out of {', '.join(GROUPS)}."
        )
    return re.compile(compiled.pattern, compiled.flags | re.IGNORECASE)
