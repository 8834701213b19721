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


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start, fits, mask = _access(context, builder, signature, values)
    result = cgutils.alloca_once(builder, _VECTOR)
    with builder.if_else(fits, likely=True) as (whole, partial):
        with whole:
            builder.store(read(builder, start, None), result)
        with partial:
            builder.store(read(builder, start, mask), result)
    return builder.load(result)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    start, fits, mask = _access(context, builder, signature, values)
    with builder.if_else(fits, likely=True) as (whole, partial):
        with whole:
            write(builder, start, None, values[3])
        with partial:
            write(builder, start, mask, values[3])


def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> None:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    start = builder.bitcast(builder.gep(array.data, [values[1]]), cgutils.voidptr_t)
    prototype = ir.FunctionType(ir.VoidType(), [start.type, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
    builder.call(function, [start, _INT(0), _INT(3), _INT(1)])  # to read, and keep, data


def _is_zero(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    differs = builder.fcmp_unordered("!=", values[0], ZERO)
    bits = builder.bitcast(differs, ir.IntType(WIDTH))
    return builder.icmp_unsigned("==", bits, bits.type(0))


def _maximum(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *values), *values)


def _first(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(values[0], _INT(0))


# load(a, i, j) is a[i, j : j + 8], with zeros past the end of the row, and store(a, i, j, lanes)
# writes it. The rows of `a` must be contiguous.
load: Callable[[Reals, Any, Any], Any] = intrinsic(lambda _, a, i, j: (_LANES(a, i, j), _load))
store: Callable[[Reals, Any, Any, Any], None] = intrinsic(
    lambda _, a, i, j, lanes: (types.void(a, i, j, lanes), _store)
)
# prefetch(a, k) asks the memory for entry k of a contiguous array. It may lie outside.
prefetch: Callable[[Array, Any], None] = intrinsic(
    lambda _, a, k: (types.void(a, types.int64), _prefetch)
)
maximum: Callable[[Any, Any], Any] = intrinsic(lambda _, a, b: (_LANES(a, b), _maximum))
first: Callable[[Any], float] = intrinsic(lambda _, lanes: (types.float64(lanes), _first))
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
