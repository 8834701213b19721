"""Eight doubles as one value, for kernels whose inner loops are too short for the compiler.

Numba's own vectorized loops spend a dozen cycles on checks before their first product. Lanes take
+, - and * with each other and with numbers, and LLVM maps them to the registers that the CPU has.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dolfinx_acms._base.types import Array, Reals
from dolfinx_acms._kernels.jit import kernel

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT = ir.IntType(32)
_INDICES = ir.VectorType(ir.IntType(64), WIDTH)
_ALIGNMENT = _INT(8)
ZERO = ir.Constant(_VECTOR, None)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_LANES = _Lanes("dolfinx_acms.lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def broadcast(builder: Any, value: Any) -> Any:
    """Emit a vector that has a number in every lane. A vector stays as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    zeros = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    first = builder.insert_element(zeros, value, _INT(0))
    return builder.shuffle_vector(first, zeros, ir.Constant(ir.VectorType(_INT, WIDTH), None))


def _define(operation: Any, instruction: str) -> None:
    pairs = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]
    type_callable(operation)(lambda _: lambda a, b: _LANES if (a, b) in pairs else None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [broadcast(builder, value) for value in values]
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for pair in pairs:
        lower_builtin(operation, *pair)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def address(builder: Any, array: Any, i: Any, j: Any, *, is_strided: bool = False) -> Any:
    """Emit the address of array[i, j]. Unless it `is_strided`, its rows are contiguous."""
    row_stride, column_stride = cgutils.unpack_tuple(builder, array.strides)
    across = builder.mul(j, column_stride if is_strided else j.type(8))
    start = builder.bitcast(array.data, cgutils.voidptr_t)
    row = builder.gep(start, [builder.mul(i, row_stride)])
    return builder.bitcast(builder.gep(row, [across]), array.data.type)


def within_row(builder: Any, array: Any, j: Any) -> Any:
    """Emit a mask of the lanes from column j on that a row has."""
    room = builder.sub(builder.extract_value(array.shape, 1), j)
    numbers = ir.Constant(_INDICES, list(range(WIDTH)))
    return builder.icmp_signed("<", numbers, broadcast(builder, room))


def _masked(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(
        builder.module, prototype, f"llvm.masked.{name}.v8f64.p0"
    )
    return builder.call(function, arguments)


def read(builder: Any, start: Any, mask: Any) -> Any:
    """Emit the load of a vector, with zeros outside the mask, if there is one."""
    pointer = builder.bitcast(start, _VECTOR.as_pointer())
    if mask is None:
        return builder.load(pointer, align=8)
    return _masked(builder, "load", _VECTOR, [pointer, _ALIGNMENT, mask, ZERO])


def write(builder: Any, start: Any, mask: Any, vector: Any) -> None:
    """Emit the store of a vector, within the mask, if there is one."""
    pointer = builder.bitcast(start, _VECTOR.as_pointer())
    if mask is None:
        builder.store(vector, pointer, align=8)
    else:
        _masked(builder, "store", ir.VoidType(), [vector, pointer, _ALIGNMENT, mask])


def _access(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """Return the address of a[i, j], whether a whole vector fits in the row, and what does."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    i, j = (context.cast(builder, values[k], signature.args[k], types.int64) for k in (1, 2))
    room = builder.sub(builder.extract_value(array.shape, 1), j)
    fits = builder.icmp_signed(">=", room, room.type(WIDTH))
    return address(builder, array, i, j), fits, within_row(builder, array, j)


def _entry(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return the address of a[i], in a contiguous vector."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    i = context.cast(builder, values[1], signature.args[1], types.int64)
    return builder.gep(array.data, [i], inbounds=True)


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if signature.args[0].ndim == 1:
        return builder.load(_entry(context, builder, signature, values))
    start, fits, mask = _access(context, builder, signature, values)
    result = cgutils.alloca_once(builder, _VECTOR)
    with builder.if_else(fits, likely=True) as (whole, partial):
        with whole:
            builder.store(read(builder, start, None), result)
        with partial:
            builder.store(read(builder, start, mask), result)
    return builder.load(result)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    if signature.args[0].ndim == 1:
        builder.store(values[3], _entry(context, builder, signature, values))
        return
    start, fits, mask = _access(context, builder, signature, values)
    with builder.if_else(fits, likely=True) as (whole, partial):
        with whole:
            write(builder, start, None, values[3])
        with partial:
            write(builder, start, mask, values[3])


def _width(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if signature.args[0].ndim == 1:
        return context.get_constant(types.int64, 1)
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.extract_value(array.shape, 1)


def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> None:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    start = builder.bitcast(builder.gep(array.data, [values[1]]), cgutils.voidptr_t)
    prototype = ir.FunctionType(ir.VoidType(), [start.type, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
    builder.call(function, [start, _INT(0), _INT(3), _INT(1)])  # to read, and keep, data


def _is_zero(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if signature.args[0] != _LANES:
        return builder.fcmp_ordered("==", values[0], values[0].type(0))
    differs = builder.fcmp_unordered("!=", values[0], ZERO)
    bits = builder.bitcast(differs, ir.IntType(WIDTH))
    return builder.icmp_unsigned("==", bits, bits.type(0))


def _maximum(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *values), *values)


def _of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = ZERO
    for n, number in enumerate(cgutils.unpack_tuple(builder, values[0])):
        vector = builder.insert_element(vector, number, _INT(n))
    return vector


def _lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


def _fold(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = values[0]
    for bit in (2, 1):
        partners = ir.Constant(ir.VectorType(_INT, WIDTH), [n ^ bit for n in range(WIDTH)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
    return vector


# load(a, i, j) is a[i, j : j + 8], with zeros past the end of the row, and store(a, i, j, lanes)
# writes it. The rows of `a` must be contiguous. For a vector, whose width is 1, they take a[i].
# So one kernel serves both a single load and a block.
width: Callable[[Reals], int] = intrinsic(lambda _, a: (types.int64(a), _width))
load: Callable[[Reals, Any, Any], Any] = intrinsic(
    lambda _, a, i, j: ((_LANES if a.ndim == 2 else types.float64)(a, i, j), _load)
)
store: Callable[[Reals, Any, Any, Any], None] = intrinsic(
    lambda _, a, i, j, lanes: (types.void(a, i, j, lanes), _store)
)
# prefetch(a, k) asks the memory for entry k of a contiguous array. It may lie outside.
prefetch: Callable[[Array, Any], None] = intrinsic(
    lambda _, a, k: (types.void(a, types.int64), _prefetch)
)
maximum: Callable[[Any, Any], Any] = intrinsic(lambda _, a, b: (_LANES(a, b), _maximum))
# of(numbers) makes lanes from a tuple of eight, and lane(lanes, n) reads one.
of: Callable[[tuple[float, ...]], Any] = intrinsic(lambda _, numbers: (_LANES(numbers), _of))
lane: Callable[[Any, int], float] = intrinsic(
    lambda _, lanes, n: (types.float64(lanes, types.int64), _lane)
)
# fold(lanes) has the sum of the first four in each of those, and likewise for the last four.
fold: Callable[[Any], Any] = intrinsic(lambda _, lanes: (_LANES(lanes), _fold))
is_zero: Callable[[Any], bool] = intrinsic(lambda _, lanes: (types.boolean(lanes), _is_zero))
zero: Callable[[], Any] = intrinsic(lambda _: (_LANES(), lambda *_: ZERO))


@kernel
def aligned(rows: int, columns: int) -> Reals:
    """Return an empty matrix that starts on a cache line, where lanes are twice as quick."""
    room = np.empty(rows * columns + WIDTH)
    skip = -(np.int64(room.ctypes.data) // 8) % WIDTH
    return room[skip : skip + rows * columns].reshape((rows, columns))


def aligned_block(rows: int, columns: int) -> Reals:
    """Do the same for a large one. NumPy asks for huge pages, which Numba does not."""
    room = np.empty(rows * columns + WIDTH)
    skip = -(room.ctypes.data // 8) % WIDTH
    return room[skip : skip + rows * columns].reshape(rows, columns)


def zeros(rows: int, columns: int) -> Reals:
    """Return such a matrix of zeros."""
    if columns == 1:
        return np.zeros((rows, 1))
    block = aligned(rows, columns)
    block.fill(0.0)
    return block


def padded(columns: Sequence[Reals]) -> Reals:
    """Return some columns side by side, with zeros up to whole lanes, which are quicker."""
    block = zeros(len(columns[0]), -(-len(columns) // WIDTH) * WIDTH)
    for j, column in enumerate(columns):
        block[:, j] = column
    return block
