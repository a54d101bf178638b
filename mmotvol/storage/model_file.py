"""Write and read a fit and its parameters, without pickle."""

import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple, NoReturn

import pandas as pd

from mmotvol._base.files import expanded, replacing
from mmotvol._base.version import __version__
from mmotvol.calibration.result import Fit, StochasticFit
from mmotvol.stochastic.diffusion.leverage import KINDS, mixed_factor
from mmotvol.storage import archive, pandas_codec, records

FORMAT = "mmotvol model"
VERSION = 5
STOCHASTIC_PARAMETERS = ("factor", "mixing", "max_iter", "verbose")
PARAMETERS = (
    "spot", "rate", "dividend_yield", "dividends", "valuation_date", "price_penalty", "martingale_penalty",
    "reference_vol", "n_steps", "smoothing", "grid", "grid_width", "grid_density", "solver", "backend",
    "device", "tol", "max_iter", "warm_start", "verbose", "clock", "events",
)  # fmt: skip

# What zipfile, json, NumPy and pandas raise on bytes or values that they did not expect.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, TypeError, LookupError, AttributeError,
    ArithmeticError, RuntimeError, SyntaxError,
)  # fmt: skip


@dataclass(frozen=True)
class UnsavedFunction:
    """Stands in for a ``reference_vol`` that was a function, so that a refit cannot quietly do without it."""

    name: str

    def __call__(self, t: float, spot: Any) -> NoReturn:
        raise ValueError(
            f"reference_vol was the function {self.name}, which a model file cannot hold. Before fitting "
            "again, pass it, or None, to set_params(reference_vol=...)."
        )


class SavedStochastic(NamedTuple):
    """A stochastic-local vol's own parameters and fit, and whether it was given its calibrator."""

    parameters: dict[str, Any]
    has_calibrator: bool
    fit: StochasticFit


class SavedModel(NamedTuple):
    """What a file holds: a local vol's parameters and fit, any model on top, and a batch's JSON."""

    parameters: dict[str, Any]
    fit: Fit
    stochastic: SavedStochastic | None = None
    batch: Any = None


def save(path: str | os.PathLike[str], saved: SavedModel) -> None:
    """Write a model file. After an error, a file that was at ``path`` is still there, unchanged."""
    with replacing(path) as file:
        write(file, saved)


def write(file: BinaryIO, saved: SavedModel) -> None:
    writer = archive.Writer()
    parameters = saved.parameters
    document = {"format": FORMAT, "version": VERSION, "written_by": __version__, "batch": saved.batch}
    document["parameters"] = encode_parameters(parameters)
    try:
        document |= records.encode_fit(saved.fit, writer)
        if saved.stochastic is not None:
            document["stochastic"] = {
                "parameters": encode_stochastic_parameters(saved.stochastic.parameters),
                "has_calibrator": saved.stochastic.has_calibrator,
                **records.encode_fit(saved.stochastic.fit, writer, folder="stochastic/"),
            }
        writer.write(file, document)
    except TypeError as error:
        raise TypeError(
            f"The quotes' index cannot be saved: {error}. Use numbers, text, dates or tuples of them."
        ) from error
    except archive.TooLargeError as error:
        raise ValueError(f"The model is too large to save. {error}") from None
    if callable(parameters["reference_vol"]):
        warnings.warn(
            "reference_vol is a function, which a model file cannot hold. The loaded model gives the same "
            "prices and paths, but needs set_params(reference_vol=...) before it is fitted again.",
            stacklevel=4,
        )


def encode_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The constructor's arguments as JSON. Of a function, only the name is kept."""
    stored = {}
    for name in PARAMETERS:
        value = parameters[name]
        if isinstance(value, pd.Index):  # Such as the dates of events.
            value = list(value)
        if name == "reference_vol" and callable(value):
            known = value.name if isinstance(value, UnsavedFunction) else getattr(value, "__name__", None)
            stored[name] = {"function": known or type(value).__name__}
            continue
        try:
            stored[name] = pandas_codec.encode_value(value)
        except TypeError as error:
            raise TypeError(
                f"The parameter {name} cannot be saved: {error}. Use numbers, text, dates or lists of them."
            ) from None
    return stored


def encode_stochastic_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The same for a stochastic-local vol's own. A factor is its kind and its numbers."""
    stored = {
        name: pandas_codec.encode_value(value) for name, value in parameters.items() if name != "factor"
    }
    if parameters["factor"] is None:
        return stored | {"factor": None}
    factor = mixed_factor(parameters["factor"], mixing=1.0)
    return stored | {"factor": [factor.kind, *factor.parameters.tolist()]}


