"""A numba type that holds one number for each of a few scenarios, in the processor's vector registers.

Left to itself, the compiler wraps each short loop over scenarios in checks that cost more than the loop.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def _widened(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, WIDTH), None))


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """`WIDTH` numbers of a contiguous array of floats, from a flat offset. The offset is not checked."""
    return LANES(array, types.int64), lambda c, builder, s, a: builder.load(_address(c, builder, s, a), align=8)


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(_widened(builder, arguments[2]), _address(context, builder, signature, arguments), align=8)

    return types.none(array, types.int64, value), generate


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return LANES(types.float64), lambda context, builder, signature, arguments: _widened(builder, arguments[0])


@intrinsic
def root(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), arguments)

    return LANES(LANES), generate


@intrinsic
def larger(_: Any, left: Any, right: Any) -> Any:
    """In each lane; the right one if either is NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one, other = (_widened(builder, side) for side in arguments)
        return builder.select(builder.fcmp_ordered(">", one, other), one, other)

    return LANES(left, right), generate


def _define(operation: Callable, instruction: str) -> None:
    def result_type(context: Any) -> Callable:
        return lambda left, right: LANES if LANES in (left, right) and {left, right} <= {LANES, types.float64} else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_widened(builder, side) for side in arguments), flags=["contract"])

    type_callable(operation)(result_type)
    for sides in [(LANES, LANES), (LANES, types.float64), (types.float64, LANES)]:
        lower_builtin(operation, *sides)(generate)


for _operation, _instruction in [
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    _define(_operation, _instruction)
