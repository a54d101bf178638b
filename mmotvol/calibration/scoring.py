"""A model's errors on quotes that it may not have seen."""

import numpy as np
import pandas as pd

from mmotvol._typing import Floats
from mmotvol.market.black import implied_std
from mmotvol.market.errors import QuoteError
from mmotvol.market.prepare import parse_options, prepare_quotes
from mmotvol.model.model import Model


def vol_errors(model: Model, quotes: pd.DataFrame) -> tuple[Floats, Floats]:
    """Errors of implied vol at the usable two-sided quotes, read on the model's curves, and their weights."""
    targets = prepare_quotes(quotes, valuation_date=model.valuation_date).targets
    prices = model.unit_prices(targets.maturity, targets.log_moneyness)
    errors = (implied_std(targets.log_moneyness, prices) - targets.std) / np.sqrt(targets.maturity)
    return errors[targets.lower > 0], targets.weight[targets.lower > 0]
