"""Vols keep their unit on the way from a table to the quote schema."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmotvol.readers.convert import to_quotes
from mmotvol.readers.layouts.table import Table
from mmotvol.readers.options import ReadOptions


def quotes_of(**columns):
    columns = {"maturity": ["0.5", "0.5"], "strike": ["95", "105"], **columns}
    cells = {name: np.array(column, object) for name, column in columns.items()}
    return to_quotes(Table(cells, {name: name for name in cells}, title=[]), ReadOptions())


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["0.9%", "0.7 %"], [0.009, 0.007]),
        (["0.9", "0.7"], [0.9, 0.7]),
        (["20%", "0.21"], [0.2, 0.21]),
        (["2%", "2.5"], [0.02, 0.025]),
        (["20", "21"], [0.2, 0.21]),
    ],
)
def test_a_percent_sign_means_percent_however_small_the_vol(cells, expected):
    assert_allclose(quotes_of(implied_vol=cells).implied_vol, expected)


def test_the_two_sides_of_a_spread_in_vol_share_a_unit():
    quotes = quotes_of(bid_vol=["4,5", "4,9"], ask_vol=["5,5", "5,9"], implied_vol=["5", "5,4"])
    assert_allclose(quotes[["bid_vol", "ask_vol"]], [[0.045, 0.055], [0.049, 0.059]])
