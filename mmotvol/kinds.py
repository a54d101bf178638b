"""From a model file to the estimator that wrote it."""

import os
from typing import Any

from mmotvol.estimator.local_vol import MartingaleSinkhornCalibrator
from mmotvol.stochastic.estimator import StochasticLocalVolCalibrator
from mmotvol.storage import model_file

AnyCalibrator = MartingaleSinkhornCalibrator | StochasticLocalVolCalibrator


def load(path: str | os.PathLike[str]) -> Any:
    """Read an estimator that ``save`` wrote, in this release or an earlier one. No code in it is run.

    Parameters
    ----------
    path : str or path-like
        The model file.

    Returns
    -------
    MartingaleSinkhornCalibrator or StochasticLocalVolCalibrator
        Fitted, with the parameters and findings that were saved.

    Raises
    ------
    ValueError
        If the file is damaged, is no model file, or needs a newer release.
    """
    return restore(model_file.read(path))


def restore(saved: model_file.SavedModel) -> AnyCalibrator:
    """The fitted estimator of a file that has been read."""
    local = MartingaleSinkhornCalibrator(**saved.parameters)
    local._result = saved.fit
    if saved.stochastic is None:
        return local
    calibrator = MartingaleSinkhornCalibrator(**saved.parameters) if saved.stochastic.has_calibrator else None
    estimator = StochasticLocalVolCalibrator(calibrator=calibrator, **saved.stochastic.parameters)
    estimator._fitted_local = local
    estimator._result = saved.stochastic.fit
    return estimator
