"""Short vectors of doubles for Numba, with ``+``, ``-``, ``*`` and ``/``.

Left to itself the compiler wraps each short loop over paths in aliasing tests that cost as much
as the loop. Spelling the vectors out doubles the speed, and LLVM lowers them to any processor.
A vector has ``LANES`` numbers, and a *tile* has ``TILE``. Arrays are addressed flat and must be
C-contiguous; bounds are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
# Two vectors hide much of the wait from node to node; with more, a sweep outgrows the first cache.
TILE = 2 * LANES

_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"fdspde.float64x{lanes}")


def _ir(lanes: int) -> Any:
    return ir.VectorType(ir.DoubleType(), lanes)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _ir(kind.lanes))


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Where entry ``args[1]`` is, of an array or of the `address` of one."""
    if isinstance(signature.args[0], types.Integer):
        data = builder.inttoptr(args[0], ir.DoubleType().as_pointer())
    else:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(_ir(lanes)(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, lanes)([0] * lanes))


def _sources(lanes: int) -> tuple[Any, Any, Any]:
    """The three ways to make a vector of some length."""
    vector = _Vector(lanes)

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """The numbers that start at ``index``, in an array or at the `address` of a live one."""

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            start = _element(context, builder, signature, args)
            return builder.load(builder.bitcast(start, _ir(lanes).as_pointer()), align=8)

        return vector(array, types.intp), build

    @intrinsic
    def spread(_: Any, array: Any, index: Any) -> Any:
        """The number at ``index``, in every lane."""

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = builder.load(_element(context, builder, signature, args))
            return _broadcast(builder, value, lanes)

        return vector(array, types.intp), build

    @intrinsic
    def constant(_: Any, value: Any) -> Any:
        """``value`` in every lane."""
        return vector(types.float64), lambda _c, b, _s, args: _broadcast(b, args[0], lanes)

    return load, spread, constant


load, spread, constant = _sources(LANES)
load_tile, spread_tile, constant_tile = _sources(TILE)


@intrinsic
def address(_: Any, array: Any) -> Any:
    """Where an array's data begin."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.ptrtoint(data, context.get_value_type(types.intp))

    return types.intp(array), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the lanes of ``value`` from ``index`` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _element(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(start, args[2].type.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), build


@intrinsic
def transpose(_: Any, array: Any, source: Any, gap: Any, target: Any, step: Any) -> Any:
    """Transpose a square of ``LANES`` rows that are ``gap`` apart into rows ``step`` apart."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def row(start: Any, stride: Any, k: int) -> Any:
            index = builder.add(start, builder.mul(stride, stride.type(k)))
            element = _element(context, builder, signature, [args[0], index])
            return builder.bitcast(element, _ir(LANES).as_pointer())

        rows = [builder.load(row(args[1], args[2], k), align=8) for k in range(LANES)]
        # Each round exchanges one bit of the row's number with that bit of the lane's.
        for bit in (1 << k for k in range(LANES.bit_length() - 1)):
            low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
            masks = [ir.VectorType(_INDEX, LANES)([m + up for m in low]) for up in (0, bit)]
            rows = [
                builder.shuffle_vector(rows[k & ~bit], rows[k | bit], masks[bool(k & bit)])
                for k in range(LANES)
            ]
        for k, values in enumerate(rows):
            builder.store(values, row(args[3], args[4], k), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, types.intp, types.intp), build


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """The larger of two vectors, lane by lane. A NaN in the first is kept."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), args[1], args[0])

    return a(a, a), build


def _define(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def lanewise(_: Any, a: Any, b: Any) -> Any:
        # Contraction only: full fastmath would assume away the NaNs that callers look for.
        def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return a(a, a), build

    # Numba compares this signature with the lambda's, annotations included.
    @overload(function)
    def choose(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: lanewise(a, b)) if isinstance(a, _Vector) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
