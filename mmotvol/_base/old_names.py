"""The names that released pickles and model files hold, and what each is called now.

Entries are never removed. No other module may import by an old name: it is served for ``pickle`` alone.
"""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "calibration.batch.Outcome": "batch.run.Outcome",
    "calibration.batch.calibrate_many": "batch.run.calibrate_many",
    "calibration.estimator.MartingaleSinkhornCalibrator": "estimator.MartingaleSinkhornCalibrator",
    "calibration.estimator.MissedQuotesWarning": "calibration.shortfalls.MissedQuotesWarning",
    "calibration.model_selection.StrikeKFold": "model_selection.StrikeKFold",
    "calibration.scales.Scales": "calibration.tolerances.Tolerances",
    "calibration.storage.UnsavedFunction": "storage.model_file.UnsavedFunction",
    "calibration.storage.load": "estimator.load",
    "market.readers.read_quotes": "readers.read.read_quotes",
    "market.readers.read.read_quotes": "readers.read.read_quotes",
    "market.targets.Targets": "market.quotes.targets.Targets",
    "model.discretise.Anchors": "model.constraints.PriceConstraints",
    "model.surface.LocalVol": "localvol.surface.LocalVol",
    "model.surface.Slab": "localvol.spline.Slice",
    "model.surface.Surface": "localvol.surface.Surface",
}
"""Classes and functions whose module is gone, by their paths below ``mmotvol``.

Three more are found because their old modules still import them: ``market.prepare.Market``,
``transport.lattice.Lattice`` and ``estimator.MissedQuotesWarning``.
"""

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


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes the modules in ``MOVED`` importable, since ``pickle.load`` offers no other hook."""

    names = frozenset(f"mmotvol.{path.rpartition('.')[0]}" for path in MOVED)

    def find_spec(self, name: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if name not in self.names:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        for old, new in MOVED.items():
            old_home, _, old_name = f"mmotvol.{old}".rpartition(".")
            new_home, _, new_name = f"mmotvol.{new}".rpartition(".")
            if old_home == module.__name__:
                setattr(module, old_name, getattr(importlib.import_module(new_home), new_name))


def serve_old_modules() -> None:
    """Go first among the finders, or a leftover ``__pycache__`` folder would pass for an old package."""
    sys.meta_path.insert(0, _OldModules())
