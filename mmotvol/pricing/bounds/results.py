"""What ``bounds`` returns."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mmotvol._base.times import SAME_TIME, grid_index, is_on_grid
from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves
from mmotvol.market.schedules import Times
from mmotvol.pricing.bounds.claim import Strategy, preceded
from mmotvol.pricing.contract import Contract


@dataclass(frozen=True, eq=False)
class Hedge:
    """Cash, listed options and forwards, which pay at least or at most as much as a product on every path.

    The options are held to expiry. The forwards cost nothing, and are set anew at each of ``times``, and at a
    barrier's first touch.

    Attributes
    ----------
    cash : float
        Lent today, or borrowed if negative.
    quantities : Series
        On the quotes' index: how many of each option are held, per unit of the underlying.
    options : DataFrame
        The rows that are held, with their ``maturity``, ``strike``, ``option_type``, ``quantity``, and the
        ``price`` at which the bound counts them.
    times : ndarray of shape (n_times,)
        The years at which an option expires or the forward position changes, rising.
    """

    cash: float
    quantities: pd.Series = field(repr=False)
    options: pd.DataFrame
    times: Floats
    _curves: Curves = field(repr=False)
    _strategy: Strategy = field(repr=False)

    def forwards(self, paths: ArrayLike, times: Times | None = None) -> Floats:
        """Give the forward position along paths.

        Parameters
        ----------
        paths : array-like of shape (n_paths, n_times)
            Spots, as from the estimator's ``sample_paths``.
        times : array-like of shape (n_times,), optional
            Their years or dates, rising: the hedge's ``times``, which is the default, and any more. A
            continuous barrier is watched at all of them.

        Returns
        -------
        ndarray of shape (n_paths, n_times)
            In each column, the units bought forward for delivery at that time. They are bought at the time
            before, or today, at the forward price then, and depend only on the columns before.
        """
        times, levels = self._checked(paths, times)
        units = self._curves.risky_forward(times) * self._curves.discount(times)
        return self._strategy(times, levels) / units

    def payoff(self, paths: ArrayLike, times: Times | None = None) -> Floats:
        """Give all that the hedge pays along paths, discounted to today.

        Parameters
        ----------
        paths : array-like of shape (n_paths, n_times)
            As for ``forwards``.
        times : array-like of shape (n_times,), optional
            As for ``forwards``.

        Returns
        -------
        ndarray of shape (n_paths,)
            The cash, the options' payoffs and the forwards' gains. Nothing is taken off for their cost.
        """
        times, levels = self._checked(paths, times)
        spots = np.asarray(paths, float)
        amounts = self.cash + np.sum(self._strategy(times, levels) * np.diff(preceded(1.0, levels)), axis=1)
        held = self.options[["maturity", "strike", "option_type", "quantity"]]
        for maturity, strike, option_type, quantity in held.itertuples(index=False):
            side = 1.0 if option_type == "call" else -1.0
            paid = np.maximum(side * (spots[:, grid_index(times, maturity)] - strike), 0.0)
            amounts += quantity * self._curves.discount(maturity) * paid
        return amounts

    def _checked(self, paths: ArrayLike, times: Times | None) -> tuple[Floats, Floats]:
        """The times, and the paths as levels."""
        times = self.times if times is None else self._curves._years(times)
        if times.ndim != 1 or not (
            np.isfinite(times).all() and (np.diff(times, prepend=-SAME_TIME) > 0).all()
        ):
            raise ValueError("times must be a list of rising years or dates.")
        is_given = is_on_grid(times, self.times)
        if not is_given.all():
            missing = self.times[~is_given][0]
            raise ValueError(f"times must include all of hedge.times, but lack {missing:g}. Use np.union1d.")
        spots = np.asarray(paths, float)
        if spots.ndim != 2 or spots.shape[1] != len(times):
            raise ValueError(
                f"paths must have a column for each of the {len(times)} times, not shape {spots.shape}."
            )
        if not (np.isfinite(spots).all() and (spots >= 0).all()):
            raise ValueError("paths must hold finite spots of at least 0.")
        return times, self._curves.level_at(times, spots)


@dataclass(frozen=True, eq=False)
class Bound:
    """A price past which the quotes give an arbitrage. ``float(bound)`` is its value.

    Attributes
    ----------
    value : float
        For an upper bound, what the hedge costs to buy. For a lower one, what selling it brings. Either way
        options are bought at the ask and sold at the bid. It is infinite if no hedge exists.
    gap : float
        How far the most extreme model that was found is inside the value. The best bound lies between them.
    hedge : Hedge or None
        None for an infinite bound.
    """

    value: float
    gap: float
    hedge: Hedge | None = field(repr=False)

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True, eq=False)
class Bounds:
    """The least and greatest price of a product that the quotes allow, as from an estimator's ``bounds``.

    Attributes
    ----------
    lower : Bound
        Its hedge never pays more than the product.
    upper : Bound
        Its hedge never pays less.
    """

    lower: Bound
    upper: Bound
    _contract: Contract = field(repr=False)
