"""From a number's gradient in the local vol to its gradient in the quotes, in one backward sweep."""

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.constraints import INNER_SPREAD
from mmotvol.calibration.result import Fit
from mmotvol.calibration.slice_targets import quote_goals
from mmotvol.localvol.fit import make_grid
from mmotvol.localvol.layout import market_layout
from mmotvol.localvol.slice_fit import SlabFit
from mmotvol.localvol.targets import CENTRE, with_ceilings


def quote_gradient(fit: Fit, gradients: Floats, by_anchor: Floats | None = None) -> Floats:
    """Derivatives (m, targets) in the unit prices, from derivatives (m, coefficients) in the surface.

    Each slab minimises its objective given the prices and the slab before it, so the implicit function
    theorem passes a gradient back through the expiries. Bid and ask move together. ``by_anchor``
    (m, targets) adds derivatives in the prices that the chain is held to.
    """
    targets, surface = fit.market.targets, fit.model.surface
    layout = market_layout(targets, surface.exponent)
    goals = with_ceilings(quote_goals(targets, fit.scales), targets, layout.stds)
    grid = make_grid(goals, layout.stds)
    by_slab = np.split(gradients.T.copy(), surface.offsets[1:-1])
    by_anchor = np.zeros((len(gradients), len(targets))) if by_anchor is None else by_anchor
    rows, follows = by_expiry(targets.maturity), _follows_diffusion(fit)
    result, by_log_price = by_anchor * ~follows, (by_anchor * follows * fit.diffusion_prices).T
    felt = max(
        (i + 1 for i, part in enumerate(by_slab) if part.any() or by_log_price[rows[i]].any()), default=0
    )
    prices, stages, readouts = grid.initial, [], grid.readouts([goal.log_moneyness for goal in goals])
    for index, slab in enumerate(surface.slabs[:felt]):
        previous = surface.slabs[index - 1] if index else None
        stage = SlabFit(grid, readouts[index], goals[index], slab, previous, layout, index)
        prices, tangent = stage.interval.linearise(slab, prices)
        stages.append((stage, np.maximum(prices, 1e-60), tangent))

    by_price = np.zeros((len(prices), len(gradients)))
    for index in reversed(range(felt)):
        (stage, prices, tangent), slab = stages[index], surface.slabs[index]
        size, quoted = len(slab.coefficients), stage.goal.quoted
        log_prices, jacobian = stage.readout.read(prices, stage.lowest, tangent)
        stage.objective(slab.coefficients, log_prices, jacobian, power=3)
        jacobian, own = jacobian[:, :size], np.zeros((len(log_prices), len(gradients)))
        own[:quoted] = by_log_price[rows[index]]
        pull = by_slab[index] + (tangent.T[:size] * prices) @ by_price + jacobian.T @ own
        response = np.linalg.solve(stage.hessian[:, :size], pull)
        by_log_goal = stage.curvatures[:, None] * (jacobian @ response)
        result[:, rows[index]] += (by_log_goal.T / np.exp(stage.goal.table[CENTRE]))[:, :quoted]
        if index:
            nodes = stage.readout.first[:, None] + np.arange(4)
            slopes = stage.readout.weights / prices[nodes] * jacobian.any(1, keepdims=True)
            np.subtract.at(by_price, nodes, slopes[:, :, None] * (by_log_goal - own)[:, None])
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
