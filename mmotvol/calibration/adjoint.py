"""From a number's gradient in the local vol to its gradient in the quotes, in one backward sweep."""

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.constraints import INNER_SPREAD
from mmotvol.calibration.result import Fit
from mmotvol.calibration.slice_targets import quote_slice_targets
from mmotvol.localvol.fit import make_grid
from mmotvol.localvol.layout import market_layout
from mmotvol.localvol.slice_fit import SliceFit
from mmotvol.localvol.targets import CENTRE, with_calendar_bounds


def quote_gradient(fit: Fit, gradients: Floats, by_constraint: Floats | None = None) -> Floats:
    """Derivatives (m, targets) in the unit prices, from derivatives (m, coefficients) in the surface.

    Each slice minimises its objective given the prices and the slice before it, so the implicit function
    theorem passes a gradient back through the expiries. Bid and ask move together. ``by_constraint``
    (m, targets) adds derivatives in the prices that the chain is held to.
    """
    targets = fit.market.targets
    surface = fit.model.surface
    layout = market_layout(targets, surface.exponent)
    slice_targets = with_calendar_bounds(quote_slice_targets(targets, fit.tolerances), targets, layout.stds)
    grid = make_grid(slice_targets, layout.stds)
    by_slice = np.split(gradients.T.copy(), surface.offsets[1:-1])
    by_constraint = np.zeros((len(gradients), len(targets))) if by_constraint is None else by_constraint
    rows = by_expiry(targets.maturity)
    follows = _follows_diffusion(fit)
    result = by_constraint * ~follows
    by_log_price = (by_constraint * follows * fit.diffusion_prices).T
    felt = max(
        (i + 1 for i, part in enumerate(by_slice) if part.any() or by_log_price[rows[i]].any()), default=0
    )
    prices = grid.initial
    stages = []
    readouts = grid.readouts([slice_target.log_moneyness for slice_target in slice_targets])
    for index, vol_slice in enumerate(surface.slices[:felt]):
        previous = surface.slices[index - 1] if index else None
        stage = SliceFit(grid, readouts[index], slice_targets[index], vol_slice, previous, layout, index)
        prices, tangent = stage.interval.linearise(vol_slice, prices)
        stages.append((stage, np.maximum(prices, 1e-60), tangent))

    by_price = np.zeros((len(prices), len(gradients)))
    for index in reversed(range(felt)):
        stage, prices, tangent = stages[index]
        vol_slice = surface.slices[index]
        size = len(vol_slice.coefficients)
        quoted = stage.slice_target.quoted
        log_prices, jacobian = stage.readout.read(prices, stage.lowest, tangent)
        stage.objective(vol_slice.coefficients, log_prices, jacobian, power=3)
        jacobian = jacobian[:, :size]
        own = np.zeros((len(log_prices), len(gradients)))
        own[:quoted] = by_log_price[rows[index]]
        pull = by_slice[index] + (tangent.T[:size] * prices) @ by_price + jacobian.T @ own
        response = np.linalg.solve(stage.hessian[:, :size], pull)
        by_log_target = stage.curvatures[:, None] * (jacobian @ response)
        result[:, rows[index]] += (by_log_target.T / np.exp(stage.slice_target.table[CENTRE]))[:, :quoted]
        if index:
            nodes = stage.readout.first[:, None] + np.arange(4)
            slopes = stage.readout.weights / prices[nodes] * jacobian.any(1, keepdims=True)
            np.subtract.at(by_price, nodes, slopes[:, :, None] * (by_log_target - own)[:, None])
            by_price = np.column_stack([stage.interval.adjoint(vol_slice, column) for column in by_price.T])
            columns, basis = surface.slices[index - 1].basis(stage.carried_from)
            np.add.at(by_slice[index - 1], columns, basis[:, :, None] * (stage.memory @ response))
    return result


def _follows_diffusion(fit: Fit) -> Bools:
    """The constraints that lie at the diffusion's prices; the others keep their distance from the quotes."""
    tolerances = fit.tolerances
    distance = (fit.diffusion_prices - tolerances.target_price) / tolerances.tolerance
    distance = np.where(fit.market.targets.lower > 0, np.abs(distance), distance)
    return tolerances.has_tolerance & (distance < INNER_SPREAD)
