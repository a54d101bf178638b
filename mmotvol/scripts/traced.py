"""What a script computes with. It acts as an array over paths, and writes each operation on a tape."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin as Operators

from mmotvol._base.checks import is_number
from mmotvol.scripts.tape import Node, Operation, Tape, above, at_least

_SAME_PATH = "A script works on one path at a time, and on all of them alike."


class Tracer(Tape):
    """A tape that takes a script's own values. ``shape`` is that of a ladder's terms, or ()."""

    def __init__(self, shape: tuple[int, ...], date_in_words: Callable[[float], str]) -> None:
        super().__init__()
        self.shape = shape
        self.date_in_words = date_in_words

    def node(self, value: Any) -> Node:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, Traced) and value.tracer is self:
            return value.node
        if isinstance(value, bool | np.bool_):
            return self.constant(np.float64(value), is_condition=True)
        if isinstance(value, float) or is_number(value):
            return self.constant(np.float64(value))
        if isinstance(value, np.ndarray) and value.shape == self.shape:
            return self.constant(value)
        what = f"an array of shape {value.shape}" if isinstance(value, np.ndarray) else repr(value)
        raise ValueError(f"Expected a number or a value made from this trade's fixings, not {what}.")

    def condition(self, value: Any) -> Node:
        """A number holds where it is not 0."""
        node = self.node(value)
        return node if node.is_condition else self.negated(self._equal(node, self.node(0.0)))

    def function(self, operation: Operation, *inputs: Any) -> "Traced":
        """Any function of arrays over paths, which must treat each path alone."""
        return Traced(self, self.apply(operation, *map(self.node, inputs)))

    def ufunc(self, ufunc: np.ufunc, inputs: Sequence[Any]) -> Node:
        if ufunc in _LOGIC:
            return _LOGIC[ufunc](self, *map(self.condition, inputs))
        nodes = list(map(self.node, inputs))
        if ufunc in _ORDERS:
            comparison, order = _ORDERS[ufunc]
            return self.apply(comparison, *nodes[::order], is_condition=True)
        if ufunc is np.equal:
            return self._equal(*nodes)
        if ufunc is np.not_equal:
            return self.negated(self._equal(*nodes))
        if ufunc is np.multiply and (nodes[0].is_condition or nodes[1].is_condition):
            return self._masked(*sorted(nodes, key=lambda node: not node.is_condition))
        return self.apply(ufunc, *nodes, is_condition=ufunc in (np.isnan, np.isinf, np.isfinite))

    def _masked(self, condition: Node, other: Node) -> Node:
        if other.is_condition:
            return self.both(condition, other)
        return self.where(condition, other, self.node(0.0))

    def _equal(self, first: Node, second: Node) -> Node:
        is_at_least = self.apply(at_least, first, second, is_condition=True)
        return self.both(is_at_least, self.apply(at_least, second, first, is_condition=True))

    def _only_one(self, first: Node, second: Node) -> Node:
        return self.where(first, self.negated(second), second)


_ORDERS = {
    np.greater: (above, 1),
    np.greater_equal: (at_least, 1),
    np.less: (above, -1),
    np.less_equal: (at_least, -1),
}
"""Each is one of two comparisons, with its arguments in this order."""
_LOGIC: dict[Any, Callable[..., Node]] = {
    **dict.fromkeys([np.logical_and, np.bitwise_and], Tracer.both),
    **dict.fromkeys([np.logical_or, np.bitwise_or], Tracer.either),
    **dict.fromkeys([np.logical_xor, np.bitwise_xor], Tracer._only_one),
    **dict.fromkeys([np.logical_not, np.invert], Tracer.negated),
}


class Traced(Operators):
    """A number on each path. ``x += y`` makes a new one, and leaves any other name for ``x`` alone."""

    __slots__ = ("node", "tracer")

    def __init__(self, tracer: Tracer, node: Node) -> None:
        self.tracer = tracer
        self.node = node

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, Stack) for each in inputs):
            return NotImplemented
        if method != "__call__" or options or ufunc.nout > 1 or ufunc.signature:
            self._refuse(f"calls np.{ufunc.__name__}, across paths or with options, on", _SAME_PATH)
        return Traced(self.tracer, self.tracer.ufunc(ufunc, inputs))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if Stack in types:
            return NotImplemented
        if function not in _FUNCTIONS:
            remedy = f"{_SAME_PATH} It can use NumPy's ufuncs, and {', '.join(_FUNCTION_NAMES)}."
            self._refuse(f"calls np.{function.__name__} on", remedy)
        return _FUNCTIONS[function](self.tracer, *arguments, **options)

    def __bool__(self) -> NoReturn:
        self._refuse(
            "branches on",
            "That differs from path to path. For `if`, write np.where; for `and`, `or` and `not`, write &, | "
            "and ~; for max and min, np.maximum and np.minimum. NumPy can compare a list of values "
            "only once it is stacked, as in np.stack(values).max(axis=0).",
        )

    def __float__(self) -> NoReturn:
        self._refuse("makes a single number of", "That differs from path to path. Use np.log, not math.log.")

    def __len__(self) -> NoReturn:
        self._refuse("counts the paths of", f"{_SAME_PATH} A plain number serves for all of them.")

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        self._refuse("assigns to some paths of", "Write x = np.where(condition, value, x).")

    def __getattr__(self, name: str) -> Any:
        """Arrays of objects look for ``log`` and the like here."""
        if name in ("astype", "clip", "copy", "round"):
            return functools.partial(_FUNCTIONS[getattr(np, name)], self.tracer, self)
        if isinstance(getattr(np, name, None), np.ufunc):
            return functools.partial(getattr(np, name), self)
        if name in ("all", "any", "max", "mean", "min", "shape", "size", "std", "sum"):
            self._refuse(f"asks for .{name} of", _SAME_PATH)
        raise AttributeError(f"A value in a script has no {name!r}. {_SAME_PATH}")

    def __round__(self, decimals: int = 0) -> "Traced":
        return _round(self.tracer, self, decimals)

    def __repr__(self) -> str:
        return f"<a value known at {self.tracer.date_in_words(self.node.time)}>"

    def _refuse(self, deed: str, remedy: str) -> NoReturn:
        date = self.tracer.date_in_words(self.node.time)
        raise ValueError(f"The script {deed} a value from the fixing of {date}. {remedy}")


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Traced, f"__i{_name}__", getattr(Operators, f"__{_name}__"))


class Stack(np.ndarray):
    """Traced values side by side, as an array of objects. The paths' axis has the length 1."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        """NumPy's own loops over objects would branch in a comparison or a maximum."""
        if options.get("axis", 0) is None:
            raise ValueError(f"The script reduces a stack over all its paths too. Give an axis. {_SAME_PATH}")
        loop = ufunc if ufunc is np.matmul else np.frompyfunc(ufunc, ufunc.nin, 1)
        kept = {name: options[name] for name in ("axis", "keepdims") if name in options}
        result = _as_stack(getattr(loop, method)(*map(_objects, inputs), **kept))
        for out in options.get("out", ()):
            out[...] = result
        return result

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return _as_stack(np.frompyfunc(np.where, 3, 1)(*map(_objects, arguments)))
        return super().__array_function__(function, types, arguments, options)


def _objects(value: Any) -> Any:
    return np.asarray(value, object)


def _as_stack(objects: Any) -> Any:
    objects = _objects(objects)
    return objects.item() if objects.shape in ((), (1,)) else objects.view(Stack)


def _stack(tracer: Tracer, values: Sequence[Any], axis: int = 0) -> Stack:
    return np.stack([_objects(value).reshape(1) for value in values], axis).view(Stack)


def _where(tracer: Tracer, condition: Any, chosen: Any, otherwise: Any) -> Traced:
    return Traced(tracer, tracer.where(tracer.condition(condition), *map(tracer.node, (chosen, otherwise))))


def _select(tracer: Tracer, condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(tracer, condition, choice, default)
    return default


def _clip(tracer: Tracer, value: Any, a_min: Any = None, a_max: Any = None, **limits: Any) -> Any:
    for ufunc, limit in ((np.maximum, limits.get("min", a_min)), (np.minimum, limits.get("max", a_max))):
        value = value if limit is None else ufunc(value, limit)
    return value


def _round(tracer: Tracer, value: Any, decimals: int = 0) -> Any:
    return np.rint(value * 10.0**decimals) / 10.0**decimals


def _astype(tracer: Tracer, value: Traced, dtype: Any) -> Any:
    kind = np.dtype(dtype).kind
    if kind == "b":
        return Traced(tracer, tracer.condition(value))
    return value if kind == "f" or value.node.is_condition else np.trunc(value)


def _full_like(tracer: Tracer, like: Any, fill_value: Any, dtype: Any = None) -> Any:
    return _astype(tracer, Traced(tracer, tracer.node(fill_value)), dtype)


def _interp(tracer: Tracer, x: Any, xp: Any, fp: Any, **ends: Any) -> Traced:
    return tracer.function(functools.partial(np.interp, xp=xp, fp=fp, **ends), x)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.round: _round,
    np.interp: _interp,
    np.stack: _stack,
    np.vstack: _stack,
    np.column_stack: functools.partial(_stack, axis=1),
    np.full_like: _full_like,
    np.zeros_like: lambda tracer, like, dtype=None: _full_like(tracer, like, 0.0, dtype),
    np.ones_like: lambda tracer, like, dtype=None: _full_like(tracer, like, 1.0, dtype),
    np.astype: _astype,
    np.copy: lambda tracer, value: value,
}
_FUNCTION_NAMES = [f"np.{function.__name__}" for function in _FUNCTIONS]
