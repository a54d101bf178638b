"""Payoffs of the spot at one date.

The fitted chain meets the quotes, so its law values a continuous payoff. A jump reads the law at one point,
which the chain's long steps and its N blur. So that goes to the induction, as every barrier and touch does.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mmotvol._base.typing import Floats, Value
from mmotvol.market.units import log_level
from mmotvol.model.chain import smoothed_payoffs
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.pricing.contracts.ageing import with_terms
from mmotvol.pricing.contracts.base import CALL, Contract, Payment
from mmotvol.pricing.contracts.polygon import NARROWEST_PIECE, Polygon, levels_over, polygon
from mmotvol.pricing.engines.chain_adjoint import chain_gradient
from mmotvol.pricing.engines.paths import Paths
from mmotvol.pricing.engines.results import Gradient
from mmotvol.products import Digital, European
from mmotvol.products.terms import Product

BATCH_VALUES = 500_000
"""Strikes times atoms in one table of option payoffs, which then takes 4 MB."""


def single_payment(model: LocalVolModel, maturity: float, payoff: Callable[[Cells], Floats]) -> Leg:
    discount = model.curves.discount(maturity)

    def pay(t: float, cells: Cells, values: Floats) -> Update:
        return Update(cash=discount * payoff(cells))

    return Leg([Event(maturity, pay)])


def european_option(strike: float, maturity: float, option_type: str) -> European:
    """One that another product has become, whose maturity may be 0."""
    return with_terms(European(1.0, 1.0), strike=strike, maturity=maturity, option_type=option_type)


class EuropeanContract(Contract):
    """A call or a put, and the base of the other payoffs at one date.

    Each gives its payoff in three forms: at spots for paths, over cells for the induction, and on atoms for
    the chain.
    """

    methods: tuple[str, ...] = ("chain", "induction", "monte_carlo")

    def payoff(self, spots: Floats) -> Floats:
        return np.maximum(self.side * (spots - self.product.strike), 0.0)

    def cell_payoff(self, cells: Cells) -> Floats:
        return cells.option_payoff(self.product.strike, self.side)

    def atom_values(self, atoms: Floats, smoothing_variance: float) -> Floats:
        """Today's value of the payoff on each atom of the chain, averaged over the smoothing factor N."""
        level = self.curves.level_at(self.maturity, [self.product.strike])
        k = log_level(level)
        out_of_the_money = smoothed_payoffs(atoms, smoothing_variance, k)[0]
        in_the_money = k[0] < 0 if self.side == CALL else k[0] >= 0
        parity = self.side * (np.exp(atoms) - level) if in_the_money else 0.0
        return self.discount * self.curves.risky_forward(self.maturity) * (out_of_the_money + parity)

    def simplified(self) -> Product | None:
        if self.maturity > 0:
            return None
        amounts = self.payoff(np.array([self.spot]))
        return Payment(amounts if self.is_ladder else amounts.item(), maturity=0.0)

    def chain_value(self) -> Value:
        if self.is_ladder:
            maturities = np.full(len(self.side), self.maturity)
            return self.fitted.prices(maturities, self.product.strike, self.side == CALL)
        atoms, weights, smoothing_variance = self._law()
        return float(weights @ self.atom_values(atoms, smoothing_variance))

    def gradient(self, resolution: float) -> Gradient:
        if self.default_method != "chain":
            return super().gradient(resolution)
        return self.chain_gradient()

    def chain_gradient(self) -> Gradient:
        return chain_gradient(self.fitted, self.maturity, self.atom_values)

    def legs(self, resolution: float) -> list[Leg]:
        return [single_payment(self.model, self.maturity, self.cell_payoff)]

    def paths(self) -> Paths:
        return Paths(self.dates, lambda spots: self.discount * self.payoff(spots[:, 0]))

    def _law(self) -> tuple[Floats, Floats, float]:
        return self.fitted.law(self.maturity)


