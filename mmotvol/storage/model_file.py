"""Write and read a fit and its parameters, without pickle."""

import os
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple, NoReturn

import pandas as pd

from mmotvol._base.files import expanded, replacing
from mmotvol._base.version import __version__
from mmotvol.calibration.result import Fit, FitResult
from mmotvol.storage import archive, pandas_codec, records

FORMAT = "mmotvol model"
VERSION = 5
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


class Section:
    """How a kind of model that builds on a local vol is stored beside it, under its own ``key``.

    A subclass names the estimator's own ``parameters``, and gives the ``schema`` of its fit.
    """

    key: str
    parameters: tuple[str, ...]
    schema: records.Schema

    def encode_parameter(self, name: str, value: Any) -> Any:
        return pandas_codec.encode_value(value)

    def decode_parameter(self, name: str, stored: Any) -> Any:
        return pandas_codec.decode_value(stored)

    def upgrade(self, stored: dict[str, Any], version: int) -> None:
        """Change in place whatever this kind alone stored otherwise in that format version."""

    def encode_parameters(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.encode_parameter(name, values[name]) for name in self.parameters}


class SavedSection(NamedTuple):
    """Such a model's own parameters and fit, and whether it was given its local vol's calibrator."""

    section: Section
    parameters: dict[str, Any]
    has_calibrator: bool
    fit: FitResult


class SavedJoint(NamedTuple):
    """A model of several underlyings: its own ``terms``, and the local vols of all but the first."""

    terms: dict[str, Any]
    others: list["SavedModel"]


class SavedModel(NamedTuple):
    """What a file holds: a local vol's parameters and fit, any model ``on_top``, and a batch's JSON.

    Or else that local vol is the first of a ``joint`` model's.
    """

    parameters: dict[str, Any]
    fit: Fit
    on_top: SavedSection | None = None
    batch: Any = None
    joint: SavedJoint | None = None


class Heading(NamedTuple):
    """What tells one saved model from another."""

    underlying: str | None
    valuation_date: pd.Timestamp | None
    is_joint: bool


def save(path: str | os.PathLike[str], saved: SavedModel) -> None:
    """Write a model file. After an error, a file that was at ``path`` is still there, unchanged."""
    with replacing(path) as file:
        write(file, saved)


def write(file: BinaryIO, saved: SavedModel) -> None:
    writer = archive.Writer()
    others = [] if saved.joint is None else saved.joint.others
    document = {"format": FORMAT, "version": VERSION, "written_by": __version__, "batch": saved.batch}
    document["parameters"] = encode_parameters(saved.parameters)
    members = [{"parameters": encode_parameters(other.parameters)} for other in others]
    if saved.joint is not None:
        document["joint"] = {"terms": pandas_codec.encode_value(saved.joint.terms), "others": members}
    try:
        document |= records.LOCAL_VOL.encode_fit(saved.fit, writer)
        for number, (member, other) in enumerate(zip(members, others, strict=True), start=1):
            member |= records.LOCAL_VOL.encode_fit(other.fit, writer, folder=f"joint/{number}/")
        if saved.on_top is not None:
            section, own_parameters, has_calibrator, fit = saved.on_top
            document[section.key] = {
                "parameters": section.encode_parameters(own_parameters),
                "has_calibrator": has_calibrator,
                **section.schema.encode_fit(fit, writer, folder=f"{section.key}/"),
            }
        writer.write(file, document)
    except TypeError as error:
        raise TypeError(
            f"The quotes' index cannot be saved: {error}. Use numbers, text, dates or tuples of them."
        ) from error
    except archive.TooLargeError as error:
        raise ValueError(f"The model is too large to save. {error}") from None
    if any(callable(each.parameters["reference_vol"]) for each in [saved, *others]):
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


def read(path: str | os.PathLike[str], sections: Iterable[Section]) -> SavedModel:
    """Read a model file of this release or an earlier one, which may hold one of these ``sections``."""
    with _opened(path) as (document, reader):
        section = _section_of(document, sections, os.fspath(path))
        with reading(os.fspath(path)):
            return _decode(document, section, reader)


