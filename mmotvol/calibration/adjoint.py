"""From a number's gradient in the local vol to its gradient in the quotes, in one backward sweep."""

import numpy as np

from mmotvol._typing import Bools, Floats
from mmotvol.calibration.goals import quote_goals
from mmotvol.calibration.layout import market_layout
from mmotvol.calibration.levels import INNER_SPREAD
from mmotvol.calibration.projection import SlabFit, make_grid
from mmotvol.calibration.result import Fit
from mmotvol.model.discretise import by_expiry


def quote_gradient(fit: Fit, gradients: Floats, by_anchor: Floats | None = None) -> Floats:
    """Derivatives (m, targets) in the unit prices, from derivatives (m, coefficients) in the surface.

    Each slab minimises its objective given the prices and the slab before it, so the implicit function
    theorem passes a gradient back through the expiries. Bid and ask move together. ``by_anchor``
    (m, targets) adds derivatives in the prices that the chain is held to.
    """
    targets, surface = fit.market.targets, fit.model.surface
    goals, layout = quote_goals(targets, fit.scales), market_layout(targets)
    grid = make_grid(goals, layout.stds)
    by_slab = np.split(gradients.T.copy(), surface.offsets[1:-1])
    by_anchor = np.zeros((len(gradients), len(targets))) if by_anchor is None else by_anchor
    rows, follows = by_expiry(targets.maturity), _follows_diffusion(fit)
    result, by_log_price = by_anchor * ~follows, (by_anchor * follows * fit.diffusion_prices).T
    felt = max(
        (i + 1 for i, part in enumerate(by_slab) if part.any() or by_log_price[rows[i]].any()), default=0
    )
    prices, stages = grid.initial, []
    for goal, slab, previous in zip(goals[:felt], surface.slabs, (None, *surface.slabs), strict=False):
        stage = SlabFit(grid, goal, slab, previous, goals[0].expiry, layout)
        prices, tangent = stage.interval.advance(slab, prices, tangent=True)
        stages.append((stage, prices, tangent))

    by_price = np.zeros((len(prices), len(gradients)))
    for index in reversed(range(felt)):
        (stage, prices, tangent), slab = stages[index], surface.slabs[index]
        jacobian = stage.jacobian(prices, tangent)
        curvature = stage.goal.pull(stage.readout.log_prices(prices), power=3)[1]
        hessian = stage.hessian(slab.coefficients, jacobian, curvature)
        own = by_log_price[rows[index]]
        response = np.linalg.solve(hessian, by_slab[index] + tangent.T @ by_price + jacobian.T @ own)
        by_log_goal = curvature[:, None] * (jacobian @ response)
        result[:, rows[index]] += by_log_goal.T / np.exp(stage.goal.centre)
        if index:
            pushes = stage.slopes(prices)[:, :, None] * (by_log_goal - own)[:, None]
            np.subtract.at(by_price, stage.readout.nodes, pushes)
            by_price = np.column_stack([stage.interval.adjoint(slab, column) for column in by_price.T])
            columns, basis = surface.slabs[index - 1].basis(stage.carried_from)
            np.add.at(by_slab[index - 1], columns, basis[:, :, None] * (stage.memory @ response))
    return result


def _follows_diffusion(fit: Fit) -> Bools:
    """The anchors that lie at the diffusion's prices; the others keep their distance from the quotes."""
    scales = fit.scales
    distance = (fit.diffusion_prices - scales.aim) / scales.resolution
    distance = np.where(fit.market.targets.lower > 0, np.abs(distance), distance)
    return scales.banded & (distance < INNER_SPREAD)
