"""Eight doubles as one numba value, so that a hot loop is vectorised by construction.

LLVM's own vectoriser gives up on loops that call ``exp``, and wastes most of a short loop on
its remainder. A ``Lanes`` value is an LLVM vector, which each processor lowers to the widest
registers it has. It supports ``+ - * /``, ``<``, ``>`` and ``abs``, with scalars broadcast::

    for d in range(0, padded(n), WIDTH):
        store(out, (k, d), load(mass, (k, d)) * survival + floor)

``load`` and ``store`` check no bounds: pad the last axis of their arrays with ``padded``.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

type Lanes = Any

WIDTH = 8

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
_POSITION = ir.IntType(32)

# The layout of a double.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_SIGN_BIT = -(2**63)


class _LanesType(types.Type):
    """The numba type of eight doubles."""


class _MaskType(types.Type):
    """The numba type of a comparison between lanes."""


_lanes = _LanesType("Lanes")
_mask = _MaskType("LaneMask")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLAGS))


@register_jitable
def padded(length: int) -> int:
    """Round a length up to a whole number of vectors."""
    return (length + WIDTH - 1) // WIDTH * WIDTH


def _shuffle(builder: Any, vector: Any, positions: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(_POSITION, len(positions)), positions)
    return builder.shuffle_vector(vector, vector, order)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Broadcast the scalars among a call's arguments to all lanes."""
    operands = []
    for kind, value in zip(signature.args, values, strict=True):
        if isinstance(kind, types.Number):
            scalar = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), scalar, _POSITION(0))
            operands.append(_shuffle(builder, first, [0] * WIDTH))
        else:
            operands.append(value)
    return operands


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``emit(builder, *vectors)`` into the code generator that numba expects."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    return generate


def _define_binary(functions: list[Any], result: Any, emit: Callable[..., Any]) -> None:
    def infer(left: Any, right: Any) -> Any:
        numeric = all(isinstance(kind, _LanesType | types.Number) for kind in (left, right))
        if numeric and _lanes in (left, right):
            return result
        return None

    for function in functions:
        type_callable(function)(lambda _context: infer)
        for kinds in [(_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)]:
            lower_builtin(function, *kinds)(_lowering(emit))


def _define_unary(function: Any, emit: Callable[..., Any]) -> None:
    def infer(kind: Any) -> Any:
        return _lanes if kind == _lanes else None

    type_callable(function)(lambda _context: infer)
    lower_builtin(function, _lanes)(_lowering(emit))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" lets a product and a sum fuse into one instruction.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), b, a)


def _on_bits(instruction: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any, bits: int) -> Any:
        integers = builder.bitcast(value, _INTEGERS)
        result = getattr(builder, instruction)(integers, _INTEGERS([bits] * WIDTH))
        return builder.bitcast(result, _DOUBLES)

    return emit


_and = _on_bits("and_")
_or = _on_bits("or_")
_xor = _on_bits("xor")
_shift_left = _on_bits("shl")
_shift_right = _on_bits("lshr")

