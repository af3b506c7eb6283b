"""A Numba type that holds eight floats and computes on all of them at once.

Kernels use it to solve eight small problems side by side, in code that reads like the scalar
algorithm. Numba's own vectoriser cannot do that: it handles innermost loops only. LLVM maps
the type to whatever vector registers the processor has.

Lanes have the precision of the array that they were loaded from. `+ - * /` work between lanes of
one precision, and between lanes and numbers. The functions here can be called
from compiled code only.

This module leans on Numba's private interfaces, and can have no fall-back: plain Numba has no such
type, so every kernel would have to be written twice. Numba's upper bound is what protects it.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import StarArgTuple, UniTuple
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dsplines.core.types import Floats

WIDTH = 8
#: For annotations: the type exists only in compiled code.
Lanes: TypeAlias = Any

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_POINTER = _FLOATS.as_pointer()
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_SINGLES = ir.VectorType(ir.FloatType(), WIDTH)


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


def _vector(lanes_type: Any) -> Any:
    return _SINGLES if lanes_type.dtype == types.float32 else _FLOATS


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _vector(numba_type))


register_model(LanesType)(_LanesModel)
_LANES = LanesType(types.float64)


def _common(kinds: Iterable[Any]) -> Any:
    """The type of the lanes among some operands; double precision if all are numbers."""
    return next((kind for kind in kinds if isinstance(kind, LanesType)), _LANES)


def aligned(*shape: int, dtype: type = np.float64) -> Floats:
    """Return zeros of shape (*shape, WIDTH), with each set of lanes in one cache line."""
    size = math.prod(shape) * WIDTH
    memory: Floats = np.zeros(size + WIDTH, dtype)
    start = -memory.ctypes.data // memory.itemsize % WIDTH
    return memory[start : start + size].reshape(*shape, WIDTH)


def _shuffle(builder: Any, left: Any, right: Any, order: Iterable[int]) -> Any:
    places = list(order)
    return builder.shuffle_vector(left, right, ir.VectorType(cgutils.int32_t, len(places))(places))


def _spread(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if kind == wanted:
        return value
    number = context.cast(builder, value, kind, wanted.dtype)
    first = builder.insert_element(_vector(wanted)(ir.Undefined), number, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _operands(context: Any, builder: Any, values: Any, kinds: Any) -> list[Any]:
    pairs = zip(values, kinds, strict=True)
    return [_spread(context, builder, value, kind, _common(kinds)) for value, kind in pairs]


def _call(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    function_type = ir.FunctionType(vector, [vector] * len(values))
    full_name = f"llvm.{name}.v{WIDTH}f{32 if vector == _SINGLES else 64}"
    function = cgutils.get_or_insert_function(builder.module, function_type, full_name)
    return builder.call(function, values)


def _define_operator(function: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        known = all(isinstance(side, LanesType | types.Number) for side in (left, right))
        has_lanes = any(isinstance(side, LanesType) for side in (left, right))
        return _common((left, right)) if known and has_lanes else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _operands(context, builder, arguments, signature.args)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    type_callable(function)(lambda context: typer)
    for pair in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        lower_builtin(function, *pair)(generate)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():  # noqa: C408
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _operation(emit: Callable[..., Any], result: Any = None) -> Any:
    """Make a compiled function of lanes or numbers from `emit(builder, *vectors)`."""

    def define(typing_context: Any, *operands: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[0])
            return emit(builder, *_operands(context, builder, values, operands))

        return (result or _common(operands))(StarArgTuple.from_types(operands)), generate

    define.__name__ = define.__qualname__ = f"lanes_operation_{emit.__code__.co_firstlineno}"
    return intrinsic(define)


def _address(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, kinds: Any
) -> Any:
    structure = context.make_array(array_type)(context, builder, array)
    shape = cgutils.unpack_tuple(builder, structure.shape)
    positions = zip(cgutils.unpack_tuple(builder, index), kinds, strict=True)
    offset = context.get_constant(types.intp, 0)
    for axis, (position, kind) in enumerate(positions):
        position = context.cast(builder, position, kind, types.intp)
        offset = builder.add(builder.mul(offset, shape[axis]), position)
    if len(kinds) < array_type.ndim:
        offset = builder.mul(offset, offset.type(WIDTH))
    return builder.bitcast(builder.gep(structure.data, [offset]), _vector(array_type).as_pointer())


def _addressable(array: Any, index: Any) -> bool:
    return (
        array.layout == "C"
        and isinstance(array.dtype, types.Float)
        and array.ndim - len(index) in (0, 1)
    )


def _load(typing_context: Any, array: Any, *index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _address(context, builder, array, arguments[0], arguments[1], index), align=4
        )

    signature = LanesType(array.dtype)(array, StarArgTuple.from_types(index))
    return (signature, generate) if _addressable(array, index) else None


def _store(typing_context: Any, value: Any, array: Any, *index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments[1], arguments[2], index)
        lanes = _spread(context, builder, arguments[0], value, LanesType(array.dtype))
        builder.store(lanes, address, align=4)
        return context.get_dummy_value()

    signature = types.none(value, array, StarArgTuple.from_types(index))
    return (signature, generate) if _addressable(array, index) else None


def _prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        position = context.cast(builder, arguments[1], offset, types.intp)
        address = builder.bitcast(builder.gep(data, [position]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])
        return context.get_dummy_value()

    return types.none(array, offset), generate


def _transpose(typing_context: Any, source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sources, targets = (
            builder.bitcast(context.make_array(kind)(context, builder, array).data, _POINTER)
            for kind, array in zip((source, target), arguments, strict=True)
        )
        places = [cgutils.int32_t(row) for row in range(WIDTH)]
        rows = [builder.load(builder.gep(sources, [place]), align=8) for place in places]
        # Squares of side 1, 2 and then 4 change places across the diagonal.
        for side in 1, 2, 4:
            low = [lane - side + WIDTH if lane & side else lane for lane in range(WIDTH)]
            high = [lane + side for lane in low]
            rows = [
                _shuffle(builder, rows[row & ~side], rows[row | side], high if row & side else low)
                for row in range(WIDTH)
            ]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, builder.gep(targets, [place]), align=8)
        return context.get_dummy_value()

    return types.none(source, target), generate


def _load_columns(typing_context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        structure = context.make_array(array)(context, builder, arguments[0])
        rows = builder.extract_value(structure.shape, 1)
        first = context.cast(builder, arguments[1], row, types.intp)
        pairs = builder.bitcast(structure.data, ir.VectorType(ir.DoubleType(), 2).as_pointer())

        def joined(lanes: range, half: int) -> Any:
            if len(lanes) == 1:
                line = builder.add(builder.mul(rows, rows.type(lanes[0])), first)
                place = builder.add(builder.add(line, line), rows.type(half))
                return builder.load(builder.gep(pairs, [place]), align=8)
            middle = len(lanes) // 2
            parts = joined(lanes[:middle], half), joined(lanes[middle:], half)
            return _shuffle(builder, *parts, range(2 * len(lanes)))

        # Pairs are loaded to their places, which leaves only neighbours to be exchanged.
        columns = []
        for half in 0, 1:
            even, odd = (joined(range(start, WIDTH, 2), half) for start in (0, 1))
            for item in 0, 1:
                order = [(lane & ~1) + item + WIDTH * (lane & 1) for lane in range(WIDTH)]
                columns.append(_shuffle(builder, even, odd, order))
        return context.make_tuple(builder, signature.return_type, columns)

    return UniTuple(_LANES, 4)(array, row), generate


def _total(builder: Any, vector: Any) -> Any:
    for half in 4, 2, 1:
        order = [lane ^ half for lane in range(WIDTH)]
        vector = builder.fadd(vector, _shuffle(builder, vector, vector, order))
    return builder.extract_element(vector, ir.IntType(32)(0))


def _exponent(builder: Any, vector: Any) -> Any:
    # The exponent bits, put in the mantissa of 2**52, give a float without a conversion.
    bits = builder.lshr(builder.bitcast(vector, _BITS), _BITS([52] * WIDTH))
    shifted = builder.bitcast(builder.or_(bits, _BITS([0x433 << 52] * WIDTH)), _FLOATS)
    return builder.fsub(shifted, _FLOATS([2.0**52 + 1023] * WIDTH))


def _power_of_two(builder: Any, vector: Any) -> Any:
    bits = builder.bitcast(builder.fadd(vector, _FLOATS([2.0**52 + 1023] * WIDTH)), _BITS)
    return builder.bitcast(builder.shl(bits, _BITS([52] * WIDTH)), _FLOATS)


def _rough_inverse_fourth_root(builder: Any, vector: Any) -> Any:
    roots = _call(builder, "sqrt", _call(builder, "sqrt", builder.fptrunc(vector, _SINGLES)))
    return builder.fpext(builder.fdiv(_SINGLES([1.0] * WIDTH), roots), _FLOATS)


def rearrangement(*places: int | None) -> Any:
    """Make a compiled function that takes the lanes at these places, and zero for None."""
    order = [WIDTH if place is None else place for place in places]
    return _operation(lambda builder, vector: _shuffle(builder, vector, vector.type(None), order))


def _any_less(builder: Any, left: Any, right: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<", left, right), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _choose(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


#: `load(array, *index)`: eight neighbouring floats of a C-contiguous array, from the element
#: at `index`. Where the last axis has length WIDTH, its index can be left out. No bounds check.
load = intrinsic(_load)
#: `store(value, array, *index)`: the reverse of `load`.
store = intrinsic(_store)
#: `load_columns(array, row)`: the four columns of `array[:, row]`, which is shaped (WIDTH, 4).
load_columns = intrinsic(_load_columns)
#: `prefetch(array, offset)`: ask for an element, counted from the first, ahead of its use.
prefetch = intrinsic(_prefetch)
#: `transpose(source, target)`: for C-contiguous arrays shaped (WIDTH, WIDTH).
transpose = intrinsic(_transpose)
#: `fill(number)`: the number in every lane.
fill = _operation(lambda builder, value: value)
#: `fill_like(lanes, number)`: the same, in the precision of other lanes.
fill_like = _operation(lambda builder, _, value: value)
#: `total(lanes)`: the sum over the lanes, as a number.
total = _operation(_total, types.float64)
#: `widened(lanes)`: in double precision.
widened = _operation(
    lambda builder, value: value if value.type == _FLOATS else builder.fpext(value, _FLOATS), _LANES
)
root = _operation(lambda builder, value: _call(builder, "sqrt", value))
#: The power -1/4, in single precision.
rough_inverse_fourth_root = _operation(_rough_inverse_fourth_root)
floor = _operation(lambda builder, value: _call(builder, "floor", value))
absolute = _operation(lambda builder, value: _call(builder, "fabs", value))
#: `pushed(lanes, number)`: the lanes without the first, and then the number.
pushed = _operation(lambda builder, old, new: _shuffle(builder, old, new, range(1, WIDTH + 1)))
#: `any_less(a, b)`: whether a < b in some lane.
any_less = _operation(_any_less, types.boolean)
#: `where_less(a, b, then, otherwise)`: `then` in the lanes where a < b.
where_less = _operation(_choose)
minimum = _operation(lambda builder, a, b: _choose(builder, a, b, a, b))
maximum = _operation(lambda builder, a, b: _choose(builder, b, a, a, b))
#: `exponent(lanes)`: floor(log2) of positive normal numbers.
exponent = _operation(_exponent)
#: `power_of_two(lanes)`: for whole numbers from -1022 to 1023.
power_of_two = _operation(_power_of_two)
