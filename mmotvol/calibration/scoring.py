"""A model's errors on quotes that it may not have seen."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.prepare import prepare_quotes
from mmotvol.market.quotes import schema
from mmotvol.model.model import Model


def vol_errors(model: Model, quotes: pd.DataFrame) -> tuple[Floats, Floats]:
    """Errors of implied vol at the usable quotes, and their weights.

    A fold of a chain is too thin for put-call parity, so the model's curves stand in for missing ones.
    """
    schema.check_frame(quotes, "quotes")
    maturity = schema.contracts(quotes, schema.valuation_of(quotes, model.valuation_date))[0]
    maturity = np.where(np.isfinite(maturity), maturity, 0.0).clip(0.0, 1e3)
    curves = {"forward": model.curves.forward(maturity), "discount": model.curves.discount(maturity)}
    quotes = quotes.assign(**{name: values for name, values in curves.items() if name not in quotes})
    targets = prepare_quotes(quotes, valuation_date=model.valuation_date).targets
    stds = model.implied_stds(targets.maturity, targets.log_moneyness)
    errors = (stds - targets.std) / np.sqrt(targets.maturity)
    counted = np.isfinite(errors) & ((targets.lower > 0) | np.all(targets.lower <= 0))
    return errors[counted], targets.weight[counted]
