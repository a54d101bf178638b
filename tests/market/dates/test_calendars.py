"""Trading days and hours, against QuantLib's calendars and the library's own unbounded ones."""

import subprocess
import sys

import exchange_calendars
import pandas as pd
import pytest
import QuantLib as ql

from mmotvol.market.dates import calendars
from mmotvol.market.dates.calendars import sessions, time_of_day

FIRST = pd.Timestamp("2023-02-01")
LAST = pd.Timestamp("2024-12-31")


@pytest.mark.parametrize(
    ("exchange", "reference"),
    [
        (calendars.US, ql.UnitedStates(ql.UnitedStates.NYSE)),
        (calendars.EUREX, ql.Germany(ql.Germany.Eurex)),
        (calendars.LONDON, ql.UnitedKingdom(ql.UnitedKingdom.Exchange)),
    ],
)
def test_trading_days_agree_with_quantlib(exchange, reference):
    days = pd.date_range(FIRST, LAST)
    ours = sessions(exchange, FIRST, LAST)
    expected = [reference.isBusinessDay(ql.Date(day.day, day.month, day.year)) for day in days]
    assert list(map(ours.is_open, days)) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "exchange", sorted(set(calendars.EXCHANGES.values()) - {calendars.CRYPTO}), ids=lambda one: one.calendar
)
def test_building_only_some_years_changes_no_session(exchange):
    ours = sessions(exchange, FIRST, LAST)
    assert FIRST.year in ours.years and LAST.year in ours.years
    span = {"start": f"{ours.years[0]}-01-01", "end": f"{ours.years[-1]}-12-31"}
    whole = exchange_calendars.get_calendar(exchange.calendar, **span)
    assert str(whole.tz) in (exchange.zone, "Asia/Calcutta")
    assert list(ours.by_day) == list(whole.sessions)
    closes = whole.closes.dt.tz_convert(whole.tz).dt.tz_localize(None) - whole.sessions
    assert [hours.close for hours in ours.by_day.values()] == list(closes.clip(upper=exchange.latest_close))


def test_years_that_the_library_lacks_have_weekdays_and_regular_hours():
    friday = pd.Timestamp("2098-01-03")
    india = sessions(calendars.INDIA, friday, friday)
    assert india.on_or_before(friday + pd.Timedelta(days=2)) == friday
    assert india.hours(friday) == (time_of_day("09:15"), time_of_day("15:30"))


@pytest.mark.slow
def test_the_library_is_not_imported_until_a_calendar_is_needed():
    program = (
        "import sys; from mmotvol import read_quotes; import mmotvol.market.dates.calendars;"
        "print('exchange_calendars' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
