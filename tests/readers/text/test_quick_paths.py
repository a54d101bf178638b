"""Columns that are read whole give what their cells give one by one."""

import numpy as np
import pandas as pd
import pytest

from mmotvol.readers.text.cells import to_number, to_numbers
from mmotvol.readers.text.symbols import parse_symbol, parse_symbols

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
