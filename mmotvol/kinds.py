"""The kinds of fitted model, and the way from a model file to the estimator that wrote it."""

import os
from typing import Any

from mmotvol.estimator.base import AnyCalibrator
from mmotvol.estimator.local_vol import MartingaleSinkhornCalibrator
from mmotvol.multiasset.model import MultiAssetModel
from mmotvol.stochastic.estimator import StochasticLocalVolCalibrator
from mmotvol.storage import model_file
from mmotvol.vix.estimator import JointVixCalibrator

_ON_TOP: dict[model_file.Section, Any] = {
    kind._section: kind for kind in (StochasticLocalVolCalibrator, JointVixCalibrator)
}
"""The estimators that build on a local vol, by their sections of a model file. A new kind is entered here."""


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that ``save`` wrote, in this release or an earlier one. No code in it is run.

    Parameters
    ----------
    path : str or path-like
        The model file.

    Returns
    -------
    MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator, JointVixCalibrator or MultiAssetModel
        Fitted, with the parameters and findings that were saved.

    Raises
    ------
    ValueError
        If the file is damaged, is no model file, or needs a newer release.
    """
    saved = read(path)
    if saved.joint is None:
        return restore(saved)
    joint = MultiAssetModel.__new__(MultiAssetModel)
    with model_file.reading(os.fspath(path)):
        joint.__setstate__({**saved.joint.terms, "models": list(map(restore, [saved, *saved.joint.others]))})
    return joint


def read(path: str | os.PathLike[str]) -> model_file.SavedModel:
    return model_file.read(path, _ON_TOP)


def restore(saved: model_file.SavedModel) -> AnyCalibrator:
    """The fitted estimator of a file that has been read."""
    local = MartingaleSinkhornCalibrator(**saved.parameters)
    local._result = saved.fit
    if saved.on_top is None:
        return local
    section, parameters, has_calibrator, fit = saved.on_top
    calibrator = MartingaleSinkhornCalibrator(**saved.parameters) if has_calibrator else None
    return _ON_TOP[section](calibrator=calibrator, **parameters)._hold(local, fit)