class DigitalContract(EuropeanContract):
    product: Digital
    methods = ("induction", "chain", "monte_carlo")
    value_resolution = 2.0
    vega_resolution = 1.0
    """A jump needs a finer mesh than a kink."""

    def payoff(self, spots: Floats) -> Floats:
        return self.product.cash * (self.side * (spots - self.product.strike) > 0)

    def cell_payoff(self, cells: Cells) -> Floats:
        share_in_the_money = 0.5 + self.side * (cells.share_above(self.product.strike) - 0.5)
        return self.product.cash * share_in_the_money

    def atom_values(self, atoms: Floats, smoothing_variance: float) -> Floats:
        k = log_level(self.curves.level_at(self.maturity, self.product.strike))
        std = max(math.sqrt(smoothing_variance), 1e-150)
        d2 = (atoms - smoothing_variance / 2 - k) / std
        return self.product.cash * self.discount * ndtr(self.side * d2)


class EuropeanPayoffContract(EuropeanContract):
    """A European with a user's ``payoff`` in place of a strike."""

    value_resolution = DigitalContract.value_resolution
    vega_resolution = DigitalContract.vega_resolution

    @property
    def default_method(self) -> str:
        return "induction" if self._polygon.has_jump else "chain"

    def payoff(self, spots: Floats) -> Floats:
        function = self.product.payoff
        flat = spots.ravel()
        try:
            amounts = np.asarray(function(flat.copy()), float)
            amounts = np.broadcast_to(amounts, flat.shape)
        except (TypeError, ValueError):  # QuantLib's payoffs, like many functions, take one number.
            amounts = np.array([function(spot) for spot in flat.tolist()], float)
        if amounts.shape != flat.shape:
            raise ValueError("The payoff must return one number for each spot.")
        if not np.isfinite(amounts).all():
            raise ValueError(f"The payoff is not finite at a spot of {flat[~np.isfinite(amounts)][0]:g}.")
        return amounts.reshape(spots.shape)

    def cell_payoff(self, cells: Cells) -> Floats:
        # Every cell stays above 0, and none is lost in the rounding of an escrow.
        widths = np.clip(cells.widths, NARROWEST_PIECE * cells.spots, cells.spots)
        lows = cells.spots - widths / 2
        highs = cells.spots + widths / 2
        typical_amount = np.abs(self.payoff(cells.spots)[len(widths) // 4 : -len(widths) // 4]).mean()
        return polygon(self.payoff, np.union1d(lows, highs), typical_amount).means(lows, highs)

    def atom_values(self, atoms: Floats, smoothing_variance: float) -> Floats:
        """Replicate the payoff by a bond, a forward, and out-of-the-money options at each of its bends."""
        levels, amounts, _, is_settled = self._polygon
        if not is_settled:
            raise ValueError("The payoff is too rough to integrate. Price it with method='monte_carlo'.")
        slopes = np.diff(amounts) / np.diff(levels)
        money = int(np.searchsorted(levels, 1.0))
        values = amounts[money] + slopes[money - 1] * np.expm1(atoms)
        k = np.log(levels[1:-1])
        bends = np.diff(slopes)
        batch = 1 + BATCH_VALUES // len(atoms)
        for begin in range(0, len(bends), batch):
            part = slice(begin, begin + batch)
            values += bends[part] @ smoothed_payoffs(atoms, smoothing_variance, k[part])
        return self.discount * values

    @cached_property
    def _polygon(self) -> Polygon:
        """In the level, over the chain's law."""

        def payoff(levels: Floats) -> Floats:
            return self.payoff(self.curves.spot_at(self.maturity, levels))

        atoms, weights, smoothing_variance = self._law()
        levels = levels_over(atoms, weights, smoothing_variance)
        amounts = np.interp(np.exp(atoms), levels, payoff(levels))
        return polygon(payoff, levels, float(weights @ np.abs(amounts)))
