"""From a number's gradient in the local vol to its gradient in the quotes, in one backward sweep.

A name ``by_y`` holds the derivatives of m numbers in y. Within the sweep, m is the last axis.
"""

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats
from mmotvol.calibration.constraints import follows_local_vol
from mmotvol.calibration.result import Fit
from mmotvol.calibration.slice_targets import quote_slice_targets
from mmotvol.localvol.dupire import SMALLEST_PRICE
from mmotvol.localvol.extrapolation import quoted_gradients
from mmotvol.localvol.fit import make_grid
from mmotvol.localvol.layout import market_layout
from mmotvol.localvol.slice_fit import SliceFit
from mmotvol.localvol.spline import Slice
from mmotvol.localvol.targets import with_calendar_bounds


class _Optimum:
    """A fitted slice, linearised on its way from the grid's prices ``before`` it to those ``after``.

    ``tangent`` (nodes, coefficients) and ``jacobian`` (targets, coefficients) are the derivatives of the logs
    of the floored ``grid_prices`` at its expiry and of the prices at its targets. ``curvatures`` and
    ``hessian`` are the objective's, in the latter and in the coefficients.
    """

    def __init__(self, slice_fit: SliceFit, vol_slice: Slice, before: Floats) -> None:
        self.slice_fit = slice_fit
        self.vol_slice = vol_slice
        coefficients = vol_slice.coefficients
        self.after, tangent = slice_fit.interval.linearise(vol_slice, before)
        self.grid_prices = np.maximum(self.after, SMALLEST_PRICE)
        log_prices, jacobian = slice_fit.readout.read(self.grid_prices, slice_fit.lowest_log_prices, tangent)
        self.curvatures, self.hessian = slice_fit.objective.curvatures(coefficients, log_prices, jacobian)
        self.tangent = tangent[:, : len(coefficients)]
        self.jacobian = jacobian[:, : len(coefficients)]


def quote_gradient(fit: Fit, gradients: Floats, by_constraint: Floats | None = None) -> Floats:
    """Derivatives (m, targets) in the unit prices, from derivatives (m, coefficients) in the surface.

    Each slice minimises its objective given the prices and the slice before it, so the implicit function
    theorem passes a gradient back through the expiries. Bid and ask move together. ``by_constraint``
    (m, targets) adds derivatives in the prices that the chain is held to.
    """
    targets = fit.market.targets
    surface = fit.model.surface
    rows = by_expiry(targets.maturity)
    if by_constraint is None:
        by_constraint = np.zeros((len(gradients), len(targets)))
    follows = follows_local_vol(targets, fit.tolerances, fit.diffusion_prices)
    by_quote = by_constraint * ~follows
    by_log_diffusion_price = (by_constraint * follows * fit.diffusion_prices).T
    by_slice = np.split(quoted_gradients(surface, gradients).T, surface.offsets[1 : len(surface.slices)])

    # The slices after the last one on which the numbers depend need no sweep.
    n_slices = 0
    for index, own_rows in enumerate(rows):
        if by_slice[index].any() or by_log_diffusion_price[own_rows].any():
            n_slices = index + 1
    if n_slices == 0:
        return by_quote
    optima = _linearise(fit, n_slices)

    by_grid_price: Floats = np.zeros((len(optima[-1].grid_prices), len(gradients)))
    for index in reversed(range(n_slices)):
        optimum = optima[index]
        slice_target = optimum.slice_fit.slice_target
        n_quotes = slice_target.n_quotes
        by_log_price = np.zeros((len(slice_target.log_price), len(gradients)))
        by_log_price[:n_quotes] = by_log_diffusion_price[rows[index]]

        # The coefficients act directly, through the later slices, and through this expiry's own prices.
        through_later = (optimum.tangent.T * optimum.grid_prices) @ by_grid_price
        by_coefficient = by_slice[index] + through_later + optimum.jacobian.T @ by_log_price
        multipliers = np.linalg.solve(optimum.hessian, by_coefficient)
        by_log_target = optimum.curvatures[:, None] * (optimum.jacobian @ multipliers)
        by_target = by_log_target.T / np.exp(slice_target.log_price)
        by_quote[:, rows[index]] += by_target[:, :n_quotes]

        if index:
            # To the fit, a rise of the model's price is a fall of its target.
            by_grid_price = _to_earlier_prices(optimum, by_grid_price, by_log_price - by_log_target)
            _add_through_priors(optimum, multipliers, surface.slices[index - 1], by_slice[index - 1])
    return by_quote


def _linearise(fit: Fit, n_slices: int) -> list[_Optimum]:
    """The forward sweep, over the first slices of the surface."""
    targets = fit.market.clocked_targets
    surface = fit.model.surface
    layout = market_layout(targets, surface.exponent)
    slice_targets = with_calendar_bounds(quote_slice_targets(targets, fit.tolerances), targets, layout.stds)
    grid = make_grid(slice_targets, layout.stds)
    readouts = grid.readouts([slice_target.log_moneyness for slice_target in slice_targets])

    optima = []
    prices = grid.initial
    for index, vol_slice in enumerate(surface.slices[:n_slices]):
        previous = surface.slices[index - 1] if index else None
        readout = readouts[index]
        slice_fit = SliceFit(
            slice_targets[index], vol_slice, previous, grid=grid, readout=readout, layout=layout, index=index
        )
        optima.append(_Optimum(slice_fit, vol_slice, prices))
        prices = optima[-1].after
    return optima


def _to_earlier_prices(optimum: _Optimum, by_grid_price: Floats, by_log_price: Floats) -> Floats:
    """Derivatives in the grid's prices an expiry earlier. Those at the targets join ``by_grid_price``."""
    readout = optimum.slice_fit.readout
    nodes = readout.first[:, None] + np.arange(4)
    resolved = optimum.jacobian.any(1, keepdims=True)
    slopes = readout.weights / optimum.grid_prices[nodes] * resolved
    np.add.at(by_grid_price, nodes, slopes[:, :, None] * by_log_price[:, None])
    interval = optimum.slice_fit.interval
    return np.column_stack([interval.adjoint(optimum.vol_slice, column) for column in by_grid_price.T])


def _add_through_priors(optimum: _Optimum, multipliers: Floats, previous: Slice, by_previous: Floats) -> None:
    """Add the derivatives in the previous slice's coefficients, on which this slice's priors are centred."""
    objective = optimum.slice_fit.objective
    columns, basis = previous.basis(objective.carried_from)
    np.add.at(by_previous, columns, basis[:, :, None] * (objective.change_matrix @ multipliers))
