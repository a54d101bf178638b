"""What the calibrators share that first fit a local vol."""

import copy
import math
from typing import Any, Self

from sklearn.base import clone

from mmotvol._base import checks
from mmotvol.estimator.base import BaseCalibrator, Result
from mmotvol.estimator.local_vol import MartingaleSinkhornCalibrator
from mmotvol.storage import model_file


class OnLocalVol(BaseCalibrator[Result]):
    """Its chain is an exact martingale, and a model file holds it as its ``_section``."""

    _section: model_file.Section
    calibrator: MartingaleSinkhornCalibrator | None
    max_iter: int | None

    def _check(self) -> None:
        if self.max_iter is not None:
            checks.check_count("max_iter", self.max_iter)
        if not isinstance(self._local, MartingaleSinkhornCalibrator):
            raise TypeError(
                f"calibrator must be None or a MartingaleSinkhornCalibrator, not {self.calibrator!r}."
            )
        if self._local._settings().martingale_penalty != math.inf:
            raise ValueError(
                "This chain is an exact martingale, so the calibrator's martingale_penalty must be inf."
            )

    @property
    def _local(self) -> MartingaleSinkhornCalibrator:
        return MartingaleSinkhornCalibrator() if self.calibrator is None else self.calibrator

    def _own_local(self) -> MartingaleSinkhornCalibrator:
        """A copy of that one to fit, which leaves the user's as it is."""
        template = self._local
        return copy.copy(template) if template.warm_start else clone(template)

    def _hold(self, local: MartingaleSinkhornCalibrator, result: Any) -> Self:
        """Become the estimator of this fit, which began as that of ``local``."""
        self._fitted_local = local
        self._result = result
        return self

    @property
    def _own_parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._section.parameters}

    @property
    def _saved(self) -> model_file.SavedModel:
        own = model_file.SavedSection(
            self._section, self._own_parameters, self.calibrator is not None, self._fit
        )
        return self.calibrator_._saved._replace(on_top=own)

    @property
    def _recipe(self) -> dict[str, Any]:
        own = self._section.encode_parameters(self._own_parameters | {"verbose": None})
        return self._local._recipe | {self._section.key: own}

    @property
    def calibrator_(self) -> MartingaleSinkhornCalibrator:
        """The local-vol model of the same quotes: a fitted copy of ``calibrator``."""
        _ = self._fit  # Raises if there is none.
        return self._fitted_local
