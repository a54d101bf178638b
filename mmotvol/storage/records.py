"""Which fields of a fit are stored, and how. Nothing outside these lists is ever written or built.

A released file must stay readable: to change a list, raise ``storage.VERSION`` and teach
``storage._upgraded`` to bring the earlier document up to date.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.old_names import RENAMED_FIELDS
from mmotvol.calibration.result import HISTORY_COLUMNS, Fit
from mmotvol.calibration.tolerances import Tolerances
from mmotvol.localvol.surface import LocalVol, Slice, Surface
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.market import Market
from mmotvol.market.quotes.targets import Targets
from mmotvol.model.chain import Chain
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.model import Model
from mmotvol.storage import pandas_codec
from mmotvol.storage.archive import Reader, Writer


def _all(kind: str, names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), kind)


# A kind is a key of _ARRAYS or _SCALARS, "index", "table", a class listed here, or [kind] for a tuple.
FIELDS: dict[type, dict[str, Any]] = {
    Fit: {"market": Market, "model": Model, "history": "matrix", "converged": "bool"}
    | {"diffusion_prices": "floats", "tolerances": Tolerances},
    Market: {"curves": Curves, "valuation_date": "date", "index": "index", "targets": Targets}
    | {"status": "texts", "is_call": "bools", "target": "ints"}
    | _all("floats", "maturity strike bid ask price exercise_premium"),
    Targets: _all("floats", "maturity log_moneyness price lower upper std weight"),
    Curves: {"spot": "float"} | _all("floats", "times forwards discounts dividend_times dividend_amounts"),
    Model: {
        "curves": Curves,
        "valuation_date": "date",
        "chain": Chain,
        "surface": Surface,
        "constraints": PriceConstraints,
    }
    | _all("float", "martingale_penalty smoothing"),
    Chain: {"nodes": ["floats"], "marginals": ["floats"], "starts": ["ints"], "bands": ["matrix"]}
    | _all("floats", "times smoothing_variance"),
    Surface: {"slices": [Slice], "exponent": "float"},
    Slice: {"coefficients": "floats"} | _all("float", "expiry scale first spacing"),
    PriceConstraints: _all("floats", "maturity log_moneyness price tolerance multiplier_scale precision"),
    Tolerances: _all("bools", "has_spread has_tolerance")
    | _all("floats", "vega tolerance target_price weight multiplier_scale"),
}

# Cached properties that rest on heuristics. They are stored, so that no later release rewrites them.
FINDINGS: dict[str, Any] = {"report": "table", "arbitrage": "table"}
LOCAL_VOL_FIELDS = _all("float", "mean_error max_error inside_spread")

# Optional keys of the document itself, which an earlier release passes over. They are None where absent.
OPTIONAL_FIT_FIELDS = {"local_vol_converged": "bool"}

_ARRAYS: dict[str, tuple[Any, int]] = {
    "floats": (np.float64, 1),
    "matrix": (np.float64, 2),
    "ints": (np.int64, 1),
    "bools": (np.bool_, 1),
    "texts": (np.str_, 1),
}
_SCALARS: dict[str, Any] = {"float": float, "int": int, "bool": bool, "date": pd.Timestamp | None}


def encode_fit(fit: Fit, writer: Writer) -> dict[str, Any]:
    """The document's "fit", "findings" and "local_vol", and its optional keys."""
    known = {name: kind for name, kind in OPTIONAL_FIT_FIELDS.items() if getattr(fit, name) is not None}
    return {
        "fit": _encode(fit, Fit, "fit", writer),
        "findings": _encode_fields(fit, FINDINGS, "findings", writer),
        "local_vol": _encode_fields(fit.local_vol, LOCAL_VOL_FIELDS, "local_vol", writer),
        **_encode_fields(fit, known, "", writer),
    }


def decode_fit(document: dict[str, Any], reader: Reader) -> Fit:
    """The inverse of ``encode_fit``."""
    optional = {
        name: _decode(document[name], kind, reader)
        for name, kind in OPTIONAL_FIT_FIELDS.items()
        if name in document
    }
    fit = dataclasses.replace(_decode(document["fit"], Fit, reader), **optional)
    findings = _decode_fields(document["findings"], FINDINGS, Fit, reader)
    errors = _decode_fields(document["local_vol"], LOCAL_VOL_FIELDS, LocalVol, reader)
    findings["report"].index = fit.market.index
    local_vol = LocalVol(fit.model.surface, fit.model.curves, **errors, converged=fit.local_vol_converged)
    vars(fit).update(findings, local_vol=local_vol)
    _check(fit)
    return fit


def _keys(fields: dict[str, Any], kind: type) -> dict[str, str]:
    """Each field's key in the document: the name that it was first released under."""
    first_names = {now: first for first, now in RENAMED_FIELDS.get(kind.__name__, {}).items()}
    return {field: first_names.get(field, field) for field in fields}


def _encode_fields(record: Any, fields: dict[str, Any], name: str, writer: Writer) -> dict[str, Any]:
    return {
        key: _encode(getattr(record, field), fields[field], f"{name}/{key}", writer)
        for field, key in _keys(fields, type(record)).items()
    }


def _decode_fields(
    stored: dict[str, Any], fields: dict[str, Any], kind: type, reader: Reader
) -> dict[str, Any]:
    keys = _keys(fields, kind)
    if odd := stored.keys() ^ keys.values():
        raise ValueError(f"the fields {sorted(odd)} are missing or unknown")
    return {field: _decode(stored[key], fields[field], reader) for field, key in keys.items()}


