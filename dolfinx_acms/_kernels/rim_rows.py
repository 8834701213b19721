"""The rows R = [K_GI, H] that a subdomain's matrix has on its rim G, where K_GG = H + H'.

With them, the factor of K_II alone applies the Schur block. They are compressed rows, padded with
zeros to a multiple of four, and each starts with its entry on the diagonal. As in `triangular`,
x is a vector or a block of columns.
"""

from dolfinx_acms._base.types import Array, Ints, Mask, Reals
from dolfinx_acms._kernels import triangular
from dolfinx_acms._kernels.jit import kernel, unsigned
from dolfinx_acms._kernels.lanes import WIDTH, is_zero, load, prefetch, store, width

PADDING = 3  # the most zeros that a row gets
_AHEAD = 256  # entries by which a pass asks the memory ahead of its need
_1, _2, _3, _4 = (unsigned(n) for n in range(1, 5))

Rows = tuple[Ints, Array, Reals]


@kernel
def compress(matrix: tuple[Ints, Ints, Reals], rim: Ints, is_inside: Mask, rows: Rows) -> None:
    """Store R, from the rows of K, in values that are zero. It may write one entry too many."""
    indptr, indices, data = matrix
    starts, columns, values = rows
    end = unsigned(0)
    for i in range(len(rim)):
        row = rim[i]
        first = end
        columns[first] = row
        end += _1
        for k in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
            if indices[k] == row:
                values[first] = 0.5 * data[k]
            columns[end] = indices[k]
            values[end] = data[k]
            is_wanted = is_inside[unsigned(indices[k])] | (indices[k] > row)
            end += unsigned(is_wanted & (data[k] != 0.0))
        values[end] = 0.0
        while end % _4:
            columns[end] = row
            end += _1
        starts[i + 1] = end


@kernel
def subtract_transposed(rows: Rows, on_rim: Reals, x: Reals) -> None:
    """Compute x -= R' on_rim."""
    starts, columns, values = rows
    for i in range(unsigned(len(on_rim))):
        for j in range(0, width(x), WIDTH):
            known = load(on_rim, i, j)
            k, stop = unsigned(starts[i]), unsigned(starts[i + _1])
            while k != stop and not is_zero(known):
                prefetch(values, k + unsigned(_AHEAD))
                for m in (k, k + _1, k + _2, k + _3):
                    store(x, columns[m], j, load(x, columns[m], j) - values[m] * known)
                k += _4


@kernel
def add_product(rows: Rows, x: Reals, on_rim: Reals) -> None:
    """Compute on_rim += R x."""
    starts, columns, values = rows
    for i in range(unsigned(len(on_rim))):
        for j in range(0, width(x), WIDTH):
            total = load(on_rim, i, j)
            k, stop = unsigned(starts[i]), unsigned(starts[i + _1])
            while k != stop:
                a = values[k] * load(x, columns[k], j)
                a = a + values[k + _1] * load(x, columns[k + _1], j)
                b = values[k + _2] * load(x, columns[k + _2], j)
                b = b + values[k + _3] * load(x, columns[k + _3], j)
                total = total + (a + b)
                k += _4
            store(on_rim, i, j, total)


@kernel
def apply_schur(
    rows: Rows, factor: triangular.Factor, on_rim: Reals, images: Reals, work: Reals
) -> None:
    """Set images = (K_GG - K_GI K_II^-1 K_IG) on_rim. `work` is zero, with a row to spare."""
    starts, columns, _ = rows
    subtract_transposed(rows, on_rim, work)
    for i in range(unsigned(len(on_rim))):
        for j in range(0, width(work), WIDTH):
            store(images, i, j, -1.0 * load(work, columns[unsigned(starts[i])], j))
            store(work, columns[unsigned(starts[i])], j, load(on_rim, i, j))
    triangular.forward(factor, work, work[-1:])
    triangular.backward(factor, work)
    add_product(rows, work, images)
