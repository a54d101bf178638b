import io

import openpyxl
import pytest

from mmotvol import QuoteError, QuoteWarning, read_quotes

pytestmark = pytest.mark.filterwarnings("error")

PRICES = [["T", "K", "Price"], [0.5, 100, 5]]
PAIR = [["Strike", "Type", "Price"], [100, "C", 5], [100, "P", 3]]


def read(sheets, **arguments):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return read_quotes(io.BytesIO(buffer.getvalue()), **arguments)


@pytest.mark.parametrize(
    "sheets",
    [
        {"A": [["T", "K", "Call price"], [0.5, 100, 5]], "B": [["K", "T", "Put price"], [100, 0.5, 3]]},
        {"Calls": PRICES, "all_puts": [PRICES[0], [0.5, 100, 3]]},
    ],
)
@pytest.mark.parametrize(
    "market", [[["Inputs"], ["S0", "r"], [101, 0.02]], [["Rate", 0.02], ["Spot price", 101]]]
)
def test_calls_puts_and_the_spot_are_joined_from_their_sheets(sheets, market):
    quotes = read({"Market": market, **sheets, "Notes": [["Taken at the close"]], "Empty": []})
    assert quotes[["option_type", "price", "spot"]].to_numpy().tolist() == [["call", 5, 101], ["put", 3, 101]]


def test_a_list_of_sheets_is_joined_without_the_others():
    sheets = {"Calls": PRICES, "Puts": [PRICES[0], [0.5, 100, 3]], "Best calls": PRICES}
    assert list(read(sheets, sheet=["Calls", "Puts"]).price) == [5, 3]
    with pytest.raises(QuoteError, match="whose sheets are"):
        read(sheets, sheet=["Calls", "Other"])


def test_sheets_of_one_expiry_each_are_joined():
    sheets = {
        "near": [["symbol", "price"], ["SPXW240315C00100000", 5]],
        "far": [["symbol", "price"], ["SPXW240621C00100000", 7]],
    }
    assert list(read(sheets, valuation_date="2024-01-02").expiry.dt.month) == [3, 6]
    with pytest.warns(QuoteWarning, match="names.*are read as expiries"):
        quotes = read({"15 Mar 2024": PAIR, "2024-06-21": PAIR}, valuation_date="2024-01-02")
    assert list(quotes.maturity * 365) == pytest.approx([73, 73, 171, 171])


@pytest.mark.parametrize(
    ("sheets", "obstacle"),
    [
        ({"Calls": PRICES, "Other calls": [PRICES[0], [0.5, 50, 2]]}, "same expiries and types"),
        ({"Calls": PRICES, "Puts": [["T (months)", "K", "Price"], [0.5, 100, 3]]}, "different headers"),
        ({"Calls": [["Spot", 99], *PRICES], "Puts": [["Spot", 50], *PRICES]}, "different spots"),
        (
            {"Calls": [["As of 2024-01-02"], *PRICES], "Puts": [["As of 2024-01-03"], *PRICES]},
            "different days",
        ),
        ({"Calls": PRICES, "Surface": [["", 90, 100], ["1Y", 21, 20]]}, "not all as lists"),
    ],
)
def test_sheets_that_may_not_be_one_snapshot_must_be_chosen_from(sheets, obstacle):
    with pytest.raises(QuoteError, match=f"{obstacle}.*Choose one with sheet"):
        read(sheets)
    assert list(read(sheets, sheet="Calls", option_type="call").price) == [5]


@pytest.mark.parametrize(
    ("name", "header"), [("Puts", ["T", "Basis", "Price"]), ("More", ["T", "K", "Prix"])]
)
def test_a_sheet_of_quotes_that_cannot_be_read_is_named(name, header):
    with pytest.warns(QuoteWarning, match=f"Sheet '{name}' seems to hold quotes"):
        read({"Calls": PRICES, name: [header, [0.5, 100, 3]]}, option_type="call")
