"""The names that released pickles and model files hold, and what each is called now.

Entries are never removed. No other module may import by an old name: it is served for ``pickle`` alone.
"""

import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from mmotvol._base import pickling

MOVED = {
    "calibration.batch.Outcome": "batch.run.Outcome",
    "calibration.batch.calibrate_many": "batch.run.calibrate_many",
    "calibration.estimator.MartingaleSinkhornCalibrator": "estimator.MartingaleSinkhornCalibrator",
    "calibration.estimator.MissedQuotesWarning": "calibration.shortfalls.MissedQuotesWarning",
    "calibration.model_selection.StrikeKFold": "model_selection.StrikeKFold",
    "calibration.scales.Scales": "calibration.tolerances.Tolerances",
    "calibration.storage.UnsavedFunction": "storage.model_file.UnsavedFunction",
    "calibration.storage.load": "kinds.load",
    "estimator.MissedQuotesWarning": "calibration.shortfalls.MissedQuotesWarning",
    "estimator.files.load": "kinds.load",
    "estimator.load": "kinds.load",
    "estimator.stochastic.StochasticLocalVolCalibrator": "stochastic.estimator.StochasticLocalVolCalibrator",
    "market.readers.read_quotes": "readers.read.read_quotes",
    "market.readers.read.read_quotes": "readers.read.read_quotes",
    "market.targets.Targets": "market.quotes.targets.Targets",
    "model.discretise.Anchors": "model.constraints.PriceConstraints",
    "model.stochastic.chain.StochasticChain": "stochastic.chain.chain.StochasticChain",
    "model.surface.LocalVol": "localvol.surface.LocalVol",
    "model.surface.Slab": "localvol.spline.Slice",
    "model.surface.Surface": "localvol.surface.Surface",
    "products.barriers.Barrier": "products.barrier_options.Barrier",
    "products.barriers.DoubleBarrier": "products.barrier_options.DoubleBarrier",
    "products.barriers.DoubleNoTouch": "products.touches.DoubleNoTouch",
    "products.barriers.OneTouch": "products.touches.OneTouch",
    "products.fixings.Asian": "products.asian.Asian",
    "products.fixings.Cliquet": "products.cliquet.Cliquet",
    "products.fixings.ForwardStart": "products.forward_start.ForwardStart",
    "products.fixings.Lookback": "products.lookback.Lookback",
    "products.fixings.PathPayoff": "products.term_sheet.PathPayoff",
    "products.fixings.VarianceSwap": "products.swaps.VarianceSwap",
    "products.vanillas.American": "products.exercise.American",
    "products.vanillas.Bermudan": "products.exercise.Bermudan",
    "products.vanillas.Digital": "products.european.Digital",
    "products.vanillas.European": "products.european.European",
    "stochvol.leverage.Leverage": "stochastic.diffusion.leverage.Leverage",
}
"""Classes and functions that have moved, by their paths below ``mmotvol``.

Two more are found because their old modules still import them: ``market.prepare.Market`` and
``transport.lattice.Lattice``.
"""

_HOMES = {old.rpartition(".")[0] for old in MOVED}
OLD_MODULES = {f"mmotvol.{home}" for home in (_HOMES | {"model.stochastic", "stochvol"}) - {"estimator"}}
"""Those that are gone, with the packages that held them. ``estimator`` remains, and serves its own."""

RENAMED_FIELDS = {
    "Chain": {"noise_variance": "smoothing_variance"},
    "Fit": {"scales": "tolerances"},
    "Model": {"anchors": "constraints"},
    "PriceConstraints": {"force": "multiplier_scale"},
    "Step": {"spread": "kernel_std", "lean": "reference_hedge"},
    "Surface": {"slabs": "slices"},
    "Tolerances": {
        "spread": "has_spread",
        "banded": "has_tolerance",
        "resolution": "tolerance",
        "aim": "target_price",
        "pull": "weight",
        "force": "multiplier_scale",
    },
}
"""For each class by its present name: the fields as first released, which model files still use, and now."""


def moved_out_of(module: str) -> Callable[[str], Any]:
    """A module's ``__getattr__``, which finds what ``MOVED`` says that it held."""

    def find(name: str) -> Any:
        path = MOVED.get(f"{module}.{name}".removeprefix("mmotvol."))
        if path is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = f"mmotvol.{path}".rpartition(".")
        return getattr(importlib.import_module(home), new_name)

    return find


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes the ``OLD_MODULES`` importable, since ``pickle.load`` offers no other hook."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if name not in OLD_MODULES:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_out_of(module.__name__)


def serve_old_names() -> None:
    """Let released pickles open. ``import mmotvol`` calls this, so this module must stay quick to import."""
    pickling.renamed_fields.update(RENAMED_FIELDS)
    # First among the finders, or a leftover ``__pycache__`` folder would pass for an old package.
    sys.meta_path.insert(0, _OldModules())
