"""A product's vega to every quote: its gradient in the local vol, passed back through the fit."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol._native.threads import serial_blas
from mmotvol.calibration.adjoint import quote_gradient
from mmotvol.calibration.result import Fit
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.catalogue import bind
from mmotvol.pricing.effort import N_PATHS, Effort, check_effort
from mmotvol.pricing.risk.clock_vegas import clock_vegas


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
            gradient = contract.gradient(effort.resolution)
            by_price = quote_gradient(fit, gradient.surface[None], gradient.constraints[None])
        else:
            by_price = quote_gradient(fit, effort.diffusion(contract).gradients())
        estimates = by_price * fit.tolerances.vega  # (groups of paths, targets), or one row without paths.
        estimates += clock_vegas(fit, functools.partial(_rough_value, product, effort), contract.dates[-1])
    target_of_quote = fit.market.target
    is_used = target_of_quote >= 0
    values = np.where(is_used, estimates.mean(0)[target_of_quote], 0.0)
    vegas = pd.Series(values, index=fit.market.index, name="vega")
    vegas.attrs["std_error"] = _largest_std_error(estimates)
    return vegas


def _rough_value(product: Any, effort: Effort, model: Model) -> float:
    """The value by the engine that gives the product's other vegas, and with as little work."""
    contract = bind(product, model)
    if contract.methods[0] == "chain":
        return contract.chain_value()
    if "induction" in contract.methods:
        return contract.greeks(effort.resolution * contract.vega_resolution / contract.value_resolution).value
    return effort.diffusion(contract).value()


def _largest_std_error(estimates: Floats) -> float:
    if len(estimates) == 1:
        return 0.0
    return float(estimates.std(0, ddof=1).max()) / math.sqrt(len(estimates))
