"""The product of dense matrices, a tile of registers at a time.

The matrices are small, so nothing is packed, and the speed does not depend on the BLAS that SciPy
is linked to. The rows of `b` and `c` must be contiguous; `a` may be a transpose.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dolfinx_acms._base.types import Reals
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.jit import BLOCK, routine

_DEPTH = 128  # terms of the sums in one pass: so many rows of a tile of b stay in the first cache
_HEIGHT = 256  # rows of c in one pass: their part of a stays in the second


def _tile_shape(context: Any) -> tuple[int, int]:
    """Return the rows and the vectors of lanes that the CPU's registers have room for."""
    features = context.codegen().magic_tuple()[2]
    return (8, 3) if "+avx512f" in features else (4, 1)


def _tile(is_whole: bool) -> Any:
    """Return a function that adds to the tile of c at i, j the terms from `first` to `last`.

    A tile that is not whole is one vector wide, and may reach past the end of a row.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        c, a, b = (context.make_array(BLOCK)(context, builder, each) for each in values[:3])
        scale, i, j, first, last = values[3:]
        height, vectors = _tile_shape(context)
        columns = [builder.add(j, j.type(lanes.WIDTH * n)) for n in range(vectors)]
        columns = columns if is_whole else columns[:1]
        mask = None if is_whole else lanes.within_row(builder, c, j)
        num_rows = builder.extract_value(c.shape, 0)
        rows = [builder.add(i, i.type(n)) for n in range(height)]
        exists = [builder.icmp_signed("<", row, num_rows) for row in rows]
        rows = [builder.select(there, row, i) for there, row in zip(exists, rows, strict=True)]
        sums = [[cgutils.alloca_once_value(builder, lanes.ZERO) for _ in columns] for _ in rows]

        def add(total: Any, factor: Any, vector: Any) -> Any:
            term = builder.fmul(lanes.broadcast(builder, factor), vector, flags=("contract",))
            return builder.fadd(total, term, flags=("contract",))

        with cgutils.for_range(builder, last, start=first) as loop:
            k = loop.index
            of_b = [lanes.read(builder, lanes.address(builder, b, k, n), mask) for n in columns]
            for row, totals in zip(rows, sums, strict=True):
                factor = builder.load(lanes.address(builder, a, row, k, is_strided=True))
                for total, vector in zip(totals, of_b, strict=True):
                    builder.store(add(builder.load(total), factor, vector), total)
        for there, row, totals in zip(exists, rows, sums, strict=True):
            with builder.if_then(there, likely=True):
                for column, total in zip(columns, totals, strict=True):
                    target = lanes.address(builder, c, row, column)
                    result = add(lanes.read(builder, target, mask), scale, builder.load(total))
                    lanes.write(builder, target, mask, result)

    signature = types.void(BLOCK, BLOCK, BLOCK, types.float64, *[types.int64] * 4)
    return intrinsic(lambda _, c, a, b, scale, i, j, first, last: (signature, generate))


def _shape(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    height, vectors = _tile_shape(context)
    sizes = [context.get_constant(types.int64, n) for n in (height, vectors * lanes.WIDTH)]
    return context.make_tuple(builder, signature.return_type, sizes)


_whole_tile, _last_tile = _tile(is_whole=True), _tile(is_whole=False)
_whole_shape = intrinsic(lambda _: (types.UniTuple(types.int64, 2)(), _shape))


@routine(types.void, BLOCK, types.float64, BLOCK, BLOCK, types.boolean)
def add_product(c: Reals, scale: float, a: Reals, b: Reals, upper: bool) -> None:
    """Compute c += scale a b. With `upper`, entries below the diagonal may be left out."""
    height, width = _whole_shape()
    rows, columns = c.shape
    for first in range(0, len(b), _DEPTH):
        last = min(first + _DEPTH, len(b))
        for top in range(0, rows, _HEIGHT):
            j = top if upper else 0
            while j < columns:
                is_whole = j + width <= columns
                following = j + (width if is_whole else lanes.WIDTH)
                bottom = min(top + _HEIGHT, min(rows, following if upper else rows))
                for i in range(top, bottom, height):
                    if is_whole:
                        _whole_tile(c, a, b, scale, i, j, first, last)
                    else:
                        _last_tile(c, a, b, scale, i, j, first, last)
                j = following