_define_binary([operator.add, operator.iadd], _lanes, _arithmetic("fadd"))
_define_binary([operator.sub, operator.isub], _lanes, _arithmetic("fsub"))
_define_binary([operator.mul, operator.imul], _lanes, _arithmetic("fmul"))
_define_binary([operator.truediv], _lanes, _arithmetic("fdiv"))
_define_binary([operator.lt], _mask, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define_binary([operator.gt], _mask, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define_unary(operator.neg, lambda builder, a: _xor(builder, a, _SIGN_BIT))
_define_unary(abs, lambda builder, a: _and(builder, a, ~_SIGN_BIT))


def _element(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Point at ``array[index]``, given the types and the values of those two."""
    array_type, index_type = kinds
    array = context.make_array(array_type)(context, builder, values[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True)
    ]
    return cgutils.get_item_pointer(context, builder, array_type, array, index)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """Point at the vector that starts at ``array[index]``, and give its LLVM type."""
    element = _element(context, builder, signature.args[:2], values[:2])
    stored = ir.VectorType(context.get_data_type(signature.args[0].dtype), WIDTH)
    return builder.bitcast(element, stored.as_pointer()), stored


def _scattered(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Point at the elements of a row that a vector of offsets picks."""
    row = _element(context, builder, signature.args[:2], values[:2])
    offsets = _element(context, builder, signature.args[2:4], values[2:4])
    picked = [builder.load(builder.gep(offsets, [_POSITION(i)])) for i in range(WIDTH)]
    return [builder.gep(row, [offset]) for offset in picked]


def _addressable(array: Any, index: Any) -> bool:
    return array.layout == "C" and array.dtype in types.real_domain and len(index) == array.ndim


@intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    """Read along the last axis of a C-ordered float array, from a tuple index onwards."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, stored = _address(context, builder, signature, values)
        vector = builder.load(address, align=4, typ=stored)
        return vector if stored == _DOUBLES else builder.fpext(vector, _DOUBLES)

    if not _addressable(array, index):
        return None
    return _lanes(array, index), generate


@intrinsic
def store(_typing: Any, array: Any, index: Any, _value: Any) -> Any:
    """Write along the last axis of a C-ordered float array, from a tuple index onwards."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, stored = _address(context, builder, signature, values)
        _, _, vector = values
        if stored != _DOUBLES:
            vector = builder.fptrunc(vector, stored)
        builder.store(vector, address, align=4)
        return context.get_dummy_value()

    if not _addressable(array, index):
        return None
    return types.void(array, index, _lanes), generate


@intrinsic
def gather(_typing: Any, table: Any, row: Any, offsets: Any, start: Any) -> Any:
    """Read doubles that lie ``offsets[start : start + WIDTH]`` beyond ``table[row]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _DOUBLES(ir.Undefined)
        for i, address in enumerate(_scattered(context, builder, signature, values)):
            vector = builder.insert_element(vector, builder.load(address), _POSITION(i))
        return vector

    return _lanes(table, row, offsets, start), generate


@intrinsic
def scatter(_typing: Any, table: Any, row: Any, offsets: Any, start: Any, _value: Any) -> Any:
    """Write each lane to the element that ``gather`` would read."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[-1]
        for i, address in enumerate(_scattered(context, builder, signature, values)):
            builder.store(builder.extract_element(vector, _POSITION(i)), address)
        return context.get_dummy_value()

    return types.void(table, row, offsets, start, _lanes), generate


@intrinsic
def scatter_add(_typing: Any, table: Any, row: Any, offsets: Any, start: Any, _value: Any) -> Any:
    """Add each lane to the element that ``gather`` would read. Offsets may repeat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[-1]
        for i, address in enumerate(_scattered(context, builder, signature, values)):
            lane = builder.extract_element(vector, _POSITION(i))
            builder.store(builder.fadd(builder.load(address), lane), address)
        return context.get_dummy_value()

    return types.void(table, row, offsets, start, _lanes), generate


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """Put one number in every lane."""
    return _lanes(value), _lowering(lambda _builder, vector: vector)


@intrinsic
def lane_numbers(_typing: Any) -> Any:
    """Give 0, 1, ..., ``WIDTH - 1``."""
    return _lanes(), _lowering(lambda _builder: _DOUBLES([float(i) for i in range(WIDTH)]))


@intrinsic
def lane(_typing: Any, value: Any, position: Any) -> Any:
    """Give one lane."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(value, position), generate


@intrinsic
def where(_typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose between two values, lane by lane."""
    return _lanes(mask, yes, no), _lowering(lambda builder, *operands: builder.select(*operands))


def _window(start: int) -> Callable[..., Any]:
    order = ir.VectorType(_POSITION, WIDTH)(list(range(start, start + WIDTH)))
    return _lowering(lambda builder, lower, upper: builder.shuffle_vector(lower, upper, order))


@intrinsic
def shift_up(_typing: Any, lower: Any, value: Any) -> Any:
    """Move every lane up by one, taking the first from the top of the vector below."""
    return _lanes(lower, value), _window(WIDTH - 1)


@intrinsic
def shift_down(_typing: Any, value: Any, upper: Any) -> Any:
    """Move every lane down by one, taking the last from the bottom of the vector above."""
    return _lanes(value, upper), _window(1)


@intrinsic
def any_lane(_typing: Any, mask: Any) -> Any:
    """Tell whether a comparison holds in some lane."""

    def emit(builder: Any, flags: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(flags, bits), bits(0))

    return types.boolean(mask), _lowering(emit)


@intrinsic
def at_least(_typing: Any, value: Any, bound: Any) -> Any:
    """Take the larger of two values, lane by lane. A NaN in ``value`` survives."""
    return _lanes(value, bound), _lowering(_larger)


@intrinsic
def at_most(_typing: Any, value: Any, bound: Any) -> Any:
    """Take the smaller of two values, lane by lane. A NaN in ``value`` survives."""
    return _lanes(value, bound), _lowering(_smaller)


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    """Fold a vector in halves: the order is fixed, so every processor rounds alike."""

    def emit(builder: Any, vector: Any) -> Any:
        while vector.type.count > 1:
            half = vector.type.count // 2
            lower = _shuffle(builder, vector, list(range(half)))
            upper = _shuffle(builder, vector, list(range(half, 2 * half)))
            vector = combine(builder, lower, upper)
        return builder.extract_element(vector, _POSITION(0))

    return _lowering(emit)


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    """Add up the lanes."""
    return types.float64(value), _reduction(_arithmetic("fadd"))


@intrinsic
def largest(_typing: Any, value: Any) -> Any:
    """Take the largest lane."""
    return types.float64(value), _reduction(_larger)


@intrinsic
def low_bits_to_exponent(_typing: Any, value: Any) -> Any:
    """Give ``2 ** (n - 1023)``, where ``n`` is the integer in a double's lowest bits."""
    return _lanes(value), _lowering(
        lambda builder, vector: _shift_left(builder, vector, _MANTISSA_BITS)
    )


@intrinsic
def exponent_to_low_bits(_typing: Any, value: Any) -> Any:
    """Give ``2 ** 52 + 1023 + floor(log2(value))`` for a positive, normal double."""

    def emit(builder: Any, vector: Any) -> Any:
        exponent = _shift_right(builder, vector, _MANTISSA_BITS)
        two_to_the_52 = (_EXPONENT_BIAS + _MANTISSA_BITS) << _MANTISSA_BITS
        return _or(builder, exponent, two_to_the_52)

    return _lanes(value), _lowering(emit)
