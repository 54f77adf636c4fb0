"""SIMD vectors of doubles for Numba kernels, with ``+``, ``-``, ``*`` and ``/`` lane by lane.

Left to itself, the compiler wraps each short loop over paths in aliasing tests that cost as much as
the loop. Explicit vectors double the speed, and LLVM lowers them to any processor.

There are two lengths: a *vector* has ``LANES`` numbers, and a *tile* has ``TILE``. Memory is given
as an array or as the `address` of one, and is indexed flat, in doubles. That is right only for a
C-contiguous array, so any other is refused when Numba types the kernel. Bounds are not checked.

Each intrinsic below takes the Numba types of its arguments, and returns its signature and a
function ``build`` that emits LLVM code for their values.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.errors import TypingError
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

#: The doubles in a vector: one cache line, and one register of AVX-512.
LANES = 8

#: The doubles in a tile. In a tridiagonal sweep each node waits for the one before, and a second
#: vector fills much of that wait. With more, a sweep outgrows the level 1 cache.
TILE = 2 * LANES

#: The size of a double, for arithmetic on addresses.
DOUBLE_BYTES = 8

#: A vector or a tile. Such a value exists only in compiled code, so Python has no class for it.
Vector: TypeAlias = Any

_Values: TypeAlias = Sequence[ir.Value]
_Typed: TypeAlias = tuple[Signature, Callable[..., ir.Value]]

_LANE_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    """Numba's type for some doubles in a register."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"fdspde.float64x{lanes}")


