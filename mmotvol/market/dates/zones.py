"""Time zones: how they are written, and how a wall clock becomes a moment."""

import datetime as dt
import functools
import re
import zoneinfo
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mmotvol.market.errors import QuoteError

NEW_YORK = "America/New_York"

Zone = str | dt.tzinfo | None
"""A time zone or its name; None where none is known."""
_Stamps = TypeVar("_Stamps", pd.Timestamp, pd.DatetimeIndex)

_UTC_OFFSETS = {
    "z": 0, "utc": 0, "gmt": 0, "edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7,
    "pdt": -7, "pst": -8, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2,
    "eet": 2, "eest": 3, "oez": 2, "oesz": 3, "sast": 2, "msk": 3, "ist": 5.5, "hkt": 8, "sgt": 8,
    "awst": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "brt": -3,
}  # fmt: skip
"""In hours. Of the names that several countries use, CST is Chicago's and IST is India's."""
_PLACES = {
    "et": NEW_YORK, "eastern": NEW_YORK, "new york": NEW_YORK, "ny": NEW_YORK,
    "ct": "America/Chicago", "central": "America/Chicago", "chicago": "America/Chicago",
    "mt": "America/Denver", "mountain": "America/Denver",
    "pt": "America/Los_Angeles", "pacific": "America/Los_Angeles",
    "london": "Europe/London", "central european": "Europe/Berlin", "eastern european": "Europe/Athens",
}  # fmt: skip

_NAMES = "|".join(sorted([*_UTC_OFFSETS, *_PLACES], key=len, reverse=True))
_REGIONS = "africa|america|asia|atlantic|australia|canada|etc|europe|indian|pacific|us"
_ZONE = re.compile(
    rf"(?<![a-z])(?:(?P<key>(?:{_REGIONS})/[a-z_/]+(?:[-+]\d\d?)?)|(?P<name>{_NAMES})(?![a-z])"
    r"(?:(?: standard| daylight| summer)? time|\s*(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?)"
)
_LIKE_A_ZONE = re.compile(
    r"[\s(\[]*(?!(?:at|net|last|spot|next|put|sat|oct|sept|set|okt|out|ott|mrt|aout|local time)\b)"
    r"(?P<name>[a-z]+/[a-z_]{3,}|[a-z]+(?: [a-z]+)? time|[a-z]{1,4}t|wib|wita)(?![a-z])"
)
"""Text after a time of day that may name its zone. Nearly all abbreviations end in T, and few words do."""


def split_zone(before: str, after: str) -> tuple[dt.tzinfo | None, str]:
    """The zone named around a time of day, and the other text. Both texts are in lower case.

    Before the time only the last word counts, since a title may hold a ticker such as ET or Z.
    """
    if found := _ZONE.search(after):
        return _zone_of(found), f"{before} {after[: found.start()]} {after[found.end() :]}"
    for found in _ZONE.finditer(before):
        if not before[found.end() :].strip(" )]"):
            return _zone_of(found), f"{before[: found.start()]} {after}"
    return None, f"{before} {after}"


def check_no_zone(after: str) -> None:
    """Refuse what looks like the name of a zone, in the text after a time that was given none."""
    if found := _LIKE_A_ZONE.match(after):
        raise _unknown_zone(found["name"].upper())


def zone_in(text: str) -> dt.tzinfo | None:
    """The zone named anywhere in a short text, such as the header "Time (UTC)"."""
    found = _ZONE.search(text.lower())
    return _zone_of(found) if found else None


def fixed_offset(found: re.Match[str], base_hours: float = 0) -> dt.timezone:
    """The zone of a match with the groups ``sign``, ``hours`` and ``minutes``."""
    shift = dt.timedelta(hours=int(found["hours"] or 0), minutes=int(found["minutes"] or 0))
    return dt.timezone(dt.timedelta(hours=base_hours) + (-shift if found["sign"] == "-" else shift))


def in_zone(wall: _Stamps, zone: Zone) -> _Stamps:
    """The moments at which the zone's clock shows these times; the first, where it shows one twice."""
    first: Any = True if isinstance(wall, pd.Timestamp) else np.ones(len(wall), bool)
    return wall.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def on_clock(stamp: pd.Timestamp, zone: Zone) -> pd.Timestamp:
    """What the zone's clock shows at a moment. A stamp without a zone is on that clock already."""
    if stamp.tz is not None and zone is not None:
        stamp = stamp.tz_convert(zone)
    return stamp.tz_localize(None)


def is_on_new_york_time(stamp: pd.Timestamp) -> bool:
    """Whether a stamp with a zone reads the same as New York's clock."""
    return stamp.utcoffset() == stamp.tz_convert(NEW_YORK).utcoffset()


def _zone_of(found: re.Match[str]) -> dt.tzinfo:
    if found["key"]:
        if found["key"] not in _database_keys():
            raise _unknown_zone(found["key"].title())
        return zoneinfo.ZoneInfo(_database_keys()[found["key"]])
    if found["name"] in _PLACES:
        return zoneinfo.ZoneInfo(_PLACES[found["name"]])
    return fixed_offset(found, _UTC_OFFSETS[found["name"]])


@functools.cache
def _database_keys() -> dict[str, str]:
    return {key.lower(): key for key in zoneinfo.available_timezones()}


def _unknown_zone(name: str) -> QuoteError:
    return QuoteError(
        f"The time zone {name!r} is not known. Write an offset such as +02:00, or a name such as "
        "Europe/Athens."
    )
