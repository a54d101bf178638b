import pandas as pd
import pytest

from mmotvol.market.cleaning.arbitrage import find_arbitrage
from mmotvol.market.prepare import prepare_quotes

pytestmark = pytest.mark.filterwarnings("ignore::mmotvol.market.errors.QuoteWarning")


def test_tidy_chains_and_published_tables_lose_nothing(market_data):
    paths = [*market_data.glob("chains/*.csv"), *market_data.glob("tables/*.csv")]
    assert len(paths) >= 14
    for path in paths:
        assert set(prepare_quotes(pd.read_csv(path)).status) == {"used"}, path.name


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("chains/spxw_2019-06-26", set()),
        ("tables/jaeckel_case_1", set()),
        ("tables/andreasen_huge_sx5e_2010-03-01", {"butterfly"}),
        ("tables/quantlib_arbitrage", {"calendar"}),
    ],
)
def test_known_arbitrage_is_found(market_data, name, kinds):
    assert set(find_arbitrage(prepare_quotes(pd.read_csv(market_data / f"{name}.csv"))).kind) == kinds
