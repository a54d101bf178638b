"""Eight doubles as one value of a compiled loop, which LLVM maps to the widest vectors that the CPU has.

The bands are so short that a loop left to the vectoriser spends most of its time getting started.
Packs support +, - and *. Indices count doubles from the start of a C-contiguous array of any shape.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_DOUBLES, _INTS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_FAST = ("contract", "nnan", "nsz")
"""Without flags of its own, an operation would get those of fastmath, which let LLVM reorder sums."""


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="pack")


_PACK = _PackType()


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front: Any) -> None:
        super().__init__(manager, front, _DOUBLES)


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _PACK if a == b == _PACK else None)
    lower_builtin(operation, _PACK, _PACK)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values, flags=_FAST)
    )


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _DOUBLES.as_pointer())


def _load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _PACK(array, types.int64), generate


def _store(typing: Any, array: Any, index: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.int64, _PACK), generate


def _splat(typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_DOUBLES(ir.Undefined), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _PACK(types.float64), generate


def _larger(typing: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _maximum(builder, *values)

    return _PACK(_PACK, _PACK), generate


def _count_below(typing: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *values), ir.IntType(LANES))
        return builder.ctpop(builder.zext(bits, ir.IntType(64)))

    return types.int64(_PACK, _PACK), generate


def _folder(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """An intrinsic that combines a pack's lanes pairwise, down to one number."""

    def fold(typing: Any, pack: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector, size = values[0], LANES // 2
            while size:
                masks = (ir.VectorType(ir.IntType(32), size)(list(range(i, i + size))) for i in (0, size))
                vector = combine(builder, *(builder.shuffle_vector(vector, vector, mask) for mask in masks))
                size //= 2
            return builder.extract_element(vector, ir.IntType(32)(0))

        return types.float64(_PACK), generate

    return intrinsic(fold)


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _exponential(typing: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def multiply_add(*terms: Any) -> Any:
            kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * 3)
            function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
            return builder.call(
                function, [_DOUBLES([t] * LANES) if isinstance(t, float) else t for t in terms]
            )

        # Adding 1.5 * 2**52 rounds to a whole number, and leaves that number in the lowest bits.
        shifted = multiply_add(values[0], 1 / math.log(2), 1.5 * 2.0**52 + 1023)
        whole = builder.fsub(shifted, _DOUBLES([1.5 * 2.0**52 + 1023] * LANES), flags=_FAST)
        rest, series = multiply_add(whole, -math.log(2), values[0]), 1 / math.factorial(12)
        for power in reversed(range(12)):
            series = multiply_add(series, rest, 1 / math.factorial(power))
        scale = builder.shl(builder.bitcast(shifted, _INTS), _INTS([52] * LANES))
        return builder.fmul(series, builder.bitcast(scale, _DOUBLES))

    return _PACK(_PACK), generate


load: Any = intrinsic(_load)
"""load(array, index)"""
store: Any = intrinsic(_store)
"""store(array, index, pack)"""
splat: Any = intrinsic(_splat)
"""splat(number): a pack of copies."""
larger: Any = intrinsic(_larger)
"""larger(a, b), lane by lane."""
count_below: Any = intrinsic(_count_below)
"""count_below(a, b): the number of lanes in which a < b."""
largest: Any = _folder(_maximum)
"""largest(pack): a number."""
total: Any = _folder(lambda builder, a, b: builder.fadd(a, b))
"""total(pack): a number."""
exponential: Any = intrinsic(_exponential)
"""exponential(pack), for values within ±700."""
