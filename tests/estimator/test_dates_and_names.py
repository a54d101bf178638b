"""A model knows its underlying and its date."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmotvol import MartingaleSinkhornCalibrator, MultiAssetModel, QuoteError, load, read_quotes
from mmotvol import products as p
from mmotvol.market.clock import Clock

EXPIRIES = {"SPX": "2026-09-18 09:30", "SPXW": "2026-12-31 16:00"}
DATES = ["2026-10-01", pd.Timestamp("2026-11-02 12:00"), 0.3]
YEARS = [59 / 365, (91 * 24 - 3) / 8760, 0.3]  # The clocks go back on the way to the second.


def download(make_chain, roots=EXPIRIES):
    years = [(pd.Timestamp(day) - pd.Timestamp("2026-08-03 16:00")).days / 365 for day in roots.values()]
    quotes = make_chain(years, strikes=range(85, 120, 5))
    series = quotes.maturity.map(
        dict(zip(years, (f"{root}{pd.Timestamp(day):%y%m%d}" for root, day in roots.items()), strict=True))
    )
    symbols = series + quotes.option_type.str[0].str.upper() + (1000 * quotes.strike).map("{:08.0f}".format)
    return quotes[["bid", "ask"]].assign(symbol=symbols)


@pytest.fixture
def quotes(make_chain):
    return read_quotes(download(make_chain), valuation_date="2026-08-03")


@pytest.fixture
def spx(quotes):
    return MartingaleSinkhornCalibrator().fit(quotes)


def test_the_names_and_dates_outlast_a_file_a_pickle_and_a_shift(spx, quotes, tmp_path):
    spx.save(tmp_path / "spx.mmot")
    for model in spx, load(tmp_path / "spx.mmot"), pickle.loads(pickle.dumps(spx)), spx.shifted(days=3):
        assert model.underlying_ == "SPX"
        assert model.report_.symbol.tolist() == quotes.symbol.tolist()
        assert model.report_.expiry.tolist() == quotes.expiry.tolist()
        assert (
            dict(zip(model.expiries_.symbol, model.expiries_.expiry.dt.strftime("%F %R"), strict=True))
            == EXPIRIES
        )
    assert spx.valuation_date_ == pd.Timestamp("2026-08-03 16:00")


def test_whatever_takes_a_time_takes_a_date(spx):
    assert_allclose(spx.clock_.years(DATES), YEARS)
    for function in spx.curves_.forward, spx.curves_.discount, spx.curves_.escrow, spx.clock_.variance_time:
        assert_allclose(function(DATES), function(YEARS))
    assert spx.curves_.spot_at(DATES[0], 1.1) == pytest.approx(spx.curves_.spot_at(YEARS[0], 1.1))
    assert_allclose(
        spx.local_vol_(np.array([[DATES[0]]], "datetime64[D]"), [95, 100]),
        [spx.local_vol_(YEARS[0], [95, 100])],
    )
    assert_allclose(*(spx.sample_paths(8, times, random_state=0) for times in (DATES, YEARS)))
    joint = MultiAssetModel({"A": spx, "B": spx}, 0.5)
    assert_allclose(*(joint.sample_paths(8, times, random_state=0) for times in (DATES, YEARS)))
    assert_allclose(
        *(spx.quote_sensitivities(p.European(100, 0.2), expiry_buckets=edges) for edges in (DATES, YEARS))
    )
    assert spx.shifted(days="2026-08-10").valuation_date_ == pd.Timestamp("2026-08-10 16:00")
    assert spx.curves_.forward("2026-08-03") == spx.curves_.spot
    with pytest.raises(ValueError, match="before the valuation date"):
        spx.curves_.forward("2026-07-31")


@pytest.mark.parametrize("today", ["2026-03-02", "2026-03-02 15:45", "2026-03-02 20:45+00:00"])
@pytest.mark.parametrize("exchange", [None, "XNYS", "XEUR"])
def test_dates_come_back_from_their_years(today, exchange):
    clock = Clock(exchange, valuation_date=pd.Timestamp(today))
    minutes = np.random.default_rng(0).integers(1, 1000, 20) * 1440 + 570
    dates = pd.Timestamp("2026-03-02") + pd.to_timedelta(minutes, unit="min")
    if exchange is None:
        dates = dates.tz_localize(clock.valuation_date.tz)
    assert_array_equal(clock.dates(clock.years(dates)), dates)


@pytest.mark.parametrize("name", ["SPX", "spxw", "^GSPC", "SPX Index", None])
def test_any_spelling_of_its_ticker_will_do(spx, name):
    assert spx.price(p.European(100, 0.2, underlying=name)) == spx.price(p.European(100, 0.2))


def test_another_underlying_is_refused(spx, quotes):
    others = quotes.assign(underlying="RUTW")
    rut = MartingaleSinkhornCalibrator().fit(others)
    attempts = [
        lambda: spx.price(p.Underlying(underlying="RUT")),
        lambda: spx.risk(p.Book({"put": p.European(100, 0.2, underlying="RUT")})),
        lambda: spx.price(p.TermSheet(lambda trade: trade.pay(trade.fixing(0.2, "RUT"), 0.2))),
        lambda: spx.explain(p.European(100, 0.2), rut),
        lambda: spx.marks(since=rut),
        lambda: spx.predict(others),
        lambda: spx.score(others),
        lambda: MultiAssetModel({"SPX": rut, "RUT": spx}, 0.5),
    ]
    for attempt in attempts:
        with pytest.raises(ValueError, match=r"'RUT'.*'SPX'|'SPX'.*'RUT'"):
            attempt()


def test_a_column_of_spots_is_no_name(quotes):
    assert MartingaleSinkhornCalibrator().fit(quotes.assign(underlying=100.0)).underlying_ is None


def test_it_finds_its_own_closes_among_several(spx):
    closes = pd.DataFrame({"NDX": [300.0], "^GSPC": [90.0]}, index=["2026-07-31"])
    asian = p.Asian(100, "2026-09-18", fixings=["2026-07-31", "2026-09-18"])
    values = [spx.price(asian, past_fixings=each, n_paths=1024).value for each in (closes, closes["^GSPC"])]
    assert values[0] == values[1]


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("spx_2026-08-03.csv", "2026-08-03 16:00"),
        ("20260803 SPX.csv", "2026-08-03 16:00"),
        ("spx_2026_08_03_1545.csv", "2026-08-03 15:45"),
        ("spx_2026-08-01.csv", "2026-07-31 16:15"),
        ("spx_2026-12-31.csv", None),
        ("spx_2026-08-03_2026-08-04.csv", None),
        ("spx_2026-13-03.csv", None),
    ],
)
def test_a_file_without_a_date_takes_that_in_its_name(make_chain, tmp_path, name, date):
    download(make_chain).to_csv(tmp_path / name)
    if date is None:
        with pytest.raises(QuoteError, match="lacks a valuation date"):
            read_quotes(tmp_path / name)
    else:
        assert read_quotes(tmp_path / name).valuation_date[0] == pd.Timestamp(date)
