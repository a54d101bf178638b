"""The few numbers by which a desk quotes a surface: the forward, the vol, its skew and its curvature."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, roots_hermitenorm

from mmotvol._base.checks import is_number
from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import FitResult
from mmotvol.market.curves import risky_share
from mmotvol.model.chain import Mixture
from mmotvol.model.fitted import FittedModel
from mmotvol.model.paths.sampling import checked_times
from mmotvol.pricing.risk.shifts.shift import years_between
from mmotvol.readers.underlyings import check_same_underlying

MARKS = ("forward", "atm", "rr25", "bf25", "variance_swap")
WING_D1 = ndtri([0.25, 0.75])
"""The d1 of the call with a forward delta of 0.25, and of the put with one of -0.25."""
SEARCHED_STDS = 4.0
"""Those lie within so many stds of the money, even where the wing's vol is several times the money's."""
SEARCHED_STRIKES = 17
SEARCHES = 3
"""Each search narrows a wing's bracket eight times, which leaves its vol within 0.01 bp."""
SMOOTHING_POINTS = 5
"""Of a quadrature over the smoothing factor, whose variance is small."""


def marks(fit: FitResult, times: Any, since: FitResult | None = None) -> pd.DataFrame:
    """A row for each time. A change is at the same date, unless the time was given in years."""
    model = fit.model
    if times is None:
        maturity = np.unique(fit.market.targets.maturity)
    else:
        maturity = checked_times(model.clock.years(times))
    if maturity.min() <= SAME_TIME:
        raise ValueError(
            "times must be after the valuation date, since an option that expires now has no vol."
        )
    table = _marks(model, maturity)
    if since is not None:
        check_same_underlying("since", since.market.underlying, fit.market.underlying)
        is_tenor = np.array([is_number(time) for time in (times if np.ndim(times) else [times])])
        wait = 0.0 if is_tenor.all() else years_between(since.model, model)
        changes = table - _marks(since.model, maturity + wait * ~is_tenor)
        table = table.join(changes.add_suffix("_change"))
    table.insert(0, "maturity", maturity)
    if model.valuation_date is not None:
        table.index = model.clock.dates(maturity).rename("expiry")
    return table


def _marks(model: FittedModel, maturity: Floats) -> pd.DataFrame:
    """Those of an expiry that has passed are NaN."""
    variances = _expected_variances(model, maturity.clip(0))
    rows = [
        _marks_at(model, t, variance) if t > SAME_TIME else [np.nan] * len(MARKS)
        for t, variance in zip(maturity.tolist(), variances, strict=True)
    ]
    return pd.DataFrame(rows, columns=list(MARKS))


def _marks_at(model: FittedModel, t: float, expected_variance: float) -> list[float]:
    (money,) = model.implied_stds(np.array([t]), np.zeros(1))
    call, put = (_std_at(model, t, d1, money) for d1 in WING_D1)
    stds = [money, call - put, (call + put) / 2 - money, np.sqrt(expected_variance)]
    return [model.curves.forward(t), *(stds / np.sqrt(t))]


def _std_at(model: FittedModel, t: float, d1: float, money_std: float) -> float:
    """Of the option with this d1, which falls with the strike in any smile that is free of arbitrage."""
    middle = money_std**2 / 2
    reach = SEARCHED_STDS * money_std * max(money_std, 1.0)
    for _ in range(SEARCHES):
        k = middle + np.linspace(reach, -reach, SEARCHED_STRIKES)
        stds = model.implied_stds(np.full(len(k), t), k)
        middle = np.interp(d1, stds / 2 - k / stds, k)
        reach = k[0] - k[1]
    return float(np.interp(middle, k[::-1], stds[::-1]))


def _expected_variances(model: FittedModel, maturity: Floats) -> Floats:
    """Of the log returns up to each maturity, other than the drops by dividends.

    It is twice the log contract. That also gains as each cash dividend leaves the escrow, which is no return.
    """
    curves = model.curves
    totals = np.array([_log_contract(model.law(t), risky_share(curves, t)) for t in maturity.tolist()])
    is_paid = (curves.dividend_times <= maturity.max()) & (curves.dividend_cash > 0)
    for ex_time in curves.dividend_times[is_paid]:
        law = model.law(ex_time)
        before, after = risky_share(curves, [ex_time - SAME_TIME, ex_time])
        totals[maturity >= ex_time] -= _log_contract(law, after) - _log_contract(law, before)
    return 2 * totals


def _log_contract(law: Mixture, share: float) -> float:
    """E[r - log(1 + r)] for r = spot / forward - 1, if this ``share`` of the forward is risky."""
    normals, weights = roots_hermitenorm(SMOOTHING_POINTS)
    x = law.atoms[:, None] + np.sqrt(law.variance) * normals - law.variance / 2
    logs = x if share == 1 else np.log1p(share * np.expm1(x))
    return float(law.weights @ (np.expm1(logs) - logs) @ weights / weights.sum())
