"""One treatment of a table, by ``fit``, ``predict``, ``score`` and ``StrikeKFold``."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmotvol import MartingaleSinkhornCalibrator, QuoteError, QuoteWarning, StrikeKFold, load
from mmotvol.market.prepare import prepare_quotes
from mmotvol.products import American, European
from mmotvol.readers.frames import quotes_to_fit

pytestmark = pytest.mark.filterwarnings("error")

TODAY = "2026-01-05"
VOLS = pd.DataFrame({"maturity": 0.4, "strike": [80.0, 90, 100, 110, 120], "implied_vol": 0.2})
DATED = VOLS.drop(columns="maturity").assign(expiry="2026-05-31")  # 146 days, or 0.4 years, from TODAY
OPTIONS = pd.DataFrame({"maturity": 0.4, "strike": [90.0, 110.0]})


def fit(quotes, **parameters):
    return MartingaleSinkhornCalibrator(**{"spot": 100} | parameters).fit(quotes)


@pytest.fixture(scope="module")
def model():
    return fit(VOLS, valuation_date=TODAY)


@pytest.fixture
def in_the_money(black):
    """The prices of the call at 90 and the put at 110."""
    return black(100, OPTIONS.strike.to_numpy(), 0.2, 0.4, 1, [True, False])


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, pa.Table.from_pandas, lambda q: q.to_dict("list"), lambda q: q.to_dict("records")],
)
def test_other_tables_serve_everywhere(model, convert):
    table = convert(DATED.assign(expiry=datetime.date(2026, 5, 31)))
    assert_allclose(fit(table, valuation_date=TODAY).report_.model_price, model.report_.model_price)
    assert_allclose(model.predict(table), model.predict(VOLS))
    assert_allclose(model.predict_implied_vol(table), 0.2, atol=1e-4)
    assert model.score(table) == pytest.approx(0, abs=1)
    assert [test.tolist() for _, test in StrikeKFold(2).split(table)] == [[1, 3], [2]]


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("Option_Type", ["call", "put"]),
        (" option type", ["CALL", "Put"]),
        ("optionType", ["C", "P"]),
        ("optoin_type", ["c", "p"]),
        ("type", ["call", "put"]),
        ("cp_flag", ["C", "P"]),
        ("side", pd.Categorical(["call", "put"])),
        ("is_call", [True, False]),
        ("isPut", [0, 1]),
    ],
)
def test_the_type_is_found_under_another_header(model, in_the_money, header, values):
    assert_allclose(model.predict(OPTIONS.assign(**{header: values})), in_the_money, atol=2e-3)


def test_a_repeated_header_hides_no_conflict(model):
    options = pd.DataFrame([[0.4, 90, "C", "P"]], columns=["maturity", "strike", "type", "type"])
    with pytest.raises(QuoteError, match="both seem to be 'option_type'"):
        model.predict(options)


def test_terms_are_found_in_the_index(model, in_the_money):
    options = OPTIONS.assign(option_type=["call", "put"]).set_index(["strike", "option_type"])
    assert_allclose(model.predict(options), in_the_money, atol=2e-3)


def test_a_books_own_columns_are_left_alone(model):
    own = {
        "type": "vanilla", "side": ["buy", "sell"], "desk": "C", "region": "American", "flag": [0, 1],
        "height": 2.0, "stop": 95.0, "legs": [[1, 2], {"a": np.ones(2)}], "raw": [b"\xff", None], 7: "x",
    }  # fmt: skip
    book = pd.concat([OPTIONS, pd.DataFrame(own)], axis=1)
    assert_array_equal(model.predict(book), model.predict(OPTIONS))
    assert model.score(book.assign(implied_vol=0.2)) == pytest.approx(0, abs=1)


@pytest.mark.parametrize("seed", range(10))
def test_case_separators_order_and_library_change_nothing(make_chain, seed):
    rng = np.random.default_rng(seed)
    quotes = make_chain(maturities=[0.5]).assign(exercise="european", spot=100.0)
    quotes["weight"] = rng.uniform(0.5, 2, len(quotes))

    def respell(name):
        cased = rng.choice([str.upper, str.title, str.lower])(name)
        return rng.choice(["", " "]) + cased.replace("_", rng.choice(["", " ", "-", "."]))

    other = quotes[rng.permutation(quotes.columns)].rename(columns=respell)
    other = rng.choice([pl.from_pandas, pa.table, dict, pd.DataFrame])(other)
    found = prepare_quotes(quotes_to_fit(other, None, given=[]))
    expected = prepare_quotes(quotes)
    assert_allclose(found.targets.std / np.sqrt(0.5), 0.25, atol=1e-4)
    assert_array_equal(found.targets.weight, expected.targets.weight)
    assert found.curves.spot == 100


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"option_type": [True, False]}, "'option_type' is not understood"),
        ({"cp_flag": [1, 0]}, "'cp_flag' is not understood"),
        ({"type": ["call", "straddle"]}, "'type' is not understood"),
        ({"type": "call", "right": "P"}, "'type' and 'right' both seem to be 'option_type'"),
        ({"Option_Type": "call", "OPTION TYPE": "put"}, "both mean 'option_type'"),
        ({"strike": [True, True]}, "'strike' is not a number"),
        ({"strike": pd.Timedelta(days=90)}, "'strike' is not a number"),
        ({"maturity": [True, True]}, "'maturity' holds booleans"),
        ({"maturity": [1.0, True]}, "'maturity' holds booleans"),
        ({"maturity": "3M"}, "'maturity' has no clear date"),
        ({"maturity": None, "expiry": 30}, "'expiry' holds numbers up to 30"),
        ({"maturity": None, "expiry": ["7.5", "35.5"]}, "'expiry' holds numbers up to 35.5"),
        ({"maturity": None, "Maturity (days)": 30}, r"If 'Maturity \(days\)' holds it, .* in years"),
        ({"maturity": None, "expiration": "2026-05-31"}, "If 'expiration' holds it"),
        ({"strike": None, "strike_price": 90_000}, "If 'strike_price' holds it"),
        ({"exercise": "bermudan"}, "'exercise' is not understood"),
    ],
)
def test_what_is_unclear_is_refused_by_every_method(model, columns, message):
    frame = OPTIONS.assign(implied_vol=0.2, **columns).dropna(axis=1)
    for method in (fit, model.predict, model.score):
        with pytest.raises(QuoteError, match=message):
            method(frame)


@pytest.mark.parametrize(
    "maturity",
    [
        pd.Timedelta(days=146),
        pd.Series([datetime.timedelta(days=146)] * 2, dtype=object),
        pd.Series([np.timedelta64(146, "D")] * 2, dtype=object),
        pd.array([datetime.timedelta(days=146)] * 2, dtype=pd.ArrowDtype(pa.duration("s"))),
        datetime.date(2026, 5, 31),
        np.datetime64("2026-05-31"),
        20260531,
        "0.4",
    ],
)
@pytest.mark.parametrize("header", ["maturity", "expiry"])
def test_dates_and_durations_become_years(model, header, maturity):
    options = OPTIONS.drop(columns="maturity").assign(**{header: maturity})
    assert_allclose(model.predict(options), model.predict(OPTIONS), rtol=1e-12)


@pytest.mark.parametrize("time", [np.timedelta64(30, "D"), np.datetime64("1970-01-31"), True])
def test_numpys_dates_and_durations_are_not_counts_of_years(model, time):
    with pytest.raises(ValueError, match=r"years|before the valuation date"):
        model.local_vol_(time, 100)
    if isinstance(time, np.datetime64):
        assert model.price(European(100, time)).value == 0  # It is a date, and has passed.
    else:
        with pytest.raises(ValueError, match=r"date|years"):
            model.price(European(100, time))


@pytest.mark.parametrize(
    ("quotes", "message"),
    [
        (VOLS.assign(maturity=30), "'maturity' holds whole numbers up to 30"),
        (DATED.assign(expiry=1), "'expiry' holds whole numbers"),
        (VOLS.assign(fwd=101.0), "'fwd' is not read. To use it, rename it to 'forward'"),
        (VOLS.assign(foward=101.0), "rename it to 'forward'"),
        (VOLS.assign(wieght=2.0), "rename it to 'weight'"),
        (VOLS.assign(interest_rate=0.05), "rename it to 'rate'"),
        (VOLS.assign(underlying_price=100.0), "rename it to 'spot'"),
        (VOLS.assign(best_bid=1.0, best_offer=2.0), "'best_offer' is not read"),
    ],
)
def test_a_doubtful_column_is_pointed_out(quotes, message):
    with pytest.warns(QuoteWarning, match=message):
        quotes_to_fit(quotes, None, given=[])


def test_a_column_whose_fact_is_known_is_not_pointed_out():
    quotes = VOLS.assign(underlying_price=100.0, rate=0.05, forward=102.0, fwd=102.0, last_price=1.0)
    assert fit(quotes, rate=0.05).curves_.forward(0.4) == pytest.approx(102)


def test_symbols_that_are_not_read_are_pointed_out(model):
    with pytest.warns(QuoteWarning, match="'symbol' is not read") as caught:
        model.predict(OPTIONS.assign(symbol=["XYZ260531C00090000", "XYZ260531P00110000"]))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("skip", [[False, True, False, False, False], [0, 1, 0, 0, np.nan]])
def test_skip_may_be_a_flag(skip):
    status = prepare_quotes(VOLS.assign(skip=skip, forward=100.0)).status
    assert list(status) == ["used", "skipped", "used", "used", "used"]


def test_last_prices_are_not_taken_for_times():
    with pytest.warns(QuoteWarning, match="'last_trade' is not read"):
        fit(VOLS.assign(last_trade=1.25))


def test_the_argument_dates_the_expiries_and_says_so():
    with pytest.warns(QuoteWarning, match="says 2026-01-07 00:00:00, which is used") as caught:
        fitted = fit(DATED.assign(valuation_date=TODAY), valuation_date="2026-01-07")
    assert caught[0].filename == __file__
    assert_allclose(fitted.report_.maturity, 144 / 365)


def test_the_argument_cannot_move_maturities_in_years_and_says_so():
    with pytest.warns(QuoteWarning, match="The column is used"):
        fitted = fit(VOLS.assign(valuation_date=TODAY), valuation_date="2026-01-07")
    assert_allclose(fitted.predict(DATED), fitted.predict(VOLS))


@pytest.mark.parametrize(
    ("column", "argument", "days"),
    [
        ("2026-01-05 10:00", "2026-01-05", 146.25),
        ("2026-01-05", "2026-01-05 10:00", 146.25),
        ("2026-01-05 16:00-05:00", "2026-01-06 06:00+09:00", 146),
        ("2026-01-06 01:00-05:00", "2026-01-05 22:00-08:00", 145 + 15 / 24),
    ],
)
def test_two_spellings_of_one_time_do_not_conflict(column, argument, days):
    quotes = quotes_to_fit(DATED.assign(valuation_date=column, forward=100.0), argument, given=[])
    assert_allclose(prepare_quotes(quotes, valuation_date=argument).maturity, days / 365)


@pytest.mark.parametrize(
    ("column", "argument"),
    [
        ("2026-01-02 16:00", "2026-01-04"),
        ("2026-01-05 16:00", "2026-01-05 21:00Z"),
        ("2026-01-06 08:50", "2026-01-05 23:50Z"),
    ],
)
def test_what_a_reader_made_of_a_weekend_or_a_zone_is_no_conflict(column, argument):
    quotes = VOLS.assign(valuation_date=column)
    assert_allclose(fit(quotes, valuation_date=argument).report_.maturity, 0.4)


@pytest.mark.parametrize("method", ["predict", "predict_implied_vol", "score"])
@pytest.mark.parametrize("day", ["2026-01-02", "2026-02-02"])
def test_a_model_prices_as_of_its_own_date_and_says_so(model, method, day):
    call = getattr(model, method)
    with pytest.warns(QuoteWarning, match=f"valuation date {day} .* the model has {TODAY}"):
        result = call(DATED.assign(valuation_date=day))
    assert_allclose(result, call(DATED.assign(valuation_date=TODAY)))


@pytest.mark.parametrize(
    "column", [{"exercise": ["american", "european"]}, {"Style": ["A", "E"]}, {"is_american": [True, False]}]
)
def test_american_rows_are_priced_as_american(column):
    model = MartingaleSinkhornCalibrator(spot=100, rate=0.05).fit(VOLS)
    puts = OPTIONS.assign(option_type="put")
    first = puts.iloc[0]
    american = model.price(American(first.strike, first.maturity, "put")).value
    assert american > model.predict(puts)[0] + 0.01
    assert_allclose(model.predict(puts.assign(**column)), [american, model.predict(puts)[1]])
    assert_allclose(model.predict_implied_vol(OPTIONS.assign(**column)), 0.2, atol=1e-4)


def test_editing_what_the_model_hands_out_does_not_change_it(tmp_path):
    quotes = pd.concat([VOLS, VOLS.assign(maturity=0.8, implied_vol=0.1)], ignore_index=True)
    with warnings.catch_warnings(action="ignore"):  # The second expiry is there to make an arbitrage.
        model = fit(quotes)
    names = ["report_", "arbitrage_", "history_", "expiries_"]
    before = {name: getattr(model, name).copy() for name in names}
    for name in names:
        table = getattr(model, name)
        table.iloc[0] = table.iloc[-1]
        table["mine"] = 1
        table.index.name = "edited"
        table.columns.name = "edited"
    model.quote_sensitivities(European(100, 0.4)).index.name = "edited"
    quotes.index.name = "edited"
    model.save(tmp_path / "model.mmot")
    for name in names:
        pd.testing.assert_frame_equal(getattr(model, name), before[name])
        pd.testing.assert_frame_equal(getattr(load(tmp_path / "model.mmot"), name), before[name])
