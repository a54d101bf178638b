"""One chain's calibration as a parcel, for a worker that may share no disk with the caller."""

import hashlib
import io
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from mmotvol._base.capture import collected_warnings
from mmotvol._base.files import expanded
from mmotvol._base.version import __version__
from mmotvol.estimator import MartingaleSinkhornCalibrator
from mmotvol.market.limits import MAX_FILE_BYTES
from mmotvol.readers import read_quotes
from mmotvol.storage import model_file, pandas_codec

Source = Path | pd.DataFrame


class Product(NamedTuple):
    """What a worker sends back: an error, or the estimator, or the bytes of its file."""

    model: MartingaleSinkhornCalibrator | bytes | None
    warnings: tuple[str, ...] = ()
    error: str | None = None
    fingerprint: str | None = None


def describe(error: BaseException) -> str:
    """An error as text, since not every exception survives the way back from a worker."""
    return f"{type(error).__name__}: {error}"


class Job:
    """Reads its file when it is made, so that the fingerprint is that of the bytes that get fitted."""

    def __init__(
        self, source: Source, estimator: MartingaleSinkhornCalibrator, options: dict[str, Any], packed: bool
    ) -> None:
        self.source = source
        self.estimator = estimator
        self.options = options
        self.packed = packed
        self.data = b""
        self.error = None
        self.fingerprint = None
        try:
            if isinstance(source, Path):
                with expanded(source).open("rb") as file:
                    self.data = file.read(MAX_FILE_BYTES + 1)
                if len(self.data) > MAX_FILE_BYTES:
                    raise ValueError(f"{source} is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
            if packed and not callable(estimator.reference_vol):  # Nothing tells whether a function changed.
                self.fingerprint = self._fingerprint()
        except Exception as error:
            self.data = b""
            self.error = describe(error)

    def _fingerprint(self) -> str:
        """A digest of everything that decides the model."""
        parameters = model_file.encode_parameters(self.estimator._parameters) | {"verbose": None}
        if isinstance(self.source, Path):
            layout = pandas_codec.encode_value(sorted(self.options.items()))
            data = self.data
        else:
            frame = self.source
            layout = [
                repr(frame.index.dtype),
                repr(frame.index.names),
                [repr(x) for x in frame.dtypes.items()],
            ]
            data = frame.to_csv().encode(errors="backslashreplace")
        recipe = json.dumps([__version__, parameters, layout], sort_keys=True)
        return hashlib.sha256(recipe.encode() + data).hexdigest()

    def __call__(self) -> Product:
        if self.error is not None:
            return Product(None, error=self.error)
        with collected_warnings() as warnings:
            try:
                model = self.estimator.fit(self._quotes())
                if not self.packed:
                    return Product(model, tuple(warnings))
                file = io.BytesIO()
                model_file.write(
                    file,
                    model._parameters,
                    model._fit,
                    {"fingerprint": self.fingerprint, "warnings": list(warnings)},
                )
                return Product(file.getvalue(), tuple(warnings), None, self.fingerprint)
            except Exception as error:
                return Product(None, tuple(warnings), describe(error))

    def _quotes(self) -> pd.DataFrame:
        if not isinstance(self.source, Path):
            return self.source
        with tempfile.TemporaryDirectory(prefix="mmotvol-") as folder:
            copy = Path(folder, self.source.name)
            copy.write_bytes(self.data)
            try:
                return read_quotes(copy, **self.options)
            except ValueError as error:
                error.args = (str(error).replace(str(copy), str(self.source)),)
                raise
