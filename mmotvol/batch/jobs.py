"""One chain's calibration as a parcel, for a worker that may share no disk with the caller."""

import hashlib
import io
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.capture import collected_warnings, describe
from mmotvol._base.files import expanded
from mmotvol._base.version import __version__
from mmotvol.estimator import MartingaleSinkhornCalibrator
from mmotvol.kinds import AnyCalibrator
from mmotvol.market.limits import MAX_FILE_BYTES
from mmotvol.market.quotes.tables import as_frame
from mmotvol.readers import read_quotes
from mmotvol.readers.times.names import as_of_name
from mmotvol.storage import model_file, pandas_codec

Source = Any
"""A ``Path``, or any table that ``fit`` takes."""


class JobResult(NamedTuple):
    """What a worker sends back: one of the fitted ``model``, the ``file_bytes`` that save it, or an error."""

    model: AnyCalibrator | None = None
    file_bytes: bytes | None = None
    error: str | None = None
    warnings: tuple[str, ...] = ()
    fingerprint: str | None = None
    valuation_date: pd.Timestamp | None = None


class Job:
    """Reads its file when it is made, so that the fingerprint is that of the bytes that get fitted.

    With ``as_file`` it returns the bytes of a model file, in place of the estimator.
    """

    def __init__(
        self,
        source: Source,
        estimator: AnyCalibrator,
        read_options: dict[str, Any],
        *,
        as_file: bool,
    ) -> None:
        self.source = source
        self.estimator = estimator
        self.read_options = read_options
        self.as_file = as_file
        self.data = b""
        self.error = None
        self.fingerprint = None
        try:
            if isinstance(source, Path):
                self.data = _read_bytes(source)
            else:
                self.source = as_frame(source)
            # Nothing tells whether a function changed.
            if as_file and not callable(estimator._local.reference_vol):
                self.fingerprint = self._fingerprint()
        except Exception as error:
            self.data = b""
            self.error = describe(error)

    def _fingerprint(self) -> str:
        """A digest of everything that decides the model."""
        if isinstance(self.source, Path):
            layout = pandas_codec.encode_value(sorted(self.read_options.items()))
            data = self.data
        else:
            frame = self.source
            column_types = [repr(name_and_type) for name_and_type in frame.dtypes.items()]
            layout = [repr(frame.index.dtype), repr(frame.index.names), column_types]
            data = frame.to_csv().encode(errors="backslashreplace")
        recipe = json.dumps(
            [__version__, self.estimator._recipe, layout, _start(self.estimator._local)], sort_keys=True
        )
        return hashlib.sha256(recipe.encode() + data).hexdigest()

    def __call__(self) -> JobResult:
        if self.error is not None:
            return JobResult(error=self.error)
        with collected_warnings() as warnings:
            try:
                model = self.estimator.fit(self._quotes())
                if not self.as_file:
                    return JobResult(model=model, warnings=tuple(warnings))
                file_bytes = self._file_bytes(model, warnings)
                return JobResult(
                    file_bytes=file_bytes,
                    warnings=tuple(warnings),
                    fingerprint=self.fingerprint,
                    valuation_date=model._fit.model.valuation_date,
                )
            except Exception as error:
                return JobResult(error=describe(error), warnings=tuple(warnings))

    def _file_bytes(self, model: AnyCalibrator, warnings: list[str]) -> bytes:
        """The model's file, with the notes that let a later run resume from it."""
        notes = {"fingerprint": self.fingerprint, "warnings": list(warnings)}
        file = io.BytesIO()
        model_file.write(file, model._saved._replace(batch=notes))
        return file.getvalue()

    def _quotes(self) -> pd.DataFrame:
        if not isinstance(self.source, Path):
            return self.source
        with tempfile.TemporaryDirectory(prefix="mmotvol-") as folder:
            copy = Path(folder, self.source.name)
            copy.write_bytes(self.data)
            try:
                quotes = read_quotes(copy, **self.read_options)
            except ValueError as error:  # Name the caller's file, not the copy.
                error.args = (str(error).replace(str(copy), str(self.source)),)
                raise
        given = self.read_options.get("valuation_date") or self.estimator._local.valuation_date
        return as_of_name(quotes, self.source.name, given)


def _start(estimator: MartingaleSinkhornCalibrator) -> list[Any] | None:
    """The local vol that a warm start begins from, as numbers that saving and loading do not change."""
    if not (estimator.warm_start and estimator.__sklearn_is_fitted__()):
        return None
    surface = estimator._fit.model.surface
    parts = [np.r_[surface.exponent, surface.expiries]]
    parts += [np.r_[each.scale, each.first, each.spacing, each.coefficients] for each in surface.slices]
    return [part.tolist() for part in parts]


def _read_bytes(path: Path) -> bytes:
    with expanded(path).open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
    return data
