"""Pickle nested dataclasses as dictionaries with a version, so that a pickle names none of their classes."""

import dataclasses
import functools
import typing
from collections.abc import Mapping
from types import UnionType
from typing import Any

from mmotvol._base.version import __version__

STATE_VERSION = 4
"""Raise it when a field changes its meaning. A field that is renamed, or new with a default, needs no more.

The first release pickled the objects themselves, with no version. From version 2 a model's times may be
variance times, which an earlier release would misread. An earlier state has no clock, which is calendar time.
From version 3 a dividend may have a part in cash, of which an earlier state has none. From version 4 a
local vol has later slices, a clock has gaps, and a stochastic-local vol has a marginal model.
"""

renamed_fields: dict[str, dict[str, str]] = {}
"""For each class, its fields' present names by their old ones. ``mmotvol.storage.old_names`` fills it."""


def to_state(record: Any) -> dict[str, Any]:
    """A dataclass as plain containers. Arrays and pandas objects are shared, not copied."""
    return {"version": STATE_VERSION, **_flattened(record)}


def from_state(kind: type, state: Any) -> Any:
    """The dataclass of a state, or of an object whose pickled attributes may have old names."""
    if isinstance(state, Mapping) and state.get("version", 0) > STATE_VERSION:
        raise ValueError(
            f"This {kind.__name__} was pickled by a release after {__version__}: upgrade mmotvol."
        )
    return _rebuilt(kind, state)


class Versioned:
    """The base of a public dataclass that holds private ones."""

    def __getstate__(self) -> dict[str, Any]:
        return to_state(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(from_state(type(self), state)))


@functools.cache
def _attribute_types(kind: type) -> dict[str, Any]:
    """The fields, and the cached properties that the class lists as ``FINDINGS``."""
    hints = typing.get_type_hints(kind)
    types = {field.name: hints[field.name] for field in dataclasses.fields(kind)}
    for name in getattr(kind, "FINDINGS", ()):
        types[name] = typing.get_type_hints(getattr(kind, name).func)["return"]
    return types


def _flattened(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_flattened, value))
    if not dataclasses.is_dataclass(value):
        return value
    kept = _attribute_types(type(value))  # type: ignore[arg-type]
    return {name: _flattened(item) for name, item in vars(value).items() if name in kept}


def _rebuilt(kind: Any, value: Any) -> Any:
    if typing.get_origin(kind) is tuple:
        return tuple(_rebuilt(typing.get_args(kind)[0], item) for item in value)
    if isinstance(kind, UnionType) and value is not None:
        return _rebuilt(typing.get_args(kind)[0], value)
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        return value
    types = _attribute_types(kind)
    renamed = renamed_fields.get(kind.__name__, {})
    stored = value if isinstance(value, Mapping) else vars(value)
    current = {renamed.get(name, name): item for name, item in stored.items()}
    attributes = {name: _rebuilt(types[name], item) for name, item in current.items() if name in types}
    findings = {name: attributes.pop(name) for name in getattr(kind, "FINDINGS", ()) if name in attributes}
    record = kind(**attributes)
    vars(record).update(findings)
    return record
