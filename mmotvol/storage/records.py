"""Which fields of a fit are stored, and how. Nothing outside these lists is ever written or built.

Another kind of model adds lists of its own.
A released file must stay readable: CONTRIBUTING.md says what a change to a list takes.
"""

import dataclasses
from types import UnionType
from typing import Any, get_args

import numpy as np
import pandas as pd

from mmotvol._base.arrays import split_by_shapes
from mmotvol.calibration.result import Fit, FitResult
from mmotvol.calibration.tolerances import Tolerances
from mmotvol.localvol.spline import Slice
from mmotvol.localvol.surface import LocalVol, Surface
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.market import Market
from mmotvol.market.quotes.targets import Targets
from mmotvol.model.chain import Chain
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.model import Model
from mmotvol.storage import pandas_codec
from mmotvol.storage.archive import Reader, Writer
from mmotvol.storage.consistency import CHECKS, Checks, check_fit, require
from mmotvol.storage.old_names import RENAMED_FIELDS

# A kind is a key of the tables of arrays and scalars below, "index", "table", a class that is listed here,
# such a class | None, or [kind] for a tuple.
RESULT_FIELDS = {
    "history": "matrix",
    "converged": "bool",
    "diffusion_prices": "floats",
    "tolerances": Tolerances,
}
FIELDS: dict[type, dict[str, Any]] = {
    Fit: {"market": Market, "model": Model, **RESULT_FIELDS},
    Market: {
        "curves": Curves,
        "valuation_date": "date",
        "index": "index",
        "targets": Targets,
        "clock": Clock,
        "status": "texts",
        "is_call": "bools",
        "target": "ints",
        **dict.fromkeys(["maturity", "strike", "bid", "ask", "price", "exercise_premium"], "floats"),
    },
    Targets: dict.fromkeys(
        ["maturity", "log_moneyness", "price", "lower", "upper", "std", "weight"], "floats"
    ),
    Curves: {
        "spot": "float",
        **dict.fromkeys(["times", "forwards", "discounts", "dividend_times", "dividend_amounts"], "floats"),
        "dividend_cash": "optional_floats",
        "is_future": "bool",
    },
    Model: {
        "curves": Curves,
        "valuation_date": "date",
        "chain": Chain,
        "surface": Surface,
        "constraints": PriceConstraints,
        "martingale_penalty": "float",
        "smoothing": "float",
        "clock": Clock,
        "has_fine_paths": "bool",
    },
    Clock: {
        "exchange": "text",
        "valuation_date": "date",
        **dict.fromkeys(["night_weight", "weekend_weight"], "float"),
        **dict.fromkeys(["times", "variance_times", "event_edges"], "floats"),
        "gap_edges": "optional_floats",
    },
    Chain: {
        "nodes": ["floats"],
        "marginals": ["floats"],
        "starts": ["ints"],
        "bands": ["matrix"],
        "times": "floats",
        "smoothing_variance": "floats",
    },
    Surface: {"slices": [Slice], "exponent": "float", "later": [Slice]},
    Slice: {"coefficients": "floats", **dict.fromkeys(["expiry", "scale", "first", "spacing"], "float")},
    PriceConstraints: dict.fromkeys(
        ["maturity", "log_moneyness", "price", "tolerance", "multiplier_scale", "precision"], "floats"
    ),
    Tolerances: {
        **dict.fromkeys(["has_spread", "has_tolerance"], "bools"),
        **dict.fromkeys(["vega", "tolerance", "target_price", "weight", "multiplier_scale"], "floats"),
    },
}

# Cached properties that rest on heuristics. They are stored, so that no later release rewrites them.
FINDINGS: dict[str, Any] = {"report": "table", "arbitrage": "table"}
LOCAL_VOL_FIELDS = dict.fromkeys(["mean_error", "max_error", "inside_spread"], "float")

# Keys of the document itself, which some files lack. The fields are then None.
OPTIONAL_FIT_FIELDS = {"local_vol_converged": "bool"}
OPTIONAL_MARKET_FIELDS = {"expiries": "table", "events": "table", "underlying": "text", "symbols": "index"}

_ARRAYS: dict[str, tuple[Any, int]] = {
    "floats": (np.float64, 1),
    "optional_floats": (np.float64, 1),
    "matrix": (np.float64, 2),
    "ints": (np.int64, 1),
    "int_matrix": (np.int64, 2),
    "bools": (np.bool_, 1),
    "texts": (np.str_, 1),
}
_SCALARS: dict[str, Any] = {"float": float, "int": int, "bool": bool}
_OPTIONAL_SCALARS: dict[str, Any] = {"date": pd.Timestamp | None, "text": str | None}


