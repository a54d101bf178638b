"""The scikit-learn fronts: the ``base`` of every kind of model, and that of a ``local_vol``."""

from mmotvol.estimator.local_vol import MartingaleSinkhornCalibrator
from mmotvol.storage.old_names import moved_out_of

__all__ = ["MartingaleSinkhornCalibrator"]
__getattr__ = moved_out_of(__name__)
