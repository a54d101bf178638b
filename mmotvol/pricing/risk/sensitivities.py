"""A product's vega to every quote: its gradient in the local vol, passed back through the fit."""

import math
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._native.threads import serial_blas
from mmotvol.calibration.adjoint import quote_gradient
from mmotvol.calibration.result import Fit
from mmotvol.pricing.contracts.catalogue import bind
from mmotvol.pricing.effort import N_PATHS, check_effort


def quote_sensitivities(
    fit: Fit, product: Any, *, n_paths: int = N_PATHS, random_state: Any = 0, resolution: float = 1.0
) -> pd.Series:
    """The value's derivative in each quote's implied vol (1.0 is 100 points); 0 for rows not used.

    Paths are drawn only for a product that has no induction. ``attrs["std_error"]`` is then the largest
    standard error of any quote's vega, and else 0.
    """
    contract = bind(product, fit.model)
    effort = check_effort(n_paths, random_state, resolution)
    with serial_blas():
        if "induction" in contract.methods:
            by_surface, by_constraint = contract.gradient(effort.resolution)
            gradients = quote_gradient(fit, by_surface[None], by_constraint[None])
        else:
            gradients = quote_gradient(fit, effort.diffusion(contract).gradients())
    vegas = gradients * fit.tolerances.vega
    target = fit.market.target
    result = pd.Series(np.where(target >= 0, vegas.mean(0)[target], 0.0), fit.market.index, name="vega")
    groups = len(vegas)
    result.attrs["std_error"] = float(vegas.std(0, ddof=1).max()) / math.sqrt(groups) if groups > 1 else 0.0
    return result
