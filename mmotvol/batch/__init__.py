"""Fits to many option chains at once, on joblib or Dask."""

from mmotvol.batch.run import Outcome, calibrate_many

__all__ = ["Outcome", "calibrate_many"]
