"""The Heston factor nearest to the quotes. The leverage makes up for the rest, so a rough fit will do."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats
from mmotvol.calibration.result import Fit
from mmotvol.factors import Heston
from mmotvol.market.black import implied_std, unit_vega
from mmotvol.market.errors import warn

SHORTEST_EXPIRY = 0.07
"""In years. Shorter smiles are steeper than Heston's can be, and would ask for a wild factor."""
MOST_EXPIRIES = 8
"""So many expiries, about even in log time, are plenty for five parameters."""
STRIKE_STDS = np.array([-2.0, -1.3, -0.65, 0.0, 0.5, 1.0, 1.5])
"""The quotes nearest to these standard deviations stand for a smile."""
FEWEST_EXPIRIES = 2
"""With fewer smiles, the quotes cannot tell the reversion from the vol of vol."""
FEWEST_STRIKES = 3
"""An expiry with fewer shows no curvature, and does not count as a smile."""

TYPICAL_KAPPA = 2.0
"""An index's. It is the search's start, and the centre of a faint prior."""
TYPICAL_VOL_OF_VOL = 3.0
"""The same for sigma over the vol."""
PRIOR_WEIGHT = 2e-4
"""A parameter that is a factor e off that centre costs as much as this relative error of vol."""
FIRM_PRIOR_WEIGHT = 1.0
"""Holds v0, kappa and theta at the centre where the quotes have no term structure."""
_TERM_STRUCTURE = 3
"""Those three are the first parameters."""
KAPPA_RANGE = (0.2, 8.0)
VOL_OF_VOL_RANGE = (0.01, 7.0)
VARIANCE_FACTOR = 10.0
"""v0 and theta stay within this factor of the quotes' variance."""
HIGHEST_RHO = 0.85
"""Past this and the three bounds above it, a leverage often fails."""
INTEGRATION_ORDER = 64
"""Of Gauss-Laguerre's rule, which then errs far less than Heston's model does on a market."""
TOLERANCE = 1e-4
"""The search's, which is also far below that error."""


class _Smile(NamedTuple):
    """Some strikes at a variance time, with the chain's prices and their derivatives in the log vol."""

    time: float
    log_moneyness: Floats
    prices: Floats
    units: Floats
    money_variance: float


def fit_heston(fit: Fit) -> Heston:
    """By least squares on the relative errors of vol against the fitted chain, which is free of arbitrage."""
    from mmotvol.market.heston import HestonPricer  # Loading a model is spared the import of QuantLib.

    pricer = HestonPricer(INTEGRATION_ORDER)
    smiles = _smiles(fit)
    prior_weights = np.full(len(dataclasses.fields(Heston)), PRIOR_WEIGHT)
    if sum(len(smile.prices) >= FEWEST_STRIKES for smile in smiles) < FEWEST_EXPIRIES:
        prior_weights[:_TERM_STRUCTURE] = FIRM_PRIOR_WEIGHT
        message = (
            f"The quotes do not settle a factor: that takes {FEWEST_STRIKES} strikes near the money at each "
            f"of {FEWEST_EXPIRIES} expiries. A typical one fills in. Pass factor=Heston(...)."
        )
        warn(message)
    first_variance = smiles[0].money_variance
    last_variance = smiles[-1].money_variance
    vol = (first_variance * last_variance) ** 0.25

    def parameters(point: Floats) -> tuple[float, ...]:
        """From the logs of all but the correlation."""
        return (*np.exp(point[:-1]).tolist(), float(point[-1]))

    def corner(variance_factor: float, kappa: float, vol_of_vol: float, rho: float) -> Floats:
        positive = [
            variance_factor * first_variance,
            kappa,
            variance_factor * last_variance,
            vol_of_vol * vol,
        ]
        return np.append(np.log(positive), rho)

    typical = corner(1.0, TYPICAL_KAPPA, TYPICAL_VOL_OF_VOL, 0.0)
    lowest = corner(1 / VARIANCE_FACTOR, KAPPA_RANGE[0], VOL_OF_VOL_RANGE[0], -HIGHEST_RHO)
    highest = corner(VARIANCE_FACTOR, KAPPA_RANGE[1], VOL_OF_VOL_RANGE[1], HIGHEST_RHO)

    def errors(point: Floats) -> Floats:
        misses = []
        for smile in smiles:
            prices = pricer.unit_prices(parameters(point), smile.time, np.exp(smile.log_moneyness))
            misses.append((prices - smile.prices) / smile.units)
        return np.concatenate([*misses, prior_weights * (point - typical)])

    found = least_squares(errors, typical, bounds=(lowest, highest), ftol=TOLERANCE, xtol=TOLERANCE)
    return Heston(*parameters(found.x))


def _smiles(fit: Fit) -> list[_Smile]:
    constraints = fit.model.constraints
    groups = by_expiry(constraints.maturity)
    times = fit.model.surface.expiries
    first = min(int(times.searchsorted(SHORTEST_EXPIRY)), max(len(times) - FEWEST_EXPIRIES, 0))
    wanted = np.geomspace(times[first], times[-1], MOST_EXPIRIES)
    smiles = []
    for index in np.unique(np.abs(np.log(times / wanted[:, None])).argmin(1)):
        k = constraints.log_moneyness[groups[index]]
        money_std = fit.model.implied_stds(fit.model.expiries[[index]], np.zeros(1))[0]
        nearest = np.unique(np.abs(k - money_std * STRIKE_STDS[:, None]).argmin(1))
        prices = constraints.price[groups[index]][nearest]
        stds = np.fmax(implied_std(k[nearest], prices), money_std / VARIANCE_FACTOR)
        # A far strike's vega is tiny, and its error of price no measure of that of its vol.
        least_unit = money_std * unit_vega(money_std * STRIKE_STDS[:1], np.array([money_std]))
        units = np.maximum(stds * unit_vega(k[nearest], stds), least_unit)
        smiles.append(_Smile(float(times[index]), k[nearest], prices, units, money_std**2 / times[index]))
    return smiles
