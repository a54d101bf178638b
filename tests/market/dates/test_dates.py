"""A date reads the same as an argument and in a file."""

import pandas as pd
import pytest

from mmotvol import QuoteError, QuoteWarning
from mmotvol.market.dates.years import to_timestamp, years_until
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
        ("2024-03-05 16:00 EET", "2024-03-05T16:00:00+02:00"),
        ("05-Mar-2024 15:30:00 IST", "2024-03-05T15:30:00+05:30"),
        ("2024-07-05 16:00 Europe/Berlin", "2024-07-05T16:00:00+02:00"),
        ("2024-07-05 16:00 America/New_York", "2024-07-05T16:00:00-04:00"),
        ("2024-07-05 4:00 PM Eastern Time", "2024-07-05T16:00:00-04:00"),
        ("2024-07-05 16:00 (Central European Summer Time)", "2024-07-05T16:00:00+02:00"),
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


@pytest.mark.parametrize("zone", ["WAT", "(ART)", "Mars/Olympus", "Europe/Atlantis", "Moscow time"])
def test_an_unknown_zone_is_refused_by_name(zone):
    named = f"(?i)zone '{zone.strip('()')}'"
    with pytest.raises(QuoteError, match=named):
        to_timestamp(f"2024-03-05 16:00 {zone}", "valuation_date")
    with pytest.raises(QuoteError, match=named):
        to_stamp(f"2024-03-05 16:00 {zone}", None)


@pytest.mark.parametrize(
    "line", ["Quote for Z on 3/13/24 16:00", "ET 2024-03-13 16:00 Last 15.2", "13.03.2024 16:00 Uhr"]
)
def test_other_words_in_a_title_are_no_zone(line):
    assert to_stamp(line, None).isoformat() == "2024-03-13T16:00:00"


@pytest.mark.parametrize(
    "text", ["Jun 2026", "June-2026", "2026-06", "06/2026", "2026 Jun", "2026Q2", "2026"]
)
def test_a_month_is_not_its_first_day(text):
    with pytest.raises(QuoteError, match="YYYY-MM-DD"):
        to_timestamp(text, "maturity")


def hours_until(expiry, now):
    return years_until([pd.Timestamp(expiry)], now)[0] * 365 * 24


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("friday", "monday", "hours"), [("2024-03-08", "2024-03-11", 71), ("2024-11-01", "2024-11-04", 73)]
)
def test_a_zone_counts_real_hours_across_daylight_saving(friday, monday, hours):
    now = pd.Timestamp(f"{friday} 16:00", tz="America/New_York")
    assert hours_until(monday, now) == pytest.approx(hours)
    assert hours_until(f"{monday} 09:30", now) == pytest.approx(hours - 6.5)


def test_a_clock_that_is_only_borrowed_is_named():
    noon = pd.Timestamp("2024-03-05 12:00", tz="UTC")
    with pytest.warns(QuoteWarning, match="16:00 on the valuation date's clock, UTC"):
        assert hours_until("2024-03-06", noon) == pytest.approx(28)
    with pytest.warns(QuoteWarning, match="all are read as UTC"):
        assert hours_until("2024-03-06 08:00Z", noon.tz_localize(None)) == pytest.approx(20)
