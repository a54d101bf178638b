"""What a model file holds of a stochastic-local vol, and the checks of what is read from one."""

from typing import Any

from mmotvol.localvol.surface import Surface
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.market import Market
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.model import Model
from mmotvol.stochastic.chain.chain import Layout, Moves, StochasticChain
from mmotvol.stochastic.chain.rows import BRANCHES, WINDOW
from mmotvol.stochastic.diffusion.leverage import KINDS, MeanRatios, MixedFactor, mixed_factor
from mmotvol.stochastic.model import StochasticModel
from mmotvol.stochastic.result import StochasticFit
from mmotvol.storage import records
from mmotvol.storage.consistency import CHECKS, are_finite, has_sound_laws, is_rising
from mmotvol.storage.model_file import Section

_FIELDS: dict[type, dict[str, Any]] = {
    StochasticFit: {"market": Market, "model": StochasticModel, **records.RESULT_FIELDS},
    StochasticModel: {
        "curves": Curves,
        "valuation_date": "date",
        "chain": StochasticChain,
        "surface": Surface,
        "constraints": PriceConstraints,
        "smoothing": "float",
        "clock": Clock,
        "marginal": Model | None,
        "factor": MixedFactor,
        "mean_ratios": MeanRatios,
    },
    StochasticChain: {
        "nodes": ["floats"],
        "marginals": ["floats"],
        "times": "floats",
        "smoothing_variance": "floats",
        "_layout": Layout,
        "_moves": Moves,
    },
    Layout: {"edges": ["ints"], "variances": ["floats"]},
    Moves: {
        "starts": ["int_matrix"],
        **{name: ["floats"] for name in ("coordinates", "temperatures", "values")},
        **{name: ["matrix"] for name in ("shares", "centres", "kernel_stds")},
    },
    MixedFactor: {"kind": "text", "parameters": "floats", "mixing": "float"},
    MeanRatios: {"times": "floats", "x": "floats", "table": "matrix"},
}


def _is_sound_chain(chain: StochasticChain) -> bool:
    return has_sound_laws(chain) and _are_sound_layers(chain) and _are_sound_moves(chain)


def _are_sound_layers(chain: StochasticChain) -> bool:
    layout = chain._layout
    by_time = zip(chain.nodes, layout.edges, layout.variances, strict=True)
    return bool(chain.smoothing_variance[1:].min() > 0) and all(
        len(edges) - 1 == len(variances)
        and edges[0] == 0
        and edges[-1] == len(nodes)
        and is_rising(edges)
        and are_finite(variances)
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
        and are_finite(*(part[k] for part in vars(moves).values()))
        and 0 <= moves.starts[k].min() <= moves.starts[k].max() <= len(target) - WINDOW
        and min(moves.kernel_stds[k].min(), moves.temperatures[k].min()) > 0
        for k, (source, target, layers) in enumerate(by_step)
    )


def _is_sound_leverage(model: StochasticModel) -> bool:
    ratios = model.mean_ratios
    _ = model.factor.process  # Raises if a parameter is out of range.
    return bool(
        ratios.table.shape == (len(ratios.times), len(ratios.x))
        and min(ratios.table.shape) > 1
        and is_rising(ratios.times)
        and is_rising(ratios.x)
        and are_finite(ratios.table)
        and ratios.table.min() > 0
    )


class StochasticSection(Section):
    """A factor among the parameters is stored as its kind and its numbers."""

    key = "stochastic"
    parameters = ("mixing", "max_iter", "verbose", "factor")
    schema = records.Schema(
        StochasticFit,
        records.FIELDS | _FIELDS,
        CHECKS
        | {StochasticChain: ("chain", _is_sound_chain), StochasticModel: ("leverage", _is_sound_leverage)},
    )

    def encode_parameter(self, name: str, value: Any) -> Any:
        if name != "factor" or value is None:
            return super().encode_parameter(name, value)
        factor = mixed_factor(value, mixing=1.0)
        return [factor.kind, *factor.parameters.tolist()]

    def decode_parameter(self, name: str, stored: Any) -> Any:
        if name != "factor" or stored is None:
            return super().decode_parameter(name, stored)
        kind, *numbers = stored
        return KINDS[kind](*numbers)

    def upgrade(self, stored: dict[str, Any], version: int) -> None:
        """Before version 5 there was no marginal model."""
        if version < 5:
            stored["fit"]["model"]["marginal"] = None
