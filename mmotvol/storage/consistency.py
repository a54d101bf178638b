"""The compiled loops check no bounds and assume finite numbers, so a file's arrays are not taken on trust."""

from typing import Any

import numpy as np

from mmotvol.calibration.result import HISTORY_COLUMNS, FitResult
from mmotvol.localvol.surface import Surface
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.market import Market
from mmotvol.market.timing.build import EVENT_COLUMNS
from mmotvol.model.chain import Chain
from mmotvol.model.diffusion import LeveragedModel
from mmotvol.model.model import Model
from mmotvol.stochastic.chain.chain import StochasticChain
from mmotvol.stochastic.chain.rows import BRANCHES, WINDOW


def check_fit(fit: FitResult) -> None:
    """Raise a ``ValueError`` that names the first part whose arrays cannot be right."""
    parts = {
        "chain": lambda: _is_sound_chain(fit.model.chain),
        "local vol": lambda: _is_sound_surface(fit.model.surface),
        "leverage": lambda: not isinstance(fit.model, LeveragedModel) or _is_sound_leverage(fit.model),
        "marginal model": lambda: _is_sound_marginal(getattr(fit.model, "marginal", None)),
        "curves": lambda: _are_sound_curves(fit.market.curves) and _are_sound_curves(fit.model.curves),
        "clock": lambda: _is_sound_clock(fit.market.clock) and _is_sound_clock(fit.model.clock),
        "events": lambda: fit.market.events is None or list(fit.market.events) == list(EVENT_COLUMNS),
        "quotes": lambda: _are_sound_quotes(fit),
        "expiries": lambda: _are_sound_expiries(fit.market),
        "history": lambda: fit.history.shape[1] == len(HISTORY_COLUMNS),
    }
    for part, is_sound in parts.items():
        if not is_sound():
            raise ValueError(f"the arrays of its {part} are out of range or do not fit together")


def _is_sound_marginal(model: Model | None) -> bool:
    return model is None or (
        _is_sound_chain(model.chain)
        and _is_sound_surface(model.surface)
        and _are_sound_curves(model.curves)
        and _is_sound_clock(model.clock)
    )


def _is_sound_chain(chain: Chain | StochasticChain) -> bool:
    steps = len(chain.times) - 1
    by_time = (chain.smoothing_variance, chain.nodes, chain.marginals)
    has_sound_laws = (
        steps > 0
        and all(len(part) == steps + 1 for part in by_time)
        and chain.times[0] == 0
        and _rising(chain.times)
        and len(chain.nodes[0]) == 1
        and _finite(chain.smoothing_variance, *chain.nodes, *chain.marginals)
        and list(map(len, chain.marginals)) == list(map(len, chain.nodes))
    )
    if isinstance(chain, StochasticChain):
        return has_sound_laws and _are_sound_layers(chain) and _are_sound_moves(chain)
    return (
        has_sound_laws
        and len(chain.starts) == len(chain.bands) == steps
        and _finite(*chain.bands)
        and all(_is_sound_step(chain, k) for k in range(steps))
    )


def _are_sound_layers(chain: StochasticChain) -> bool:
    layout = chain._layout
    by_time = zip(chain.nodes, layout.edges, layout.variances, strict=True)
    return bool(chain.smoothing_variance[1:].min() > 0) and all(
        len(edges) - 1 == len(variances)
        and edges[0] == 0
        and edges[-1] == len(nodes)
        and _rising(edges)
        and _finite(variances)
        for nodes, edges, variances in by_time
    )


def _are_sound_moves(chain: StochasticChain) -> bool:
    moves = chain._moves
    by_step = zip(chain.nodes[:-1], chain.nodes[1:], chain._layout.variances[:-1], strict=True)
    return all(len(part) == len(chain.nodes) - 1 for part in vars(moves).values()) and all(
        moves.starts[k].shape
        == moves.centres[k].shape
        == moves.kernel_stds[k].shape
        == (len(source), BRANCHES)
        and moves.shares[k].shape == (len(layers), BRANCHES)
        and len(moves.temperatures[k]) == len(source)
        and len(moves.coordinates[k]) == len(moves.values[k]) == len(target)
        and _finite(*(part[k] for part in vars(moves).values()))
        and 0 <= moves.starts[k].min() <= moves.starts[k].max() <= len(target) - WINDOW
        and min(moves.kernel_stds[k].min(), moves.temperatures[k].min()) > 0
        for k, (source, target, layers) in enumerate(by_step)
    )


def _is_sound_leverage(model: LeveragedModel) -> bool:
    ratios = model.mean_ratios
    _ = model.factor.process  # Raises if a parameter is out of range.
    return bool(
        ratios.table.shape == (len(ratios.times), len(ratios.x))
        and min(ratios.table.shape) > 1
        and _rising(ratios.times)
        and _rising(ratios.x)
        and _finite(ratios.table)
        and ratios.table.min() > 0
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
    if not surface.slices or not _rising(np.r_[0, surface.all_expiries]):
        return False
    return all(
        len(each.coefficients) > 0
        and _finite(each.coefficients, [each.scale, each.spacing, each.first, surface.exponent])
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
        and _rising(np.r_[0, curves.times])
        and _finite(levels)
        and levels.min() > 0
    )


def _is_sound_clock(clock: Clock) -> bool:
    return (
        len(clock.times) == len(clock.variance_times) > 0
        and clock.times[0] == clock.variance_times[0] == 0
        and _rising(clock.times)
        and _rising(clock.variance_times)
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


def _finite(*arrays: Any) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def _rising(values: np.ndarray) -> bool:
    return _finite(values) and bool((np.diff(values) > 0).all())
