"""What a model file holds of a joint fit of VIX, and the checks of what is read from one."""

from typing import Any

import numpy as np

from mmotvol._base.times import is_on_grid
from mmotvol.localvol.surface import Surface
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.market import Market
from mmotvol.model.constraints import PriceConstraints
from mmotvol.storage import records
from mmotvol.storage.consistency import CHECKS, are_finite, has_sound_laws, is_rising
from mmotvol.storage.model_file import Section
from mmotvol.vix.chain import VixChain
from mmotvol.vix.model import VixModel
from mmotvol.vix.result import VixFit

_FIELDS: dict[type, dict[str, Any]] = {
    VixFit: {
        "market": Market,
        "model": VixModel,
        **records.RESULT_FIELDS,
        "is_met_alone": "bools",
        "vix_index": "index",
        "vix_report": "table",
        "vix_futures": "table",
    },
    VixModel: {
        "curves": Curves,
        "valuation_date": "date",
        "chain": VixChain,
        "surface": Surface,
        "constraints": PriceConstraints,
        "smoothing": "float",
        "clock": Clock,
        "vix_name": "text",
        "vix_expiries": "floats",
        "basis": "floats",
    },
    VixChain: {
        "times": "floats",
        "nodes": ["floats"],
        "marginals": ["floats"],
        "smoothing_variance": "floats",
        "_bands": ["matrix"],
        "_targets": ["int_matrix"],
        "_n_diffusive": "int",
    },
}


def _is_sound_chain(chain: VixChain) -> bool:
    states = chain.nodes[-1]
    return (
        has_sound_laws(chain)
        and len(chain._bands) == len(chain._targets) == len(chain.times) - 1
        and all(np.array_equal(nodes, states) for nodes in chain.nodes[1:])
        and all(
            band.shape == targets.shape
            and len(band) == len(source)
            and 0 < chain._n_diffusive < band.shape[1]
            and are_finite(band)
            and band.min() >= 0
            and 0 <= targets.min() <= targets.max() < len(states)
            for source, band, targets in zip(chain.nodes, chain._bands, chain._targets, strict=False)
        )
    )


def _is_sound_basis(model: VixModel) -> bool:
    expiries = model.vix_expiries
    return bool(
        len(expiries) == len(model.basis) > 0
        and is_rising(np.append(0, expiries))
        and is_on_grid(model.chain.times, model.clock.variance_time(expiries)).all()
        and model.has_vix(expiries).all()
        and are_finite(model.basis)
        and model.basis.min() > 0
    )


def _are_sound_tables(fit: VixFit) -> bool:
    return len(fit.is_met_alone) == len(fit.market.targets) and len(fit.vix_index) == len(fit.vix_report)


class VixSection(Section):
    key = "vix"
    parameters = ("resolution", "max_iter", "verbose")
    schema = records.Schema(
        VixFit,
        records.FIELDS | _FIELDS,
        CHECKS
        | {
            VixChain: ("chain", _is_sound_chain),
            VixModel: ("basis", _is_sound_basis),
            VixFit: ("VIX quotes", _are_sound_tables),
        },
    )
