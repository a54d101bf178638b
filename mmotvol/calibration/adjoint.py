"""From a number's gradient in the local vol to its gradient in the quotes, in one backward sweep."""

import numpy as np

from mmotvol._typing import Floats
from mmotvol.calibration.goals import quote_goals
from mmotvol.calibration.layout import market_layout
from mmotvol.calibration.projection import SlabFit, make_grid
from mmotvol.calibration.result import Fit


def quote_gradient(fit: Fit, gradient: Floats) -> Floats:
    """The derivative in each target's unit price, from the derivative in the surface's coefficients.

    Each slab minimises its objective given the prices and the slab before it, so the implicit function
    theorem passes the gradient back through the expiries. Bid and ask move together.
    """
    targets, surface = fit.market.targets, fit.model.surface
    goals, layout = quote_goals(targets, fit.scales), market_layout(targets)
    grid = make_grid(goals, layout.stds)
    prices, stages = grid.initial, []
    for goal, slab, previous in zip(goals, surface.slabs, (None, *surface.slabs), strict=False):
        stage = SlabFit(grid, goal, slab, previous, goals[0].expiry, layout)
        prices, tangent = stage.interval.advance(slab, prices, tangent=True)
        stages.append((stage, prices, tangent))

    by_slab = np.split(gradient.copy(), surface.offsets[1:-1])
    by_price, result = np.zeros(len(prices)), []
    for index in reversed(range(len(stages))):
        (stage, prices, tangent), slab = stages[index], surface.slabs[index]
        jacobian = stage.jacobian(prices, tangent)
        curvature = stage.goal.pull(stage.readout.log_prices(prices), power=3)[1]
        hessian = stage.hessian(slab.coefficients, jacobian, curvature)
        response = np.linalg.solve(hessian, by_slab[index] + by_price @ tangent)
        by_log_goal = curvature * (jacobian @ response)
        result.append(by_log_goal / np.exp(stage.goal.centre))
        if index:
            np.subtract.at(by_price, stage.readout.nodes, stage.slopes(prices) * by_log_goal[:, None])
            by_price = stage.interval.adjoint(slab, by_price)
            columns, basis = surface.slabs[index - 1].basis(stage.carried_from)
            np.add.at(by_slab[index - 1], columns, basis * (stage.memory @ response))
    return np.concatenate(result[::-1])
