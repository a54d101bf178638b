"""Payoffs of the spot at one date.

The fitted chain meets the quotes, so its law values a continuous payoff. A jump reads the law at one point,
which the chain's long steps and its N blur. So that goes to the induction, as every barrier and touch does.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from mmotvol._base.typing import Floats, Value
from mmotvol.market import schedules
from mmotvol.market.schedules import When
from mmotvol.market.units import log_level
from mmotvol.model.chain import smoothed_payoffs
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.products.induction.chain_adjoint import chain_gradient
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.induction.gradient import Gradient
from mmotvol.products.induction.polygon import NARROWEST_PIECE, Polygon, levels_over, polygon
from mmotvol.products.terms import CALL, Product, side_of
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder

BATCH_VALUES = 500_000
"""Strikes times atoms in one table of option payoffs, which then takes 4 MB."""


@dataclass(frozen=True)
class European(Product):
    """A call, a put or any other payoff of the spot at maturity.

    A call pays ``max(spot - strike, 0)`` and a put ``max(strike - spot, 0)``.

    Parameters
    ----------
    strike : float, optional
        The strike, in the units of the spot. Give either this or ``payoff``.
    maturity : float or date
        The expiry, in years or as a date. It is required.
    option_type : {"call", "put"}, default "call"
        The kind of option. Leave it out beside ``payoff``.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    payoff : callable, optional
        What is paid at a given spot: a QuantLib payoff, or a function of an array of spots or of a single
        one.

    Examples
    --------
    >>> from mmotvol.products import European
    >>> put = European(100, 1.0, "put")
    >>> power = European(maturity="2025-06-20", payoff=lambda spot: spot**2)
    """

    strike: float | None = None
    maturity: When | None = None
    option_type: str = "call"
    _: KW_ONLY
    payoff: Callable[[Any], Any] | None = None

    def _check_together(self) -> None:
        if (self.strike is None) == (self.payoff is None):
            raise ValueError("A European needs either a strike or a payoff, and not both.")
        schedules.when("maturity", self.maturity)  # It has a default only because the strike has one.
        if self.payoff is not None and self.option_type != "call":
            raise ValueError("option_type has no meaning beside a payoff. Leave it out.")

    def _script(self, trade: Recorder) -> None:
        maturity = trade.years("maturity", self.maturity)
        spot = trade.fixing(maturity)
        if self.payoff is None:
            trade.pay(option_payoff(spot, self.strike, side_of(self.option_type)), maturity)
        elif maturity >= 0:
            trade.pay(trade.users_function(functools.partial(_checked, self.payoff), [spot]), maturity)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath:
        if self.payoff is not None:
            return PayoffInduction(model, record.maturity, self.payoff)
        return VanillaInduction(model, record.maturity, self.strike, side_of(self.option_type))


@dataclass(frozen=True)
class Digital(Product):
    """A cash-or-nothing option.

    A call pays ``cash`` if the spot ends above the strike, and a put if it ends below.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    cash : float, default 1.0
        The amount paid at maturity.

    Examples
    --------
    >>> from mmotvol.products import Digital
    >>> digital = Digital(110, 0.5, cash=10)
    """

    strike: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    cash: float = 1.0

    def _script(self, trade: Recorder) -> None:
        maturity = trade.years("maturity", self.maturity)
        is_in_the_money = side_of(self.option_type) * (trade.fixing(maturity) - self.strike) > 0
        trade.pay(np.where(is_in_the_money, self.cash, 0.0), maturity)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath:
        return DigitalInduction(model, record.maturity, self.strike, side_of(self.option_type), self.cash)


def option_payoff(spot: Any, strike: Any, side: Value) -> Any:
    return np.maximum(side * (spot - strike), 0.0)


def single_payment(model: LocalVolModel, maturity: float, payoff: Callable[[Cells], Floats]) -> Leg:
    discount = model.curves.discount(maturity)

    def pay(t: float, cells: Cells, values: Floats) -> Update:
        return Update(cash=discount * payoff(cells))

    return Leg([Event(maturity, pay)])


class OneDateInduction(FastPath):
    """Its payoff has two forms: over cells for the induction, and on atoms for the chain."""

    methods: tuple[str, ...] = ("chain", "induction", "monte_carlo")
    needs_dynamics = False
    needs_one_future = False

    def __init__(self, model: LocalVolModel, maturity: float) -> None:
        super().__init__(model, np.array([maturity]))

    def cell_payoff(self, cells: Cells) -> Floats:
        raise NotImplementedError

    def atom_values(self, atoms: Floats, smoothing_variance: float) -> Floats:
        """Today's value of the payoff on each atom of the chain, averaged over the smoothing factor N."""
        raise NotImplementedError

    def chain_value(self) -> Value:
        atoms, weights, smoothing_variance = self.fitted.law(self.maturity)
        return float(weights @ self.atom_values(atoms, smoothing_variance))

    def gradient(self, resolution: float) -> Gradient:
        if self.default_method != "chain":
            return super().gradient(resolution)
        return chain_gradient(self.fitted, self.maturity, self.atom_values)

    def legs(self, resolution: float) -> list[Leg]:
        return [single_payment(self.model, self.maturity, self.cell_payoff)]


