import json

import numpy as np
import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.cli import main
from mmotvol.market.synthetic import heston_quotes


@pytest.fixture(scope="session")
def quotes():
    return heston_quotes(expiries=[0.25, 0.5], strikes=[85, 95, 105, 112])


@pytest.fixture(scope="session")
def model(quotes):
    return MartingaleSinkhornCalibrator(spot=100, valuation_date="2024-01-02").fit(quotes)


@pytest.fixture(autouse=True)
def folder(quotes, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quotes.to_csv("quotes.csv", index=False)
    quotes.assign(implied_vol=quotes["implied_vol"] * np.repeat([1.5, 1], 4)).to_csv(
        "crossed.csv", index=False
    )
    model.save("saved.mmot")
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(line, *words, code=0):
        returned = main([*line.split(), *words])
        out, err = capsys.readouterr()
        assert returned == code, err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line else (out, err)

    return run
