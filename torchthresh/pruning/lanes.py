"""Vectors of four float64 for compiled code. LLVM maps them to whatever the processor has.

numba's own vectoriser gives up on the short, aliased loops of a small FFT. Loads and stores are not bounds-checked, and
need a contiguous array.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any
_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchthresh.Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _arithmetic(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Plain IEEE operations. Left to fuse them, LLVM would pick differently from build to build; see `fused`."""

    @type_callable(operation)
    def typing(_: Any) -> Any:
        return lambda a, b: _LANES if a == b == _LANES else None

    @lower_builtin(operation, _LanesType, _LanesType)
    def lowering(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)


for _pair in (operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"), (operator.truediv, "fdiv"):
    _arithmetic(*_pair)


def _vector(builder: Any, values: Any) -> Any:
    vector = ir.Constant(_VECTOR, None)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, 4), order))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def lanes(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return _LANES(*[types.float64] * 4), lambda _, builder, signature, args: _vector(builder, args)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda _, builder, signature, args: _vector(builder, [args[0]] * 4)


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (_LANES(array, types.intp), emit) if array.layout == "C" and array.dtype == types.float64 else None


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return (
        (types.void(array, types.intp, _LANES), emit) if array.layout == "C" and array.dtype == types.float64 else None
    )


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, in one instruction if the processor has it."""

    def emit(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64"), args)

    return _LANES(_LANES, _LANES, _LANES), emit


@intrinsic
def negated(_: Any, vector: Any) -> Any:
    return _LANES(_LANES), lambda _, builder, signature, args: builder.fneg(args[0])


@intrinsic
def reverse(_: Any, vector: Any) -> Any:
    return _LANES(_LANES), lambda _, builder, signature, args: _shuffle(builder, args[0], args[0], [3, 2, 1, 0])


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def emit(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], _INDEX(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_LANES), emit


@intrinsic
def transpose(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        top, bottom = (
            [_shuffle(builder, pair[0], pair[1], order) for order in ([0, 4, 2, 6], [1, 5, 3, 7])]
            for pair in (args[:2], args[2:])
        )
        rows = [_shuffle(builder, top[i], bottom[i], order) for order in ([0, 1, 4, 5], [2, 3, 6, 7]) for i in (0, 1)]
        return context.make_tuple(builder, signature.return_type, rows)

    return types.UniTuple(_LANES, 4)(*[_LANES] * 4), emit