@dataclasses.dataclass(frozen=True)
class Schema:
    """How a ``fit`` of one class is stored: the ``fields`` and the ``checks`` of each class that it holds."""

    fit: type[FitResult]
    fields: dict[type, dict[str, Any]]
    checks: Checks

    def encode_fit(self, fit: FitResult, writer: Writer, folder: str = "") -> dict[str, Any]:
        """The document's "fit", "findings", "local_vol" and optional keys. Arrays go in ``folder``."""
        document = {
            "fit": self._encode(fit, self.fit, f"{folder}fit", writer),
            "findings": self._encode_fields(fit, FINDINGS, f"{folder}findings", writer),
            "local_vol": self._encode_fields(fit.local_vol, LOCAL_VOL_FIELDS, f"{folder}local_vol", writer),
        }
        for record, fields in (fit, OPTIONAL_FIT_FIELDS), (fit.market, OPTIONAL_MARKET_FIELDS):
            for name, kind in fields.items():
                if (value := getattr(record, name)) is not None:
                    document[name] = self._encode(value, kind, folder + name, writer)
        return document

    def decode_fit(self, document: dict[str, Any], reader: Reader) -> Any:
        """The inverse of ``encode_fit``."""

        def optional(fields: dict[str, Any]) -> dict[str, Any]:
            present = [name for name in fields if name in document]
            return {name: self._decode(document[name], fields[name], reader) for name in present}

        fit = self._decode(document["fit"], self.fit, reader)
        market = dataclasses.replace(fit.market, **optional(OPTIONAL_MARKET_FIELDS))
        fit = dataclasses.replace(fit, market=market, **optional(OPTIONAL_FIT_FIELDS))
        findings = self._decode_fields(document["findings"], FINDINGS, self.fit, reader)
        errors = self._decode_fields(document["local_vol"], LOCAL_VOL_FIELDS, LocalVol, reader)
        findings["report"].index = fit.market.index
        vars(fit).update(findings)
        check_fit(fit)
        vars(fit).update(local_vol=fit.local_vol_with(**errors))
        return fit

    def _encode_fields(
        self, record: Any, fields: dict[str, Any], name: str, writer: Writer
    ) -> dict[str, Any]:
        return {
            key: self._encode(getattr(record, field), fields[field], f"{name}/{key}", writer)
            for field, key in _keys(fields, type(record)).items()
        }

    def _decode_fields(
        self, stored: Any, fields: dict[str, Any], kind: type, reader: Reader
    ) -> dict[str, Any]:
        keys = _keys(fields, kind)
        if odd := stored.keys() ^ keys.values():
            raise ValueError(f"the fields {sorted(odd)} are missing or unknown")
        return {field: self._decode(stored[key], fields[field], reader) for field, key in keys.items()}

    def _encode(self, value: Any, kind: Any, name: str, writer: Writer) -> Any:
        if isinstance(kind, UnionType):
            return None if value is None else self._encode(value, get_args(kind)[0], name, writer)
        if isinstance(kind, list) and kind[0] in _ARRAYS:
            flat = np.concatenate([array.ravel() for array in value], dtype=_ARRAYS[kind[0]][0])
            return {"values": writer.add(name, flat), "shapes": [array.shape for array in value]}
        if isinstance(kind, list):
            return [self._encode(item, kind[0], f"{name}/{i}", writer) for i, item in enumerate(value)]
        if kind in self.fields:
            return self._encode_fields(value, self.fields[kind], name, writer)
        if kind in _ARRAYS:
            return writer.add(name, np.asarray(value, _ARRAYS[kind][0]))
        if kind in _SCALARS:
            return pandas_codec.encode_value(_SCALARS[kind](value))
        if kind in _OPTIONAL_SCALARS:
            return pandas_codec.encode_value(value)
        if kind == "index":
            return pandas_codec.encode_index(value, name, writer)
        return pandas_codec.encode_table(value, name, writer)

    def _decode(self, stored: Any, kind: Any, reader: Reader) -> Any:
        if isinstance(kind, UnionType):
            return None if stored is None else self._decode(stored, get_args(kind)[0], reader)
        if kind is Clock and stored is None:
            return Clock()
        if kind == "optional_floats" and stored is None:
            return np.empty(0)
        if isinstance(kind, list) and kind[0] in _ARRAYS:
            arrays = split_by_shapes(reader.array(stored["values"]), stored["shapes"])
            return tuple(_typed(array.copy(), kind[0], stored["values"]) for array in arrays)
        if isinstance(kind, list):
            return tuple(self._decode(item, kind[0], reader) for item in stored)
        if kind in self.fields:
            record = kind(**self._decode_fields(stored, self.fields[kind], kind, reader))
            if kind in self.checks:
                part, is_sound = self.checks[kind]
                require(part, is_sound(record))
            return record
        if kind in _ARRAYS:
            return _typed(reader.array(stored), kind, stored)
        if kind in (scalars := _SCALARS | _OPTIONAL_SCALARS):
            if not isinstance(value := pandas_codec.decode_value(stored), scalars[kind]):
                raise ValueError(f"{value!r} stands where a {kind} should")
            return value
        if kind == "index":
            return pandas_codec.decode_index(stored, reader)
        return pandas_codec.decode_table(stored, reader)


LOCAL_VOL = Schema(Fit, FIELDS, CHECKS)


def _keys(fields: dict[str, Any], kind: type) -> dict[str, str]:
    """Each field's key in the document: the name that it was first released under."""
    first_names = {now: first for first, now in RENAMED_FIELDS.get(kind.__name__, {}).items()}
    return {field: first_names.get(field, field) for field in fields}


def _typed(array: np.ndarray, kind: str, name: str) -> np.ndarray:
    dtype, dimensions = _ARRAYS[kind]
    if not np.issubdtype(array.dtype, dtype) or array.ndim != dimensions:
        raise ValueError(f"{name} holds {array.ndim}-dimensional {array.dtype}, not {kind}")
    return array
