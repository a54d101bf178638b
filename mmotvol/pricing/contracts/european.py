"""Payoffs of the spot at one date, valued on the fitted chain's own law."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from mmotvol._base.typing import Floats
from mmotvol.model.chain import mixture, smoothed_payoffs
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.engines.chain_adjoint import Gradient, chain_gradient
from mmotvol.pricing.engines.induction import Leg, Update
from mmotvol.pricing.engines.mesh import Cells
from mmotvol.pricing.engines.paths import Paths

MAX_STRIKES = 200_000
_NARROWEST = 1e-8
_IN_CELL = (np.arange(32) + 0.5) / 32 - 0.5


def paid(model: Model, maturity: float, payoff: Callable[[Cells], Floats], **limits: Any) -> Leg:
    """The leg of one payment."""
    discount = model.curves.discount(maturity)
    return Leg([(maturity, lambda t, cells, values: Update(discount * payoff(cells)))], **limits)


class EuropeanContract(Contract):
    """A call or a put, and the base of the other payoffs at one date."""

    methods: tuple[str, ...] = ("chain", "induction", "monte_carlo")

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        self.maturity = self._maturity()
        self.dates = np.array([self.maturity])
        self.forward, self.discount = self.curves.forward(self.maturity), self.curves.discount(self.maturity)

    def payoff(self, spots: Floats) -> Floats:
        return np.maximum(self.side * (spots - self.product.strike), 0.0)

    def averaged(self, cells: Cells) -> Floats:
        return cells.option(self.product.strike, self.side)

    def on_atoms(self, atoms: Floats, variance: float) -> Floats:
        """Today's value of the payoff on each atom of the chain, averaged over N."""
        k = np.log([self.product.strike / self.forward])
        in_the_money = (self.side > 0) != (k[0] >= 0)
        parity = in_the_money * self.side * (np.exp(atoms) - np.exp(k))
        return self.discount * self.forward * (smoothed_payoffs(atoms, variance, k)[0] + parity)

    def exact(self) -> float:
        atoms, weights, variance = self._law()
        return float(weights @ self.on_atoms(atoms, variance))

    def gradient(self, resolution: float) -> Gradient:
        return chain_gradient(self.model, self.maturity, self.on_atoms)

    def legs(self, resolution: float) -> list[Leg]:
        return [paid(self.model, self.maturity, self.averaged)]

    def paths(self) -> Paths:
        return Paths(self.dates, lambda spots: self.discount * self.payoff(spots[:, 0]))

    def _law(self) -> tuple[Floats, Floats, float]:
        return mixture(self.model.chain_until(self.maturity), self.maturity)


class DigitalContract(EuropeanContract):
    def payoff(self, spots: Floats) -> Floats:
        return self.product.cash * (self.side * (spots - self.product.strike) > 0)

    def averaged(self, cells: Cells) -> Floats:
        return self.product.cash * (0.5 + self.side * (cells.above(self.product.strike) - 0.5))

    def on_atoms(self, atoms: Floats, variance: float) -> Floats:
        distance = atoms - variance / 2 - math.log(self.product.strike / self.forward)
        return (
            self.product.cash * self.discount * ndtr(self.side * distance / max(math.sqrt(variance), 1e-150))
        )


class PayoffContract(EuropeanContract):
    def payoff(self, spots: Floats) -> Floats:
        function = self.product.payoff
        flat = spots.ravel()
        try:
            amounts = np.broadcast_to(np.asarray(function(flat.copy()), float), flat.shape)
        except (TypeError, ValueError):  # QuantLib's payoffs, like many functions, take one number.
            amounts = np.array([function(spot) for spot in flat.tolist()], float)
        if amounts.shape != flat.shape:
            raise ValueError("The payoff must return one number for each spot.")
        if not np.isfinite(amounts).all():
            raise ValueError(f"The payoff is not finite at a spot of {flat[~np.isfinite(amounts)][0]:g}.")
        return amounts.reshape(spots.shape)

    def averaged(self, cells: Cells) -> Floats:
        widths = np.minimum(cells.widths, cells.spots)
        return self.payoff(cells.spots + widths * _IN_CELL).mean(1, keepdims=True)

    def on_atoms(self, atoms: Floats, variance: float) -> Floats:
        """Replicate the payoff by a bond, a forward, and out-of-the-money options at each of its bends."""
        levels, amounts = self._polygon(*self._law())
        slopes = np.diff(amounts) / np.diff(levels)
        money = int(np.searchsorted(levels, 1.0))
        values = amounts[money] + slopes[money - 1] * np.expm1(atoms)
        strikes = np.log(levels[1:-1])
        bends = np.diff(slopes)
        size = 1 + 500_000 // len(atoms)
        for part in (slice(begin, begin + size) for begin in range(0, len(bends), size)):
            values += bends[part] @ smoothed_payoffs(atoms, variance, strikes[part])
        return self.discount * values

    def _polygon(self, atoms: Floats, weights: Floats, variance: float) -> tuple[Floats, Floats]:
        """Levels of spot / forward, 1 among them, between which the payoff is straight; and its values."""
        std = math.sqrt(weights @ atoms**2 + variance)
        ends = np.array([atoms.min(), atoms.max()]) + np.array([-8, 8]) * math.sqrt(variance) + [-std, std]
        low, high = np.arcsinh(ends / std)
        levels = np.exp(std * np.sinh(np.r_[np.linspace(low, 0, 1000)[:-1], np.linspace(0, high, 1000)]))
        amounts = self.payoff(self.forward * levels)
        typical = weights @ np.abs(np.interp(np.exp(atoms), levels, amounts))
        while len(levels) < MAX_STRIKES:
            middles = (levels[1:] + levels[:-1]) / 2
            between = self.payoff(self.forward * middles)
            bent = np.abs(between - (amounts[1:] + amounts[:-1]) / 2) > 2e-6 * (typical + np.abs(between))
            where = np.flatnonzero(bent & (np.diff(levels) > _NARROWEST * middles))
            if not len(where):
                return levels, amounts
            levels = np.insert(levels, where + 1, middles[where])
            amounts = np.insert(amounts, where + 1, between[where])
        raise ValueError("The payoff is too rough to integrate. Price it with method='monte_carlo'.")
