"""Payoffs of the spot at one date, valued on the fitted chain's own law."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from mmotvol._base.typing import Floats
from mmotvol.market.units import log_level
from mmotvol.model.chain import smoothed_payoffs
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.base import CALL, Contract, Payment
from mmotvol.pricing.contracts.passage import with_terms
from mmotvol.pricing.engines.cells import Cells
from mmotvol.pricing.engines.chain_adjoint import chain_gradient
from mmotvol.pricing.engines.legs import Event, Leg, Update
from mmotvol.pricing.engines.paths import Paths
from mmotvol.pricing.engines.results import Gradient
from mmotvol.products import European

POINTS_A_CELL = 32
"""A user's payoff is averaged over these, which place a jump to within 1/64 of a cell."""
FIRST_LEVELS_A_SIDE = 1000
"""A judgement: the polygon is refined only where it is seen to bend, so a narrower spike can be missed."""
SMOOTHING_STDS = 8
"""The polygon runs this far past the outermost atoms, where N has a probability below 1e-15 left."""
POLYGON_TOLERANCE = 2e-6
"""Relative to the payoff: 0.02 bp. A smooth payoff's strikes grow as one over the root of this."""
NARROWEST_SEGMENT = 1e-8
"""Relative to the level. A jump never looks straight, and halving it further would magnify rounding."""
MAX_STRIKES = 200_000
"""Room for thousands of jumps; a payoff that needs more, such as a random one, might never settle."""
BATCH_VALUES = 500_000
"""Strikes times atoms in one table of option payoffs, which then takes 4 MB."""


def single_payment(model: LocalVolModel, maturity: float, payoff: Callable[[Cells], Floats]) -> Leg:
    discount = model.curves.discount(maturity)

    def pay(t: float, cells: Cells, values: Floats) -> Update:
        return Update(cash=discount * payoff(cells))

    return Leg([Event(maturity, pay)])


def european_option(strike: float, maturity: float, option_type: str) -> European:
    """One that another product has become, whose maturity may be 0."""
    return with_terms(European(1.0, 1.0, option_type), strike=strike, maturity=maturity)


class EuropeanContract(Contract):
    """A call or a put, and the base of the other payoffs at one date.

    Each gives its payoff in three forms: at spots for paths, over cells for the induction, and on atoms for
    the chain.
    """

    methods: tuple[str, ...] = ("chain", "induction", "monte_carlo")

    def __init__(self, product: Any, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.maturity = self._maturity()
        self.dates = np.array([self.maturity])
        self.discount = self.curves.discount(self.maturity)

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

    def simplified(self) -> Any:
        if self.maturity > 0:
            return None
        return Payment(float(self.payoff(np.array([self.spot]))[0]), maturity=0.0)

    def chain_value(self) -> float:
        atoms, weights, smoothing_variance = self._law()
        return float(weights @ self.atom_values(atoms, smoothing_variance))

    def gradient(self, resolution: float) -> Gradient:
        assert isinstance(self.model, Model)
        return chain_gradient(self.model, self.maturity, self.atom_values)

    def legs(self, resolution: float) -> list[Leg]:
        return [single_payment(self.model, self.maturity, self.cell_payoff)]

    def paths(self) -> Paths:
        return Paths(self.dates, lambda spots: self.discount * self.payoff(spots[:, 0]))

    def _law(self) -> tuple[Floats, Floats, float]:
        return self.fitted.law(self.maturity)


class DigitalContract(EuropeanContract):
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
        offsets = (np.arange(POINTS_A_CELL) + 0.5) / POINTS_A_CELL - 0.5
        widths = np.minimum(cells.widths, cells.spots)  # Keeps every point above 0.
        return self.payoff(cells.spots + widths * offsets).mean(1, keepdims=True)

    def atom_values(self, atoms: Floats, smoothing_variance: float) -> Floats:
        """Replicate the payoff by a bond, a forward, and out-of-the-money options at each of its bends."""
        levels, amounts = self._polygon()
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

    def _polygon(self) -> tuple[Floats, Floats]:
        """Levels, 1 among them, between which the payoff is straight; and its values."""
        atoms, weights, smoothing_variance = self._law()
        levels = _first_levels(atoms, weights, smoothing_variance)
        amounts = self.payoff(self.curves.spot_at(self.maturity, levels))
        typical_amount = weights @ np.abs(np.interp(np.exp(atoms), levels, amounts))
        while len(levels) < MAX_STRIKES:
            middles = (levels[1:] + levels[:-1]) / 2
            middle_amounts = self.payoff(self.curves.spot_at(self.maturity, middles))
            errors = np.abs(middle_amounts - (amounts[1:] + amounts[:-1]) / 2)
            is_bent = errors > POLYGON_TOLERANCE * (typical_amount + np.abs(middle_amounts))
            is_wide = np.diff(levels) > NARROWEST_SEGMENT * middles
            to_halve = np.flatnonzero(is_bent & is_wide)
            if not len(to_halve):
                return levels, amounts
            levels = np.insert(levels, to_halve + 1, middles[to_halve])
            amounts = np.insert(amounts, to_halve + 1, middle_amounts[to_halve])
        raise ValueError("The payoff is too rough to integrate. Price it with method='monte_carlo'.")


def _first_levels(atoms: Floats, weights: Floats, smoothing_variance: float) -> Floats:
    """Levels that cover the chain's law: closest around 1, which is among them."""
    std = math.sqrt(weights @ atoms**2 + smoothing_variance)
    margin = SMOOTHING_STDS * math.sqrt(smoothing_variance)
    ends = np.array([atoms.min() - margin - std, atoms.max() + margin + std])
    low, high = np.arcsinh(ends / std)
    below = np.linspace(low, 0, FIRST_LEVELS_A_SIDE)[:-1]
    above = np.linspace(0, high, FIRST_LEVELS_A_SIDE)
    return np.exp(std * np.sinh(np.r_[below, above]))
