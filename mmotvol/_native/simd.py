"""A SIMD vector of eight doubles as one value of a compiled loop. LLVM maps it to the CPU's widest registers.

The bands are so short that a loop left to the vectoriser spends most of its time getting started.
Vectors support +, -, * and /. Indices count doubles from the start of a C-contiguous array of any shape.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
"""One AVX-512 register, or two of AVX2."""
_ASKED_FEATURES = getattr(config, "CPU_FEATURES", None)  # From NUMBA_CPU_FEATURES, if it is set.
_CPU_FEATURES = get_host_cpu_features() if _ASKED_FEATURES is None else _ASKED_FEATURES
WIDE_LANES = 16 if "+avx512f" in _CPU_FEATURES else 8
"""Doubles in a *wide* vector, which fills two of this CPU's registers. For loops that keep many sums."""
_SERIES_DEGREE = 12
"""The degree of the exponential's Taylor series, whose remainder on ±log(2) / 2 is then about one rounding.

It must be even, as the series is summed in pairs of powers.
"""
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS + _EXPONENT_BIAS
"""Adding this rounds to a whole number, and leaves that number as a biased exponent in the lowest bits."""
_FAST = ("contract", "nnan", "nsz")
"""Without flags of its own, an operation would get those of fastmath, which let LLVM reorder sums."""

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTS = ir.VectorType(ir.IntType(64), LANES)


def padded(count: int) -> int:
    """The least length of whole vectors that holds ``count`` doubles."""
    return -(-count // LANES) * LANES


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        super().__init__(name=f"simd_vector_{lanes}")
        self.lanes = lanes


_VECTOR = _VectorType(LANES)
_WIDE_VECTOR = _VectorType(WIDE_LANES)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front: Any) -> None:
        super().__init__(manager, front, ir.VectorType(ir.DoubleType(), front.lanes))


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: a if isinstance(a, _VectorType) and a == b else None)
    lower_builtin(operation, _VectorType, _VectorType)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values, flags=_FAST)
    )


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, kind: _VectorType, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(kind).as_pointer())


def _loader(kind: _VectorType) -> Any:
    def read(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, kind, array, *values), align=8)

        return kind(array, types.int64), generate

    return intrinsic(read)


def _store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, vector, array, *values[:2]), align=8)

    return types.void(array, types.int64, vector), generate


def _splatter(kind: _VectorType) -> Any:
    def repeat(typing: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            undefined = context.get_value_type(kind)(ir.Undefined)
            first = builder.insert_element(undefined, values[0], ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.lanes)(None))

        return kind(types.float64), generate

    return intrinsic(repeat)


def _lane_by_lane(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """An intrinsic that combines two vectors into a third."""

    def pair(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return combine(builder, *values)

        return _VECTOR(_VECTOR, _VECTOR), generate

    return intrinsic(pair)


def _clipped(typing: Any, x: Any, lowest: Any, highest: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _minimum(builder, _maximum(builder, *values[:2]), values[2])

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), generate


def _count_below(typing: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *values), ir.IntType(LANES))
        return builder.ctpop(builder.zext(bits, ir.IntType(64)))

    return types.int64(_VECTOR, _VECTOR), generate


def _across_lanes(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """An intrinsic that combines a vector's lanes pairwise, down to one number."""

    def fold(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = values[0]
            size = LANES // 2
            while size:
                masks = (ir.VectorType(ir.IntType(32), size)(list(range(i, i + size))) for i in (0, size))
                vector = combine(builder, *(builder.shuffle_vector(vector, vector, mask) for mask in masks))
                size //= 2
            return builder.extract_element(vector, ir.IntType(32)(0))

        return types.float64(_VECTOR), generate

    return intrinsic(fold)


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _exponential(typing: Any, x: Any) -> Any:
    """exp(x) = 2**n * exp(x - n log 2), with the whole number n nearest to x / log 2."""
    is_vector = x == _VECTOR
    doubles = _DOUBLES if is_vector else ir.DoubleType()
    ints = _INTS if is_vector else ir.IntType(64)

    def constant(kind: Any, number: float) -> Any:
        return kind([number] * LANES if is_vector else number)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def multiply_add(*terms: Any) -> Any:
            a, b, c = (constant(doubles, term) if isinstance(term, float) else term for term in terms)
            return builder.fadd(builder.fmul(a, b, flags=_FAST), c, flags=_FAST)

        rounded = multiply_add(values[0], 1 / math.log(2), _ROUNDER)
        whole = builder.fsub(rounded, constant(doubles, _ROUNDER), flags=_FAST)
        rest = multiply_add(whole, -math.log(2), values[0])
        # The odd and the even powers make two chains of operations that need not wait for each other.
        square = builder.fmul(rest, rest, flags=_FAST)
        even = 1 / math.factorial(_SERIES_DEGREE)
        odd = 1 / math.factorial(_SERIES_DEGREE - 1)
        for power in range(_SERIES_DEGREE - 2, 0, -2):
            even = multiply_add(even, square, 1 / math.factorial(power))
            odd = multiply_add(odd, square, 1 / math.factorial(power - 1))
        series = multiply_add(multiply_add(even, rest, odd), rest, 1.0)
        power_of_two = builder.shl(builder.bitcast(rounded, ints), constant(ints, _MANTISSA_BITS))
        return builder.fmul(series, builder.bitcast(power_of_two, doubles))

    kind = _VECTOR if is_vector else types.float64
    return kind(kind), generate


load: Any = _loader(_VECTOR)
"""load(array, index)"""
store: Any = intrinsic(_store)
"""store(array, index, vector)"""
splat: Any = _splatter(_VECTOR)
"""splat(number): a vector of copies."""
load_wide: Any = _loader(_WIDE_VECTOR)
"""load_wide(array, index). A wide vector supports only ``store`` and arithmetic."""
splat_wide: Any = _splatter(_WIDE_VECTOR)
"""splat_wide(number)"""
larger: Any = _lane_by_lane(_maximum)
"""larger(a, b), lane by lane."""
smaller: Any = _lane_by_lane(_minimum)
"""smaller(a, b), lane by lane."""
clipped: Any = intrinsic(_clipped)
"""clipped(x, lowest, highest), lane by lane."""
count_below: Any = intrinsic(_count_below)
"""count_below(a, b): the number of lanes in which a < b."""
largest: Any = _across_lanes(_maximum)
"""largest(vector): a number."""
total: Any = _across_lanes(lambda builder, a, b: builder.fadd(a, b))
"""total(vector): a number."""
exponential: Any = intrinsic(_exponential)
"""exponential(x), of a vector or a number within ±700. Unlike libm's, it lets a loop vectorise."""