def heading(path: str | os.PathLike[str]) -> Heading:
    """No array is read."""
    with _opened(path) as (document, _), reading(os.fspath(path)):
        is_joint = "joint" in document
        underlying = None if is_joint else document.get("underlying")
        date = pandas_codec.decode_value(document["fit"]["model"]["valuation_date"])
        return Heading(underlying and str(underlying), date and pd.Timestamp(date), is_joint)


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], archive.Reader]]:
    name = os.fspath(path)
    with open(expanded(path), "rb") as file:
        if (size := os.fstat(file.fileno()).st_size) > archive.MAX_BYTES:
            raise ValueError(f"{name} is too large to be a model file: {size:,} bytes.")
        foreign = ValueError(f"{name} is not a model file. Make one with model.save or `mmotvol fit -o`.")
        if size == 0:
            raise ValueError(f"{name} is empty, so it is not a model file.")
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        with reading(name):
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
        yield document, reader


def _decode(document: dict[str, Any], section: Section | None, reader: archive.Reader) -> SavedModel:
    _upgrade(document, section)
    parameters = _decode_parameters(document["parameters"])
    fit = records.LOCAL_VOL.decode_fit(document, reader)
    on_top = None if section is None else _decode_section(section, document[section.key], reader)
    joint = document.get("joint")
    if joint is not None:
        others = [
            _decode(other | {"version": document["version"]}, None, reader) for other in joint["others"]
        ]
        joint = SavedJoint(pandas_codec.decode_value(joint["terms"]), others)
    return SavedModel(parameters, fit, on_top, document.get("batch"), joint)


def _section_of(document: dict[str, Any], sections: Iterable[Section], name: str) -> Section | None:
    """A kind from a later release is refused, or the file would pass for that of its local vol."""
    known = {section.key: section for section in sections}
    for key, stored in document.items():
        if key in known:
            return known[key]
        if isinstance(stored, dict) and "fit" in stored:
            raise ValueError(f"{name} holds a {key!r} model, which mmotvol {__version__} lacks: upgrade it.")
    return None


def _decode_section(section: Section, stored: dict[str, Any], reader: archive.Reader) -> SavedSection:
    encoded = stored["parameters"]
    parameters = {name: section.decode_parameter(name, encoded[name]) for name in section.parameters}
    fit = section.schema.decode_fit(stored, reader)
    return SavedSection(section, parameters, bool(stored["has_calibrator"]), fit)


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except archive.TooLargeError as error:
        raise ValueError(f"{name} is too large to be a model file. {error}") from None
    except _DAMAGE as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} is damaged or cut short ({cause}). Restore it, or fit again.") from error


def _upgrade(document: dict[str, Any], section: Section | None) -> None:
    """Bring the document into the form of the current version."""
    version = document["version"]
    if version not in range(1, VERSION + 1):
        raise ValueError(f"there is no format version {version!r}")
    _upgrade_fit(document["fit"], version)
    if version < 2:  # It had no clock, and drew paths on its chain's times from that chain.
        document["parameters"]["clock"] = "calendar"
        document["fit"]["model"]["has_fine_paths"] = False
    if section is not None:
        _upgrade_fit(document[section.key]["fit"], version)
        section.upgrade(document[section.key], version)


def _upgrade_fit(fit: dict[str, Any], version: int) -> None:
    """Add what the fits of every kind have gained since that version."""
    for holder in fit["market"], fit["model"]:
        if version < 2:  # No clock is calendar time.
            holder["clock"] = None
        if version < 4:  # Dividends had no part in cash, and there were no futures.
            holder["curves"] |= {"dividend_cash": None, "is_future": False}
        if version < 5 and holder["clock"] is not None:  # No event was a gap.
            holder["clock"]["gap_edges"] = None
    if version < 5:  # The last quoted slice held for ever.
        fit["model"]["surface"]["later"] = []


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
