"""A model's errors on quotes that it may not have seen."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.prepare import prepare_quotes
from mmotvol.market.quotes import schema
from mmotvol.model.model import Model

MAX_CURVE_TIME = 1e3
"""Years. It keeps a wild maturity from the curves, and is so far out that such a row is dropped anyway."""


def vol_errors(model: Model, quotes: pd.DataFrame) -> tuple[Floats, Floats]:
    """Errors of implied vol at the usable quotes, and their weights. Zero bids count only if all are."""
    schema.check_frame(quotes, "quotes")
    quotes = _with_model_curves(model, quotes)
    targets = prepare_quotes(quotes, valuation_date=model.valuation_date).targets
    stds = model.implied_stds(targets.maturity, targets.log_moneyness)
    errors = (stds - targets.std) / np.sqrt(targets.maturity)
    has_bid = targets.lower > 0
    counted = np.isfinite(errors) & (has_bid | np.all(targets.lower <= 0))
    return errors[counted], targets.weight[counted]


def _with_model_curves(model: Model, quotes: pd.DataFrame) -> pd.DataFrame:
    """A fold of a chain is too thin for put-call parity, so the model's curves stand in for missing ones."""
    valuation = schema.valuation_of(quotes, model.valuation_date)
    maturity, *_ = schema.contracts(quotes, valuation)
    maturity = np.where(np.isfinite(maturity), maturity, 0.0).clip(0.0, MAX_CURVE_TIME)
    curves = {"forward": model.curves.forward(maturity), "discount": model.curves.discount(maturity)}
    missing = {name: values for name, values in curves.items() if name not in quotes}
    return quotes.assign(**missing)
