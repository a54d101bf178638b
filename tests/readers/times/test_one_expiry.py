import pytest
from numpy.testing import assert_allclose

from mmotvol import QuoteError, read_quotes

UNDATED = "Strike,Type,Bid,Ask\n100,Call,5,6\n100,Put,3,4\n"
DATED = """\
symbol,bid,ask
SPX240315C01000000,5,6
SPXW240315C01000000,6,7
SPXW240621C01000000,8,9
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **arguments):
        (tmp_path / "quotes").write_text(text)
        return read_quotes(tmp_path / "quotes", valuation_date="2024-01-02", **arguments)

    return read


def test_a_download_of_one_expiry_asks_for_it(read):
    with pytest.raises(QuoteError, match="expiry='YYYY-MM-DD'"):
        read(UNDATED)
    assert_allclose(read(UNDATED, expiry="2024-03-15").maturity * 365, [73, 73])


@pytest.mark.parametrize(
    ("expiry", "bids"), [("2024-03-15", [5, 6]), ("2024-03-15 16:00", [6]), ("21 June 2024", [8])]
)
def test_expiry_chooses_from_a_file_that_has_its_own(read, expiry, bids):
    assert list(read(DATED, expiry=expiry).bid) == bids


@pytest.mark.parametrize(
    ("text", "expiry", "message"),
    [
        (DATED, "2024-03-14", "which has 2024-03-15, 2024-06-21"),
        (DATED, "2024-03-15 12:00", "expire at 09:30 and 16:00"),
        ("maturity,strike,iv\n0.5,100,0.2", "2024-03-15", "Leave out expiry"),
        (UNDATED, "soon", "not a date"),
    ],
)
def test_an_expiry_that_the_file_contradicts_is_refused(read, text, expiry, message):
    with pytest.raises(QuoteError, match=message):
        read(text, expiry=expiry)