def _llvm_type(lanes: int) -> ir.VectorType:
    return ir.VectorType(ir.DoubleType(), lanes)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to hold a `_VectorType` as one LLVM vector."""

    def __init__(self, manager: object, kind: _VectorType) -> None:
        super().__init__(manager, kind, _llvm_type(kind.lanes))


def _check_memory(memory: types.Type) -> None:
    """Refuse the type of anything that flat indexing would silently misread."""
    if isinstance(memory, types.Integer):
        return  # an address, whose array was checked when the address was taken
    if not (isinstance(memory, types.Array) and memory.is_c_contig):
        raise TypingError(f"SIMD intrinsics need a C-contiguous array, got {memory}")
    if memory.dtype != types.float64:
        raise TypingError(f"SIMD intrinsics need an array of doubles, got {memory}")


def _pointer(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, memory: ir.Value, index: ir.Value
) -> ir.Value:
    """The pointer to one double of an array or an address, whose Numba type is ``kind``."""
    if isinstance(kind, types.Integer):
        data = builder.inttoptr(memory, ir.DoubleType().as_pointer())
    else:
        data = context.make_array(kind)(context, builder, memory).data
    return builder.gep(data, [index])


def _read(builder: ir.IRBuilder, pointer: ir.Value, lanes: int) -> ir.Value:
    pointer = builder.bitcast(pointer, _llvm_type(lanes).as_pointer())
    return builder.load(pointer, align=DOUBLE_BYTES)


def _write(builder: ir.IRBuilder, pointer: ir.Value, vector: ir.Value) -> None:
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=DOUBLE_BYTES)


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: list[int]) -> ir.Value:
    """The vector of the chosen lanes, where those of ``b`` are numbered after those of ``a``."""
    return builder.shuffle_vector(a, b, ir.VectorType(_LANE_INDEX, len(lanes))(lanes))


def _broadcast(builder: ir.IRBuilder, number: ir.Value, lanes: int) -> ir.Value:
    first = builder.insert_element(_llvm_type(lanes)(ir.Undefined), number, _LANE_INDEX(0))
    return _shuffle(builder, first, first, [0] * lanes)


def _constructors(lanes: int) -> tuple[Callable[..., Vector], ...]:
    """The intrinsics ``load``, ``spread`` and ``constant`` for vectors of one length."""
    vector = _VectorType(lanes)

    @intrinsic
    def load(_: object, memory: types.Type, index: types.Type) -> _Typed:
        """The consecutive numbers that start at ``index``."""
        _check_memory(memory)

        def build(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values
        ) -> ir.Value:
            return _read(builder, _pointer(context, builder, memory, *args), lanes)

        return vector(memory, types.intp), build

    @intrinsic
    def spread(_: object, memory: types.Type, index: types.Type) -> _Typed:
        """The number at ``index``, in every lane."""
        _check_memory(memory)

        def build(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values
        ) -> ir.Value:
            number = builder.load(_pointer(context, builder, memory, *args))
            return _broadcast(builder, number, lanes)

        return vector(memory, types.intp), build

    @intrinsic
    def constant(_: object, number: types.Type) -> _Typed:
        """``number`` in every lane."""

        def build(_context: object, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
            return _broadcast(builder, args[0], lanes)

        return vector(types.float64), build

    return load, spread, constant


load, spread, constant = _constructors(LANES)
load_tile, spread_tile, constant_tile = _constructors(TILE)


@intrinsic
def address(_: object, array: types.Type) -> _Typed:
    """The address of an array's data. Unlike the array, an address keeps no memory alive."""
    _check_memory(array)

    def build(context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(data, context.get_value_type(types.intp))

    return types.intp(array), build


@intrinsic
def store(_: object, memory: types.Type, index: types.Type, vector: types.Type) -> _Typed:
    """Write the lanes of a vector or a tile from ``index`` on."""
    _check_memory(memory)

    def build(context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
        _write(builder, _pointer(context, builder, memory, args[0], args[1]), args[2])
        return context.get_dummy_value()

    return types.none(memory, types.intp, vector), build


def _transposed(builder: ir.IRBuilder, rows: _Values) -> _Values:
    """The transpose of a square of vectors.

    Each round exchanges one bit of an entry's row number with the same bit of its lane number.
    """
    bit = 1
    while bit < LANES:
        low_lanes = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
        high_lanes = [lane + bit for lane in low_lanes]
        rows = [
            _shuffle(builder, rows[k & ~bit], rows[k | bit], high_lanes if k & bit else low_lanes)
            for k in range(LANES)
        ]
        bit *= 2
    return rows


@intrinsic
def transpose(
    _: object,
    memory: types.Type,
    source: types.Type,
    source_stride: types.Type,
    target: types.Type,
    target_stride: types.Type,
) -> _Typed:
    """Copy a square of ``LANES`` rows from the index ``source`` to ``target``, transposed."""
    _check_memory(memory)

    def build(context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
        def row(start: ir.Value, stride: ir.Value, k: int) -> ir.Value:
            index = builder.add(start, builder.mul(stride, stride.type(k)))
            return _pointer(context, builder, memory, args[0], index)

        rows = [_read(builder, row(args[1], args[2], k), LANES) for k in range(LANES)]
        for k, vector in enumerate(_transposed(builder, rows)):
            _write(builder, row(args[3], args[4], k), vector)
        return context.get_dummy_value()

    return types.none(memory, types.intp, types.intp, types.intp, types.intp), build


@intrinsic
def larger(_: object, a: types.Type, b: types.Type) -> _Typed:
    """The larger of two vectors, lane by lane. A NaN in the first is kept."""

    def build(_context: object, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", *args), args[1], args[0])

    return a(a, a), build


@intrinsic
def align_stack(_: object) -> _Typed:
    """Align the stack of the calling kernel to a vector.

    Vectors that do not fit in the processor's registers are spilled to the stack. If they straddle
    cache lines there, which is otherwise a matter of luck, a kernel on AVX2 can take twice as long.
    """

    def build(context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
        attributes = builder.function.attributes
        attributes.alignstack = LANES * DOUBLE_BYTES
        # llvmlite writes the alignment only beside another attribute. This one holds for any
        # function of Numba's, which reports an exception by its return code.
        attributes.add("nounwind")
        return context.get_dummy_value()

    return types.none(), build


def _overload_arithmetic(function: Callable[..., object], instruction: str) -> None:
    """Make a Python operator on two vectors of one length emit an LLVM instruction."""

    @type_callable(function)
    def result_type(_: object) -> Callable[..., types.Type | None]:
        return lambda a, b: a if isinstance(a, _VectorType) and a == b else None

    @lower_builtin(function, _VectorType, _VectorType)
    def build(_context: object, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
        # Allow fused multiply-adds only: fastmath would assume away the NaNs that callers seek.
        return getattr(builder, instruction)(*args, flags=("contract",))


_overload_arithmetic(operator.add, "fadd")
_overload_arithmetic(operator.sub, "fsub")
_overload_arithmetic(operator.mul, "fmul")
_overload_arithmetic(operator.truediv, "fdiv")
