"""The operations of `vectors.py` as LLVM's instructions, by Numba's low-level extension API.

They are generic ones, which LLVM maps to AVX-512, AVX2, SSE or NEON as the machine allows. This
file is apart from `vectors.py` only because it imports Numba.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from covsel_dist.numerics import vectors
from covsel_dist.numerics.vectors import LANES, QUARTER

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)

# 2^−f + f/2 in powers of 1 + f, the highest first: the minimax fit that is exact at f = 0 and 1.
_EXP2 = (0.00677787373, -0.0802391768, 0.439455956, -0.858361781, 1.49236715)
_ONE = 0x3F800000  # the bits of 1.0


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_vector = _Vector()


@extending.register_model(_Vector)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, _FLOATS)


def _intrinsic(operation: Callable[..., Any], result: Any, *takes: Any) -> Callable[..., Any]:
    """Have the decorated function write the instructions for each call of `operation`.

    It is given LLVM's builder and the arguments, converted to the types that the operation `takes`.
    An array and the offset that follows it are given as one address.
    """

    def register(emit: Callable[..., Any]) -> None:
        @functools.wraps(operation)
        def signature(*given: Any) -> Any:
            if takes[0] is types.Array:
                return result(given[0], *takes[1:])
            return result(*takes)

        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if takes[0] is types.Array:
                array = cgutils.create_struct_proxy(signature.args[0])(context, builder, args[0])
                address = builder.bitcast(builder.gep(array.data, [args[1]]), _FLOATS.as_pointer())
                args = address, *args[2:]
            return emit(builder, *args)

        extending.type_callable(operation)(lambda context: signature)
        extending.lower_builtin(operation, *takes)(lower)

    return register


def _constant(value: float) -> Any:
    return ir.Constant(_FLOATS, [value] * LANES)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    function = builder.module.declare_intrinsic(f"llvm.fmuladd.v{LANES}f32", fnty=signature)
    return builder.call(function, [a, b, c])


def _minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=("contract",))


_intrinsic(vectors.fma, _vector, _vector, _vector, _vector)(_multiply_add)
_intrinsic(vectors.minimum, _vector, _vector, _vector)(_minimum)


@_intrinsic(vectors.load, _vector, types.Array, types.intp)
def _load(builder: Any, address: Any) -> Any:
    return builder.load(address, align=4)


@_intrinsic(vectors.store, types.none, types.Array, types.intp, _vector)
def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, address, align=4)


@_intrinsic(vectors.splat, _vector, types.float32)
def _splat(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(_FLOATS, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.Constant(_INTS, None))


@_intrinsic(vectors.magnitude, _vector, _vector)
def _magnitude(builder: Any, a: Any) -> Any:
    bits = builder.and_(builder.bitcast(a, _INTS), ir.Constant(_INTS, [2**31 - 1] * LANES))
    return builder.bitcast(bits, _FLOATS)


@_intrinsic(vectors.half_power, _vector, _vector)
def _half_power(builder: Any, exponent: Any) -> Any:
    # As an integer, the exponent k + f has k where a float has its power, and f in its digits.
    # Taking it from a float's bits halves that float k times, and takes f/2 from it.
    bits = builder.fptosi(exponent, _INTS)
    fraction = builder.bitcast(builder.or_(bits, ir.Constant(_INTS, [_ONE] * LANES)), _FLOATS)
    value = _constant(_EXP2[0])
    for coefficient in _EXP2[1:]:
        value = _multiply_add(builder, value, fraction, _constant(coefficient))
    return builder.bitcast(builder.sub(builder.bitcast(value, _INTS), bits), _FLOATS)


def _fold(builder: Any, value: Any, width: int, combine: Callable[..., Any] = _add) -> Any:
    """Combine the two halves of a vector until `width` lanes are left."""
    while (count := value.type.count) > width:
        index = ir.VectorType(ir.IntType(32), count // 2)
        low, high = (
            builder.shuffle_vector(value, value, ir.Constant(index, list(range(a, a + count // 2))))
            for a in (0, count // 2)
        )
        value = combine(builder, low, high)
    return value


@_intrinsic(vectors.total, types.float32, _vector)
def _total(builder: Any, value: Any) -> Any:
    return builder.extract_element(_fold(builder, value, 1), ir.IntType(32)(0))


@_intrinsic(vectors.two_minima, types.UniTuple(types.float32, 2), _vector)
def _two_minima(builder: Any, value: Any) -> Any:
    least = _fold(builder, value, 2, _minimum)
    both = [builder.extract_element(least, ir.IntType(32)(k)) for k in (0, 1)]
    return cgutils.pack_array(builder, both)


def _fold_each(builder: Any, a: Any, b: Any, width: int, count: int) -> Any:
    """Add the two halves of each stretch of `width` lanes, among the first `count` of a and b."""
    low = [k for k in range(count) if k % width < width // 2]
    index = ir.VectorType(ir.IntType(32), len(low))
    halves = (ir.Constant(index, [k + shift for k in low]) for shift in (0, width // 2))
    return builder.fadd(*(builder.shuffle_vector(a, b, half) for half in halves))


def _quarters(builder: Any, value: Any) -> list[Any]:
    index = ir.VectorType(ir.IntType(32), QUARTER)
    places = (ir.Constant(index, list(range(a, a + QUARTER))) for a in range(0, LANES, QUARTER))
    return [builder.shuffle_vector(value, value, lanes) for lanes in places]


@_intrinsic(vectors.add_quarters, types.none, types.Array, types.intp, _vector)
def _add_quarters(builder: Any, address: Any, value: Any) -> None:
    parts = _quarters(builder, value)
    address = builder.bitcast(address, parts[0].type.as_pointer())
    sums = builder.load(address, align=4)
    for part in parts:
        sums = _add(builder, sums, part)
    builder.store(sums, address, align=4)


@_intrinsic(vectors.store_totals, types.none, types.Array, types.intp, _vector)
def _store_totals(builder: Any, address: Any, value: Any) -> None:
    w, x, y, z = _quarters(builder, value)
    pairs = (_fold_each(builder, *pair, QUARTER, 2 * QUARTER) for pair in ((w, x), (y, z)))
    sums = _fold_each(builder, next(pairs), next(pairs), QUARTER // 2, 2 * QUARTER)
    while (count := sums.type.count) > 4:
        sums = _fold_each(builder, sums, sums, count // 4, count)
    builder.store(sums, builder.bitcast(address, sums.type.as_pointer()), align=4)


@_intrinsic(vectors.at_most, types.int64, _vector, _vector)
def _at_most(builder: Any, values: Any, limits: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<=", values, limits), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


@_intrinsic(vectors.trailing_zeros, types.int64, types.int64)
def _trailing_zeros(builder: Any, word: Any) -> Any:
    return builder.cttz(word, ir.IntType(1)(0))


@_intrinsic(vectors.ones, types.uint64, types.uint64)
def _ones(builder: Any, word: Any) -> Any:
    return builder.ctpop(word)


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @extending.type_callable(operation)
    def _(_: Any) -> Any:
        return lambda a, b: _vector if a == _vector and b == _vector else None

    @extending.lower_builtin(operation, _Vector, _Vector)
    def _(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
