"""A date reads the same as an argument and in a file."""

import pandas as pd
import pytest

from mmotvol import QuoteError
from mmotvol.market.dates import to_timestamp
from mmotvol.readers.text.stamps import to_stamp


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-03-05", "2024-03-05T00:00:00"),
        ("20240305", "2024-03-05T00:00:00"),
        ("25/03/2024 4:15 pm", "2024-03-25T16:15:00"),
        ("03/25/24", "2024-03-25T00:00:00"),
        ("5 März 2024", "2024-03-05T00:00:00"),
        ("Jan 24 2011 @ 14:03 ET", "2011-01-24T14:03:00-05:00"),
        ("2024-03-05T16:00:00Z", "2024-03-05T16:00:00+00:00"),
        ("2024-03-05 16:00 GMT+2", "2024-03-05T16:00:00+02:00"),
    ],
)
def test_arguments_and_cells_agree(text, expected):
    assert to_timestamp(text, "valuation_date").isoformat() == expected
    assert to_stamp(text, None).isoformat() == expected


@pytest.mark.parametrize(
    "text", ["2024-03-05 4pm", "2024-03-05 16:00:30.25", "20240305T1600", "2024-03-05 16"]
)
def test_no_part_of_an_argument_is_dropped(text):
    stamp = to_timestamp(text, "valuation_date")
    assert stamp == pd.Timestamp(text)
    assert stamp.hour == 16


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("05/03/2024", "day first or month first"),
        ("05.03.2024", "day first or month first"),
        ("2024-03-05 16:00 Mars/Olympus", "is not a date"),
        ("2024-02-30", "is not a date"),
        (45356, "is not a date"),
    ],
)
def test_a_doubtful_argument_is_refused(value, message):
    with pytest.raises(QuoteError, match=message):
        to_timestamp(value, "valuation_date")
