"""Columns that are read whole give what their cells give one by one."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from mmotvol import read_quotes
from mmotvol.readers.symbols import parse_symbol, parse_symbols
from mmotvol.readers.text.cells import to_number, to_numbers
from mmotvol.readers.text.delimited import delimited_grid
from mmotvol.readers.text.grids import BlockGrid

SYMBOLS = [
    "SPXW240315C01000000", "spx240315p00012500", " O:SPY240119C00470000", "SPX   240315C05000000", "",
    "SPX240230C01000000", "SPX240315C101000000", "SPX240315C1000", ".SPX240315P1000.5", "XYZ_041924P90",
    "BTC-29MAR24-70000-C", "SX5E 12/19/25 C00004900", "12345678", "SPX240315C0100000\uff10", None, 3.5,
]  # fmt: skip


@pytest.mark.parametrize("seed", range(5))
def test_symbols(seed):
    cells = np.random.default_rng(seed).choice(np.array(SYMBOLS, object), 40)
    expected = pd.DataFrame(map(parse_symbol, cells))
    pd.testing.assert_frame_equal(parse_symbols(cells).reset_index(drop=True), expected, check_dtype=False)


@pytest.mark.parametrize(
    "odd", ["", "-", ".", "1.", ".5", "-.5", "1-", "1.2.3", "--1", "1\n2", "1e3", None, 2]
)
def test_numbers(odd):
    cells = np.array(["1.5", "-2", odd, "1.500"], object)
    values, _ = to_numbers(cells, ".")
    np.testing.assert_array_equal(values, [to_number(cell, ".") for cell in cells])


@pytest.mark.parametrize("seed", range(40))
def test_cells_are_stripped_wherever_the_padding_is(seed):
    rng = np.random.default_rng(seed)
    odd = rng.choice(["a ", " a", '" a"', '"a "', '"a" ', "a\t", "\xa0a", "a b", '"a\n"', " "])
    cells = np.full((4, 3), "1", object)
    cells[rng.integers(4), rng.integers(3)] = odd
    text = "\n".join(map(",".join, cells)) + "\n" * (seed % 2)
    rows = csv.reader(io.StringIO(text), skipinitialspace=True)
    assert delimited_grid(text) == [[cell.strip() for cell in row] for row in rows]


@pytest.mark.parametrize("seed", range(60))
def test_lines_below_the_last_quotation_mark_are_cut_as_csv_cuts_them(seed):
    rng = np.random.default_rng(seed)
    separator = rng.choice(list(",;\t|"))
    title = rng.choice(["", '"Date: 1, 2"\n', '5" disk\n', '"two\nlines"\n'])
    cells = rng.choice(["1", "1", "1", " 1", "  1", "1 ", "", " ", "a b"], (5, 4))
    text = title + "\n".join(map(separator.join, cells)) + "\n" * (seed % 3)
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    stripped = [[cell.strip() for cell in row] for row in rows]
    assert delimited_grid(f"sep={separator}\n{text}") == list(filter(any, stripped))


@pytest.mark.parametrize("seed", range(12))
def test_a_long_block_has_the_rows_that_csv_gives(seed):
    rng = np.random.default_rng(seed)
    separator = rng.choice(list(",;\t|"))
    title = rng.choice(["", "Quotes\n\n", '"Date: 1, 2"\n', '"two\nlines"\n'])
    # pandas would make numbers, NaN or booleans of some of these if it were let.
    cells = rng.choice(["007", "1.50", "NA", "nan", "True", "", "#1", "a b", "\\", "'"], (1200, 4))
    cells[:, 2] = np.where(np.arange(1200) == 50, "", "1")
    cells[50] = ""
    text = title + "\n".join(map(separator.join, cells)) + "\n" * (seed % 2)
    expected = list(filter(any, csv.reader(io.StringIO(text), delimiter=separator)))

    grid = delimited_grid(f"sep={separator}\n{text}")
    assert isinstance(grid, BlockGrid)
    assert list(grid) == expected
    for index in [0, 60, -1, slice(3), slice(2, 70), slice(-5, None), slice(90, 10), slice(None, None, -7)]:
        assert grid[index] == expected[index]


@pytest.mark.parametrize(
    ("header", "odd_row", "place"),
    [
        ("maturity,strike,bid,ask", None, 0),
        ('"maturity","strike","bid","ask"', None, 0),
        ("maturity,strike,bid,ask,", None, 0),
        ("maturity,strike,bid,ask", "maturity,strike,bid,ask", 600),
        ("maturity,strike,bid,ask", "# 1,2,3,4", 600),
        ("maturity,strike,bid,ask", "years,USD,USD,USD", 0),
        ("maturity,strike,bid,ask", "Puts,,,", 600),
        ("maturity,strike,bid,ask", ",,Puts,", 600),
    ],
)
@pytest.mark.filterwarnings("ignore::mmotvol.QuoteWarning")
def test_a_long_file_loses_the_same_odd_rows_as_one_that_is_read_row_by_row(header, odd_row, place):
    rows = [f"0.5,{strike},{1300 - strike},{1301 - strike}" for strike in range(1, 1201)]
    if odd_row:
        rows.insert(place, odd_row)
    text = "\n".join([header, *rows])
    padded = text + " "
    assert isinstance(delimited_grid(text), BlockGrid)
    assert not isinstance(delimited_grid(padded), BlockGrid)

    quotes = read_quotes(io.StringIO(text))
    assert quotes.strike.tolist() == list(range(1, 1201))
    pd.testing.assert_frame_equal(quotes, read_quotes(io.StringIO(padded)))
