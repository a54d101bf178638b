"""A model's errors on quotes that it may not have seen."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.forwards.american.ladders import Pricer
from mmotvol.market.prepare import targets_to_score
from mmotvol.model.fitted import FittedModel


def vol_errors(model: FittedModel, quotes: pd.DataFrame, pricer: Pricer) -> tuple[Floats, Floats]:
    """Errors of implied vol at the usable quotes, and their weights. Those with a mid count, if any has."""
    targets = targets_to_score(quotes, model.curves, model.valuation_date, model.clock.exchange, pricer)
    stds = model.implied_stds(targets.maturity, targets.log_moneyness)
    errors = (stds - targets.std) / np.sqrt(targets.maturity)
    counted = np.isfinite(errors) & (targets.has_mid | (not targets.has_mid.any()))
    return errors[counted], targets.weight[counted]