def _encode(value: Any, kind: Any, name: str, writer: Writer) -> Any:
    if isinstance(kind, list) and kind[0] in _ARRAYS:
        flat = np.concatenate([array.ravel() for array in value], dtype=_ARRAYS[kind[0]][0])
        return {"values": writer.add(name, flat), "shapes": [array.shape for array in value]}
    if isinstance(kind, list):
        return [_encode(item, kind[0], f"{name}/{i}", writer) for i, item in enumerate(value)]
    if kind in FIELDS:
        return _encode_fields(value, FIELDS[kind], name, writer)
    if kind in _ARRAYS:
        return writer.add(name, np.asarray(value, _ARRAYS[kind][0]))
    if kind in _SCALARS:
        return pandas_codec.encode_value(value if kind == "date" else _SCALARS[kind](value))
    return {"index": pandas_codec.encode_index, "table": pandas_codec.encode_table}[kind](value, name, writer)  # type: ignore


def _decode(stored: Any, kind: Any, reader: Reader) -> Any:
    if isinstance(kind, list) and kind[0] in _ARRAYS:
        flat = reader.array(stored["values"])
        shapes = stored["shapes"]
        parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        arrays = (part.reshape(shape).copy() for part, shape in zip(parts, shapes, strict=True))
        return tuple(_typed(array, kind[0], stored["values"]) for array in arrays)
    if isinstance(kind, list):
        return tuple(_decode(item, kind[0], reader) for item in stored)
    if kind in FIELDS:
        return kind(**_decode_fields(stored, FIELDS[kind], kind, reader))
    if kind in _ARRAYS:
        return _typed(reader.array(stored), kind, stored)
    if kind in _SCALARS:
        if not isinstance(value := pandas_codec.decode_value(stored), _SCALARS[kind]):
            raise ValueError(f"{value!r} stands where a {kind} should")
        return value
    return {"index": pandas_codec.decode_index, "table": pandas_codec.decode_table}[kind](stored, reader)


def _typed(array: np.ndarray, kind: str, name: str) -> np.ndarray:
    dtype, dimensions = _ARRAYS[kind]
    if not np.issubdtype(array.dtype, dtype) or array.ndim != dimensions:
        raise ValueError(f"{name} holds {array.ndim}-dimensional {array.dtype}, not {kind}")
    return array


def _check(fit: Fit) -> None:
    """The compiled loops check no bounds and assume finite numbers, so a file is not taken on trust."""
    market = fit.market
    model = fit.model
    chain = fit.model.chain
    steps = len(chain.bands)
    slices = model.surface.slices
    by_time = chain.times, chain.smoothing_variance, chain.nodes, chain.marginals
    _require(steps == len(chain.starts) > 0 and {len(part) for part in by_time} == {steps + 1}, "chain")
    _require(chain.times[0] == 0 and _rising(chain.times) and len(chain.nodes[0]) == 1, "chain")
    _require(_finite(chain.smoothing_variance, *chain.nodes, *chain.marginals, *chain.bands), "chain")
    for k, (start, band) in enumerate(zip(chain.starts, chain.bands, strict=True)):
        here = len(chain.nodes[k])
        there = len(chain.nodes[k + 1])
        _require(len(start) == len(band) == len(chain.marginals[k]) == here and band.size > 0, "chain")
        _require(start.min() >= 0 and start.max() <= there - band.shape[1], "chain")
    _require(len(chain.marginals[-1]) == len(chain.nodes[-1]), "chain")

    _require(len(slices) > 0 and _rising(np.r_[0, model.surface.expiries]), "local vol")
    for vol_slice in slices:
        numbers = np.array([vol_slice.scale, vol_slice.spacing, vol_slice.first, model.surface.exponent])
        _require(len(vol_slice.coefficients) > 0 and _finite(vol_slice.coefficients, numbers), "local vol")
        _require(vol_slice.scale > 0 and vol_slice.spacing > 0, "local vol")
    for curves in (market.curves, model.curves):
        levels = np.r_[curves.spot, curves.forwards, curves.discounts]
        _require(len(curves.times) == len(curves.forwards) == len(curves.discounts) > 0, "curves")
        _require(_rising(np.r_[0, curves.times]) and _finite(levels) and levels.min() > 0, "curves")
        _require(len(curves.dividend_times) == len(curves.dividend_amounts), "curves")

    count = len(market.targets)
    _require(_lengths(market.targets, model.constraints, fit.tolerances) == {count}, "quotes")
    _require(len(fit.diffusion_prices) == count and _lengths(market) == {len(market.index)}, "quotes")
    _require(np.array_equal(np.sort(market.target[market.target >= 0]), np.arange(count)), "quotes")
    _require(fit.history.shape[1] == len(HISTORY_COLUMNS), "history")


def _lengths(*records: Any) -> set[int]:
    return {len(getattr(r, key)) for r in records for key, kind in FIELDS[type(r)].items() if kind in _ARRAYS}


def _finite(*arrays: np.ndarray) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def _rising(values: np.ndarray) -> bool:
    return _finite(values) and bool((np.diff(values) > 0).all())


def _require(holds: Any, part: str) -> None:
    if not holds:
        raise ValueError(f"the arrays of its {part} are out of range or do not fit together")
