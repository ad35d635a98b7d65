"""The operations of `numerics/vectors.py`, and a few others, as LLVM's instructions.

They are generic ones, which LLVM maps to AVX-512, AVX2, SSE or NEON as the machine allows.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import npydecl
from numba.cpython import builtins
from numba.extending import models, register_model
from numba.np import arrayobj

from covsel_dist.numerics.vectors import LANES, QUARTER

# An intrinsic is called without its first parameter, which Numba's annotations do not tell.
intrinsic: Any = extending.intrinsic

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)

# 2^−f + f/2 in powers of 1 + f, the highest first: the minimax fit that is exact at f = 0 and 1.
_EXP2 = (0.00677787373, -0.0802391768, 0.439455956, -0.858361781, 1.49236715)
_ONE = 0x3F800000  # the bits of 1.0
_CACHE_LINE = 64  # new arrays start on one, so that no vector load straddles two


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, _FLOATS)


def _constant(value: float) -> Any:
    return ir.Constant(_FLOATS, [value] * LANES)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _FLOATS.as_pointer())


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    name = f"llvm.fmuladd.v{LANES}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [a, b, c])


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return _vector(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    return types.none(array, types.intp, _vector), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        one = builder.insert_element(ir.Constant(_FLOATS, None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(one, one, ir.Constant(_INTS, None))

    return _vector(types.float32), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _vector(a, b, c), lambda _, builder, __, args: _multiply_add(builder, *args)


def _minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _vector(a, b), lambda _, builder, __, args: _minimum(builder, *args)


@intrinsic
def magnitude(_: Any, a: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = builder.and_(
            builder.bitcast(args[0], _INTS), ir.Constant(_INTS, [2**31 - 1] * LANES)
        )
        return builder.bitcast(bits, _FLOATS)

    return _vector(a), emit


@intrinsic
def half_power(_: Any, exponent: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        # As an integer, the exponent k + f has k where a float has its power, and f in its digits.
        # Taking it from a float's bits halves that float k times, and takes f/2 from it.
        bits = builder.fptosi(args[0], _INTS)
        fraction = builder.bitcast(builder.or_(bits, ir.Constant(_INTS, [_ONE] * LANES)), _FLOATS)
        value = _constant(_EXP2[0])
        for coefficient in _EXP2[1:]:
            value = _multiply_add(builder, value, fraction, _constant(coefficient))
        return builder.bitcast(builder.sub(builder.bitcast(value, _INTS), bits), _FLOATS)

    return _vector(exponent), emit


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=("contract",))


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


@intrinsic
def total(_: Any, value: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.extract_element(_fold(builder, args[0], 1), ir.IntType(32)(0))

    return types.float32(value), emit


@intrinsic
def two_minima(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        least = _fold(builder, args[0], 2, _minimum)
        both = [builder.extract_element(least, ir.IntType(32)(k)) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(types.float32, 2)(value), emit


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


@intrinsic
def add_quarters(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        parts = _quarters(builder, args[2])
        at = _address(context, builder, array, *args[:2])
        at = builder.bitcast(at, parts[0].type.as_pointer())
        sums = builder.load(at, align=4)
        for part in parts:
            sums = _add(builder, sums, part)
        builder.store(sums, at, align=4)

    return types.none(array, types.intp, _vector), emit


@intrinsic
def store_totals(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        w, x, y, z = _quarters(builder, args[2])
        pairs = (_fold_each(builder, *pair, QUARTER, 2 * QUARTER) for pair in ((w, x), (y, z)))
        sums = _fold_each(builder, next(pairs), next(pairs), QUARTER // 2, 2 * QUARTER)
        while (count := sums.type.count) > 4:
            sums = _fold_each(builder, sums, sums, count // 4, count)
        at = builder.bitcast(_address(context, builder, array, *args[:2]), sums.type.as_pointer())
        builder.store(sums, at, align=4)

    return types.none(array, types.intp, _vector), emit


@intrinsic
def at_most(_: Any, values: Any, limits: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(values, limits), emit


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    return word(word), lambda _, builder, __, args: builder.cttz(args[0], cgutils.false_bit)


@intrinsic
def ones(_: Any, word: Any) -> Any:
    return word(word), lambda _, builder, __, args: builder.ctpop(args[0])


def _allocator(zeroed: bool) -> Any:
    def allocate(_: Any, shape: Any, dtype: Any = None) -> Any:
        chosen = types.none if dtype is None else dtype
        element = types.float64 if dtype is None else npydecl.parse_dtype(dtype)
        array = types.Array(element, npydecl.parse_shape(shape), "C")

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            _, lengths = arrayobj._parse_empty_args(context, builder, signature, args)
            item = context.get_data_type(element)
            steps = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
            for length in reversed(lengths):
                steps.insert(0, builder.mul(steps[0], length))
            owner = context.nrt.meminfo_alloc_aligned(builder, steps[0], _CACHE_LINE)
            data = context.nrt.meminfo_data(builder, owner)
            if zeroed:
                cgutils.memset(builder, data, steps[0], 0)
            made = context.make_array(array)(context, builder)
            start = builder.bitcast(data, item.as_pointer())
            arrayobj.populate_array(made, start, lengths, steps[1:], steps[-1], owner)
            return made._getvalue()

        return array(shape, chosen), emit

    return intrinsic(allocate)


empty, zeros = _allocator(zeroed=False), _allocator(zeroed=True)


def _extreme(beats: Callable[..., Any]) -> Any:
    def choose(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builtins.do_minmax(context, builder, signature.args, args, beats)

        return typing.unify_types(a, b)(a, b), emit

    return intrinsic(choose)


# Of two numbers. Numba would compile `min` and `max` as functions for each pair of types.
BUILT_IN = {min: _extreme(operator.lt), max: _extreme(operator.gt)}


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @extending.type_callable(operation)
    def _(_: Any) -> Any:
        return lambda a, b: _vector if a == _vector and b == _vector else None

    @extending.lower_builtin(operation, _Vector, _Vector)
    def _(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