class VanillaInduction(OneDateInduction):
    """A call or a put, or a ladder of them."""

    def __init__(self, model: LocalVolModel, maturity: float, strike: Value, side: Value) -> None:
        super().__init__(model, maturity)
        self.strike = strike
        self.side = side
        self.ladder_size = len(side) if np.ndim(side) else 0

    def cell_payoff(self, cells: Cells) -> Floats:
        return cells.option_payoff(self.strike, self.side)

    def atom_values(self, atoms: Floats, smoothing_variance: float) -> Floats:
        level = self.curves.level_at(self.maturity, [self.strike])
        k = log_level(level)
        out_of_the_money = smoothed_payoffs(atoms, smoothing_variance, k)[0]
        in_the_money = k[0] < 0 if self.side == CALL else k[0] >= 0
        parity = self.side * (np.exp(atoms) - level) if in_the_money else 0.0
        return self.discount * self.curves.risky_forward(self.maturity) * (out_of_the_money + parity)

    def chain_value(self) -> Value:
        if not self.ladder_size:
            return super().chain_value()
        return self.fitted.prices(np.full(self.ladder_size, self.maturity), self.strike, self.side == CALL)

    def held_gradient(self, quantity: Value, resolution: float) -> Gradient:
        """A ladder's options are one payoff, which needs only one adjoint."""
        if not self.ladder_size:
            return super().held_gradient(quantity, resolution)
        terms = zip(np.asarray(self.strike).tolist(), np.asarray(self.side).tolist(), strict=True)
        options = [VanillaInduction(self.model, self.maturity, strike, side) for strike, side in terms]

        def payoff(atoms: Floats, smoothing_variance: float) -> Floats:
            values = np.zeros(len(atoms))
            for held, option in zip(np.asarray(quantity), options, strict=True):
                values += held * option.atom_values(atoms, smoothing_variance)
            return values

        return chain_gradient(self.fitted, self.maturity, payoff)


class DigitalInduction(OneDateInduction):
    methods = ("induction", "chain", "monte_carlo")
    value_resolution = 2.0
    vega_resolution = 1.0
    """A jump needs a finer mesh than a kink."""

    def __init__(
        self, model: LocalVolModel, maturity: float, strike: float, side: float, cash: float
    ) -> None:
        super().__init__(model, maturity)
        self.strike = strike
        self.side = side
        self.cash = cash

    def cell_payoff(self, cells: Cells) -> Floats:
        share_in_the_money = 0.5 + self.side * (cells.share_above(self.strike) - 0.5)
        return self.cash * share_in_the_money

    def atom_values(self, atoms: Floats, smoothing_variance: float) -> Floats:
        k = log_level(self.curves.level_at(self.maturity, self.strike))
        std = max(math.sqrt(smoothing_variance), 1e-150)
        d2 = (atoms - smoothing_variance / 2 - k) / std
        return self.cash * self.discount * ndtr(self.side * d2)


class PayoffInduction(OneDateInduction):
    """A European with a user's ``payoff`` in place of a strike."""

    value_resolution = DigitalInduction.value_resolution
    vega_resolution = DigitalInduction.vega_resolution

    def __init__(self, model: LocalVolModel, maturity: float, payoff: Callable[[Any], Any]) -> None:
        super().__init__(model, maturity)
        self.payoff = functools.partial(_checked, payoff)

    @property
    def default_method(self) -> str:
        return "induction" if self._polygon.has_jump else "chain"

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

        atoms, weights, smoothing_variance = self.fitted.law(self.maturity)
        levels = levels_over(atoms, weights, smoothing_variance)
        amounts = np.interp(np.exp(atoms), levels, payoff(levels))
        return polygon(payoff, levels, float(weights @ np.abs(amounts)))


def _checked(function: Callable[[Any], Any], spots: Floats) -> Floats:
    """A user's payoff at spots of any shape."""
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
