"""A model's errors on quotes that it may not have seen."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.prepare import targets_to_score
from mmotvol.model.fitted import FittedModel


def vol_errors(model: FittedModel, quotes: pd.DataFrame) -> tuple[Floats, Floats]:
    """Errors of implied vol at the usable quotes, and their weights. Zero bids count only if all are."""
    targets = targets_to_score(quotes, model.curves, model.valuation_date, model.clock.exchange)
    stds = model.implied_stds(targets.maturity, targets.log_moneyness)
    errors = (stds - targets.std) / np.sqrt(targets.maturity)
    has_bid = targets.lower > 0
    counted = np.isfinite(errors) & (has_bid | np.all(targets.lower <= 0))
    return errors[counted], targets.weight[counted]