def read(path: str | os.PathLike[str]) -> SavedModel:
    """Read a model file of this release or an earlier one."""
    name = os.fspath(path)
    with open(expanded(path), "rb") as file:
        if (size := os.fstat(file.fileno()).st_size) > archive.MAX_BYTES:
            raise ValueError(f"{name} is too large to be a model file: {size:,} bytes.")
        foreign = ValueError(f"{name} is not a model file. Make one with model.save or `mmotvol fit -o`.")
        if size == 0:
            raise ValueError(f"{name} is empty, so it is not a model file.")
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        with _reading(name):
            container = zipfile.ZipFile(file)
            reader = archive.Reader(container) if archive.DOCUMENT in container.namelist() else None
            document = reader.document() if reader else None
        if reader is None or not isinstance(document, dict) or document.get("format") != FORMAT:
            raise foreign
        if isinstance(version := document.get("version"), int) and version > VERSION:
            raise ValueError(
                f"{name} has format version {version}, written by mmotvol {document.get('written_by')}. "
                f"mmotvol {__version__} reads up to version {VERSION}: upgrade it."
            )
        with _reading(name):
            document = _upgraded(document)
            parameters = _decode_parameters(document["parameters"])
            fit = records.decode_fit(document, reader, Fit)
            is_stochastic = "stochastic" in document
            stochastic = _decode_stochastic(document["stochastic"], reader) if is_stochastic else None
            return SavedModel(parameters, fit, stochastic, document.get("batch"))


def _decode_stochastic(stored: dict[str, Any], reader: archive.Reader) -> SavedStochastic:
    encoded = stored["parameters"]
    parameters = {
        name: pandas_codec.decode_value(encoded[name]) for name in STOCHASTIC_PARAMETERS if name != "factor"
    }
    parameters["factor"] = None
    if encoded["factor"] is not None:
        kind, *numbers = encoded["factor"]
        parameters["factor"] = KINDS[kind](*numbers)
    return SavedStochastic(
        parameters, bool(stored["has_calibrator"]), records.decode_fit(stored, reader, StochasticFit)
    )


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except archive.TooLargeError as error:
        raise ValueError(f"{name} is too large to be a model file. {error}") from None
    except _DAMAGE as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} is damaged or cut short ({cause}). Restore it, or fit again.") from error


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """The document in the form of the current version."""
    if document["version"] == 1:
        document = _from_version_1(document)
    if document["version"] in (2, 3):
        document = _from_versions_2_and_3(document)
    if document["version"] == 4:
        document = _from_version_4(document)
    if document["version"] != VERSION:
        raise ValueError(f"there is no format version {document['version']!r}")
    return document


def _from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """It had no clock, which is calendar time, and drew paths on its chain's times from that chain."""
    fit = document["fit"]
    market = fit["market"] | {"clock": None}
    model = fit["model"] | {"clock": None, "has_fine_paths": False}
    return document | {
        "version": 2,
        "parameters": document["parameters"] | {"clock": "calendar"},
        "fit": fit | {"market": market, "model": model},
    }


def _from_versions_2_and_3(document: dict[str, Any]) -> dict[str, Any]:
    """Their dividends had no part in cash, and they knew no futures. Version 3 has a stochastic-local vol."""
    parts = [document, document["stochastic"]] if document["version"] == 3 else [document]
    for part in parts:
        for holder in ("market", "model"):
            part["fit"][holder]["curves"] |= {"dividend_cash": None, "is_future": False}
    return document | {"version": 4}


def _from_version_4(document: dict[str, Any]) -> dict[str, Any]:
    """It had no later slices or gaps, and a stochastic-local vol had no marginal model."""
    fits = [document["fit"]]
    if "stochastic" in document:
        fits.append(document["stochastic"]["fit"])
        fits[-1]["model"]["marginal"] = None
    for fit in fits:
        fit["model"]["surface"]["later"] = []
        for clock in filter(None, (fit["market"]["clock"], fit["model"]["clock"])):
            clock["gap_edges"] = None
    return document | {"version": 5}


def _decode_parameters(stored: dict[str, Any]) -> dict[str, Any]:
    """A parameter that is newer than the file keeps its default."""
    if unknown := stored.keys() - set(PARAMETERS):
        raise ValueError(f"the parameters {sorted(unknown)} are unknown")
    parameters = {}
    for name, value in stored.items():
        is_function = name == "reference_vol" and isinstance(value, dict) and "function" in value
        parameters[name] = (
            UnsavedFunction(value["function"]) if is_function else pandas_codec.decode_value(value)
        )
    return parameters
