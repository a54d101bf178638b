"""The compiled loops check no bounds and assume finite numbers, so a file's arrays are not taken on trust."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mmotvol.calibration.history import HISTORY_COLUMNS
from mmotvol.calibration.result import FitResult
from mmotvol.localvol.surface import Surface
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.market import Market
from mmotvol.market.timing.build import EVENT_COLUMNS
from mmotvol.model.chain import Chain, MarkovChain


def check_fit(fit: FitResult) -> None:
    """Raise unless the fit's tables agree with one another. Its records have passed their ``CHECKS``."""
    require("events", fit.market.events is None or list(fit.market.events) == list(EVENT_COLUMNS))
    require("quotes", _are_sound_quotes(fit))
    require("expiries", _are_sound_expiries(fit.market))
    require("history", fit.history.shape[1] == len(HISTORY_COLUMNS))


def require(part: str, is_sound: bool) -> None:
    if not is_sound:
        raise ValueError(f"the arrays of its {part} are out of range or do not fit together")


def has_sound_laws(chain: MarkovChain) -> bool:
    steps = len(chain.times) - 1
    by_time = (chain.smoothing_variance, chain.nodes, chain.marginals)
    return (
        steps > 0
        and all(len(part) == steps + 1 for part in by_time)
        and chain.times[0] == 0
        and is_rising(chain.times)
        and len(chain.nodes[0]) == 1
        and are_finite(chain.smoothing_variance, *chain.nodes, *chain.marginals)
        and list(map(len, chain.marginals)) == list(map(len, chain.nodes))
    )


def _is_sound_chain(chain: Chain) -> bool:
    steps = len(chain.times) - 1
    return (
        has_sound_laws(chain)
        and len(chain.starts) == len(chain.bands) == steps
        and are_finite(*chain.bands)
        and all(_is_sound_step(chain, k) for k in range(steps))
    )


def _is_sound_step(chain: Chain, k: int) -> bool:
    start = chain.starts[k]
    band = chain.bands[k]
    return bool(
        len(start) == len(band) == len(chain.nodes[k])
        and band.size > 0
        and start.min() >= 0
        and start.max() <= len(chain.nodes[k + 1]) - band.shape[1]
    )


def _is_sound_surface(surface: Surface) -> bool:
    if not surface.slices or not is_rising(np.r_[0, surface.all_expiries]):
        return False
    return all(
        len(each.coefficients) > 0
        and are_finite(each.coefficients, [each.scale, each.spacing, each.first, surface.exponent])
        and each.scale > 0
        and each.spacing > 0
        for each in surface.all_slices
    )


def _are_sound_curves(curves: Curves) -> bool:
    levels = np.r_[curves.spot, curves.forwards, curves.discounts]
    return (
        len(curves.times) == len(curves.forwards) == len(curves.discounts) > 0
        and len(curves.dividend_times) == len(curves.dividend_amounts) == len(curves.dividend_cash)
        and bool(np.all((curves.dividend_cash >= 0) & (curves.dividend_cash <= curves.dividend_amounts)))
        and is_rising(np.r_[0, curves.times])
        and are_finite(levels)
        and levels.min() > 0
    )


def _is_sound_clock(clock: Clock) -> bool:
    return (
        len(clock.times) == len(clock.variance_times) > 0
        and clock.times[0] == clock.variance_times[0] == 0
        and is_rising(clock.times)
        and is_rising(clock.variance_times)
        and bool(np.isin(clock.event_edges, clock.times).all())
        and bool(np.isin(clock.gap_edges, clock.event_edges).all())
        and len(clock.gap_edges) % 2 == 0
    )


def _are_sound_quotes(fit: FitResult) -> bool:
    market = fit.market
    count = len(market.targets)
    return (
        _lengths(market.targets, fit.model.constraints, fit.tolerances) == {count}
        and len(fit.diffusion_prices) == count
        and _lengths(market) == {len(market.index)}
        and (market.symbols is None or len(market.symbols) == len(market.index))
        and np.array_equal(np.sort(market.target[market.target >= 0]), np.arange(count))
    )


def _are_sound_expiries(market: Market) -> bool:
    if market.expiries is None:
        return True
    return np.array_equal(market.expiries["maturity"], np.unique(market.targets.maturity))


def _lengths(*records: Any) -> set[int]:
    """The lengths of the records' own arrays."""
    values = (value for record in records for value in vars(record).values())
    return {len(value) for value in values if isinstance(value, np.ndarray)}


def are_finite(*arrays: Any) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def is_rising(values: np.ndarray) -> bool:
    return are_finite(values) and bool((np.diff(values) > 0).all())


Checks = dict[type, tuple[str, Callable[[Any], bool]]]
"""For a class of records: what an error calls one, and whether one that was read is sound."""

CHECKS: Checks = {
    Chain: ("chain", _is_sound_chain),
    Surface: ("local vol", _is_sound_surface),
    Curves: ("curves", _are_sound_curves),
    Clock: ("clock", _is_sound_clock),
}
