"""Published tables and full index chains, at default settings."""

import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning

pytestmark = pytest.mark.filterwarnings("ignore::mmotvol.MissedQuotesWarning")


@pytest.mark.parametrize(
    ("name", "mean", "largest"),
    [
        ("andreasen_huge_sx5e_2010-03-01", 0.3, 12),
        ("kahale_spx_1995-10", 0.5, 0.5),
        ("jaeckel_case_1", 1, 1),
        ("jaeckel_case_2", 5, 5),
        ("sepp_dax_2002-07-05", 6, 36),
        ("quantlib_borovkova_permana", 0.1, 0.1),
    ],
)
def test_published_tables(market_data, name, mean, largest):
    quotes = pd.read_csv(market_data / "tables" / f"{name}.csv")
    model = MartingaleSinkhornCalibrator().fit(quotes)
    errors = 1e4 * np.abs(model.predict_implied_vol(quotes) - quotes.implied_vol.to_numpy())
    assert errors.mean() <= mean and errors.max() <= largest
    assert model.converged_ and model.chain_.martingale_error < 1e-10


@pytest.mark.parametrize(
    "name",
    ["lefloch_spx_2018-02-05_1m", "lefloch_spxw_2017-03-16_8d", "lefloch_tsla_19m", "quantlib_arbitrage"],
)
def test_quotes_with_arbitrage_are_named_and_leave_a_sane_local_vol(market_data, name):
    quotes = pd.read_csv(market_data / "tables" / f"{name}.csv")
    with pytest.warns(MissedQuotesWarning):
        model = MartingaleSinkhornCalibrator().fit(quotes)
    report = model.report_
    assert model.converged_ and len(model.arbitrage_) and not report.inside_spread.all()
    notes = report.note[~report.inside_spread & (report.status == "used")]
    assert len(notes) and notes.str.startswith("not met").all()
    vols = model.local_vol_(
        model.times_[:, None], np.geomspace(quotes.strike.min() / 2, quotes.strike.max() * 2, 400)
    )
    assert vols.min() > 0.01 and vols.max() < 5 * quotes.implied_vol.max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spxw_2019-06-26", "spx_2020-03-20", "spx_2022-06-10"])
def test_full_chains_are_inside_their_spreads(market_data, name):
    quotes = pd.read_csv(market_data / "chains" / f"{name}.csv")
    model = MartingaleSinkhornCalibrator().fit(quotes)
    inside = pd.Series(model.predict(quotes)).between(quotes.bid, quotes.ask)
    assert inside.mean() >= 0.995 and inside.equals(model.report_.inside_spread)
    assert model.converged_ and model.chain_.martingale_error < 1e-10
    assert model.local_vol_.inside_spread >= 0.98
