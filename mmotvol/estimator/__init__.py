"""The scikit-learn fronts: ``local_vol`` and ``stochastic``, on one ``base``."""

from mmotvol.calibration.shortfalls import MissedQuotesWarning
from mmotvol.estimator.files import AnyCalibrator, load, restore
from mmotvol.estimator.local_vol import MartingaleSinkhornCalibrator
from mmotvol.estimator.stochastic import StochasticLocalVolCalibrator

# Released pickles look for the warning, the first estimator and ``load`` here.
__all__ = [
    "AnyCalibrator",
    "MartingaleSinkhornCalibrator",
    "MissedQuotesWarning",
    "StochasticLocalVolCalibrator",
    "load",
    "restore",
]
