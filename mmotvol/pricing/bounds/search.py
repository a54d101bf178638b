"""The search for an upper bound: the dearest model, then a portfolio of few strikes that costs as much."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.pricing.bounds.claim import Claim, Cover
from mmotvol.pricing.bounds.polygons import HIGHEST, Polygon, calls
from mmotvol.pricing.bounds.programme import Programme
from mmotvol.pricing.bounds.quotes import Offers

GAP = 3e-4
"""By default a portfolio may cost this / std more than the dearest model, in scales, where std is the log
level's. For an option at the money, that is at most 1.5 bp of the spot."""
LEAST_GAP_STD = 0.1
"""The floor on the std in ``GAP``, so that a short product's gap stays small beside its price."""
MOST_GAP_STD = 0.5
"""The cap on the std in ``GAP``, so that a long product's gap stays within the search's reach."""
SOLVE_SHARE = 0.1
"""The share of the gap that a programme may leave unsolved. The rest pays for trading fewer strikes."""
MAX_SOLVES = 100
"""The most solves of one programme. About twenty are usual."""
MAX_MODELS = 3
"""The most searches for the dearest model. Another follows only if no portfolio comes near the last."""
ROUGH_STRIKES = 40
"""The strikes at each date in a first, quick programme."""
PORTFOLIO_SIZES = (16, 24, 32, 48, 64, 80, 96, 128, 192, 256)
"""The numbers of strikes, over all dates, that are tried for the portfolio before all of them."""
FEE = 1e-7
"""A cost on each unit traded, which picks the smallest of equally cheap portfolios."""


class Solution(NamedTuple):
    """A programme's ``model_price``, and the ``quantities`` of each date's ``offers`` in its portfolio."""

    offers: list[Offers]
    quantities: list[Floats]
    model_price: float

    @property
    def options(self) -> list[Polygon]:
        return [calls(each.strikes, held) for each, held in zip(self.offers, self.quantities, strict=True)]

    @property
    def options_cost(self) -> float:
        pairs = zip(self.offers, self.quantities, strict=True)
        return float(sum(held @ np.where(held > 0, each.ask, each.bid) for each, held in pairs))


class Found(NamedTuple):
    """A portfolio, as options and their cover, and the price in the dearest model that was found."""

    solution: Solution
    cover: Cover
    model_price: float

    @property
    def cost(self) -> float:
        return self.solution.options_cost + self.cover.cash


def default_gap(std: float) -> float:
    """The gap to accept, in scales, given the std of the log of the level or of its move."""
    return GAP / float(np.clip(std, LEAST_GAP_STD, MOST_GAP_STD))


def upper_bound(claim: Claim, offers: list[Offers], gap: float, precision: float) -> Found:
    """A portfolio of few strikes within ``gap`` of a model. Each programme is solved to ``precision``."""
    full = _dearest_model(claim, offers, precision)
    best = _covered(claim, full._replace(quantities=[np.zeros_like(held) for held in full.quantities]))
    for attempt in range(MAX_MODELS):
        if attempt:
            full = _solve(claim, offers, precision)
        for solution in _sparse_solutions(claim, full, full.model_price + gap, precision):
            best = min(best, _covered(claim, solution), key=lambda found: found.cost)
            if best.cost <= full.model_price + gap:
                return best._replace(model_price=full.model_price)
    return best._replace(model_price=full.model_price)


def _covered(claim: Claim, solution: Solution) -> Found:
    return Found(solution, claim.cover(solution.options), solution.model_price)


def _sparse_solutions(claim: Claim, full: Solution, ceiling: float, precision: float) -> Iterator[Solution]:
    """Solutions on ever more of the most important strikes, if under ``ceiling``; last, on all held."""
    importances = [_importance(*pair) for pair in zip(full.offers, full.quantities, strict=True)]
    ranked = np.sort(np.concatenate(importances))[::-1]

    def offers_above(importance: float) -> list[Offers]:
        return [each.take(own > importance) for each, own in zip(full.offers, importances, strict=True)]

    for size in PORTFOLIO_SIZES:
        if size >= np.count_nonzero(ranked):
            break
        few = offers_above(ranked[size])
        solution = _solve(claim, few, precision, FEE, is_enough=lambda prices: prices[-1] > ceiling)
        if solution.model_price <= ceiling:
            yield solution
    yield _solve(claim, offers_above(0.0), precision, FEE)


def _dearest_model(claim: Claim, offers: list[Offers], precision: float) -> Solution:
    """Solve until the model's price settles. On many strikes, the portfolio would take much longer."""
    if not claim.learns or max(len(each.strikes) for each in offers) <= 2 * ROUGH_STRIKES:
        return _solve(claim, offers, precision)
    rough = [each.take(slice(None, None, 1 + len(each.strikes) // ROUGH_STRIKES)) for each in offers]
    _solve(claim, rough, precision)

    def has_settled(prices: list[float]) -> bool:
        return len(prices) > 2 and prices[-1] < prices[-3] + precision

    return _solve(claim, offers, precision, is_enough=has_settled)


def _solve(
    claim: Claim,
    offers: list[Offers],
    precision: float,
    fee: float = 0.0,
    is_enough: Callable[[list[float]], bool] = lambda prices: False,
) -> Solution:
    """Solve and tighten until the portfolio is within ``precision`` of the model, or ``is_enough``."""
    programme = Programme(offers, fee)
    claim.pose(programme)
    prices = []
    for _ in range(MAX_SOLVES):
        solution = Solution(offers, *programme.solve())
        prices.append(solution.model_price)
        cash = solution.model_price + precision - solution.options_cost
        if programme.has_failed or is_enough(prices) or not claim.tighten(programme, solution.options, cash):
            break
    return solution


def _importance(offers: Offers, quantities: Floats) -> Floats:
    """For each strike, about what the portfolio would lose without it; 0 where it holds none.

    Strikes are removed in turn, the least first. Each one's quantity passes to its neighbours, which changes
    the payoff by a butterfly, and the loss is that butterfly's price.
    """
    held = np.flatnonzero(quantities)
    strikes = np.r_[0.0, offers.strikes[held], HIGHEST]
    prices = np.r_[1.0, (offers.bid + offers.ask)[held] / 2, 0.0]
    amounts = np.r_[0.0, quantities[held], 0.0]
    importance = np.zeros(len(quantities))
    largest_loss = np.finfo(float).tiny
    while len(held):
        to_right = np.diff(strikes)[:-1] / (strikes[2:] - strikes[:-2])
        butterflies = (1 - to_right) * prices[:-2] + to_right * prices[2:] - prices[1:-1]
        losses = np.abs(amounts[1:-1] * butterflies)
        i = int(losses.argmin())
        largest_loss = max(largest_loss, losses[i])
        importance[held[i]] = largest_loss
        amounts[[i, i + 2]] += amounts[i + 1] * np.array([1 - to_right[i], to_right[i]])
        held = np.delete(held, i)
        strikes, prices, amounts = np.delete([strikes, prices, amounts], i + 1, axis=1)
    return importance
