"""Four numbers in one SIMD register, for Numba kernels.

A voxel holds three velocity components and a scalar, which share one table of neighbours. Numba
does not vectorise across such a row by itself.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.extending import lower_builtin, models, register_model, type_callable

_INDEX = ir.IntType(32)
# An intrinsic is called without its first argument, which Numba's annotations do not say.
intrinsic: Any = extending.intrinsic


class Quad(types.Type):
    """The Numba type of four floats."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Quad({dtype})")


@register_model(Quad)
class _Register(models.PrimitiveModel):
    def __init__(self, manager: Any, quad: Quad) -> None:
        super().__init__(manager, quad, _vector(quad.dtype))


def _vector(dtype: types.Float) -> ir.VectorType:
    return ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), 4)


def _convert(builder: Any, value: Any, dtype: types.Float) -> Any:
    if value.type == _vector(dtype):
        return value
    return (builder.fptrunc if dtype.bitwidth == 32 else builder.fpext)(value, _vector(dtype))


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, row = signature.args[:2]
    data = context.make_array(array)(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], row, types.intp)
    return builder.gep(builder.bitcast(data, _vector(array.dtype).as_pointer()), [index])


def _loader(dtype: types.Float) -> Any:
    def load(_: Any, array: Any, row: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = _row(context, builder, signature, arguments)
            return _convert(builder, builder.load(pointer, align=4), dtype)

        return (Quad(dtype)(array, row), build) if array.layout == "C" else None

    return intrinsic(load)


#: A row of a contiguous array (n, 4), in single or in double precision.
load, load_double = _loader(types.float32), _loader(types.float64)


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a row of a contiguous array (n, 4)."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _row(context, builder, signature, arguments)
        builder.store(_convert(builder, arguments[2], array.dtype), pointer, align=4)

    return (types.void(array, row, value), build) if array.layout == "C" else None


@intrinsic
def quad(_: Any, first: Any, second: Any, third: Any, last: Any) -> Any:
    """Four numbers, in the precision of the last."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.Constant(_vector(last), None)
        for position, value in enumerate(arguments):
            result = builder.insert_element(result, value, _INDEX(position))
        return result

    return Quad(last)(last, last, last, last), build


@njit(inline="always")
def splat(value: Any) -> Any:
    """One number, four times."""
    return quad(value, value, value, value)


@intrinsic
def lane(_: Any, value: Any, position: Any) -> Any:
    """One of the four."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return value.dtype(value, types.intp), build


@intrinsic
def where_positive(_: Any, test: Any, value: Any) -> Any:
    """`value` where `test` is positive, and zero elsewhere."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positive = builder.fcmp_ordered(">", arguments[0], ir.Constant(arguments[0].type, None))
        return builder.select(positive, arguments[1], ir.Constant(arguments[1].type, None))

    return value(test, value), build


def _define(function: Any, instruction: str) -> None:
    @type_callable(function)
    def result_type(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Quad) and left == right else None

    @lower_builtin(function, Quad, Quad)
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
