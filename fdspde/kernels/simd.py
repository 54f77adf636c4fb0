"""A short vector of doubles for Numba, with ``+``, ``-``, ``*`` and ``/``.

Left to itself the compiler wraps each short loop over paths in aliasing tests that cost as much
as the loop. Spelling the vectors out doubles the speed, and LLVM lowers them to any processor.
Arrays are addressed flat and must be C-contiguous; bounds are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8

_IR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"fdspde.float64x{LANES}")


_VECTOR = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _IR)


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_IR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The ``LANES`` numbers that start at ``index``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _element(context, builder, signature, args)
        return builder.load(builder.bitcast(start, _IR.as_pointer()), align=8)

    return _VECTOR(array, types.intp), build


@intrinsic
def address(_: Any, array: Any) -> Any:
    """Where an array's data begin."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.ptrtoint(data, context.get_value_type(types.intp))

    return types.intp(array), build


@intrinsic
def load_at(_: Any, data: Any, index: Any) -> Any:
    """`load` from the `address` of an array, which the caller keeps alive."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        start = builder.gep(builder.inttoptr(args[0], ir.DoubleType().as_pointer()), [args[1]])
        return builder.load(builder.bitcast(start, _IR.as_pointer()), align=8)

    return _VECTOR(types.intp, types.intp), build


@intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """The number at ``index``, in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, builder.load(_element(context, builder, signature, args)))

    return _VECTOR(array, types.intp), build


@intrinsic
def constant(_: Any, value: Any) -> Any:
    """``value`` in every lane."""
    return _VECTOR(types.float64), lambda _c, builder, _s, args: _broadcast(builder, args[0])


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the lanes of ``value`` from ``index`` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _element(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(start, _IR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _VECTOR), build


def _define(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def lanewise(_: Any, a: Any, b: Any) -> Any:
        # Contraction only: full fastmath would assume away the NaNs that callers look for.
        def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return _VECTOR(_VECTOR, _VECTOR), build

    # Numba compares this signature with the lambda's, annotations included.
    @overload(function)
    def choose(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: lanewise(a, b)) if a == b == _VECTOR else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
