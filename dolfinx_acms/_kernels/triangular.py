"""Factors L D L' in compressed rows, for solves that are as quick as memory can deliver them.

Row r eliminates the unknown pivots[r], has 1 / D in inverses[r], and its entries of L' in `columns`
and `values` from indptr[r] to indptr[r + 1]. Rows are padded with zeros to a multiple of four.
Unknowns that no row eliminates are the rim. Loads and solutions are the columns of x.
"""

from dolfinx_acms._base.types import Array, Ints, Mask, Reals
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.jit import inner, kernel, unsigned

PADDING = 3  # the most zeros that a row gets
_AHEAD = 256  # entries by which a sweep asks the memory ahead of its need


@kernel
def compress(
    front_pivots: Ints,
    offsets: Ints,
    unknowns: Ints,
    panels: Reals,
    pivots: Array,
    inverses: Reals,
    indptr: Ints,
    columns: Array,
    values: Reals,
) -> None:
    """Store factored fronts, less their zeros, from indptr[0] on. It may write one too many."""
    row = start = unsigned(0)
    end = unsigned(indptr[0])
    for f in range(len(front_pivots)):
        first = unsigned(offsets[f])
        size = unsigned(offsets[f + 1] - offsets[f])
        for i in range(unsigned(front_pivots[f])):
            root = panels[start + i]
            pivots[row] = unknowns[first + i]
            inverses[row] = root * root
            for j in range(i + unsigned(1), size):
                columns[end] = unknowns[first + j]
                values[end] = panels[start + j] * root
                end += unsigned(panels[start + j] != 0.0)
            while end % unsigned(4):
                columns[end] = pivots[row]
                values[end] = 0.0
                end += unsigned(1)
            row += unsigned(1)
            start += size
            indptr[row] = end


@kernel
def compress_rim(
    matrix: tuple[Ints, Ints, Reals],
    rim: Ints,
    is_inside: Mask,
    indptr: Ints,
    columns: Array,
    values: Reals,
) -> None:
    """Store [K_GI, H], where K_GG = H + H'. Each row starts with its entry on the diagonal."""
    starts, indices, data = matrix
    end = unsigned(0)
    for i in range(len(rim)):
        row = rim[i]
        first = end
        columns[first] = row
        values[first] = 0.0
        end += unsigned(1)
        for k in range(unsigned(starts[row]), unsigned(starts[row + 1])):
            if indices[k] == row:
                values[first] = 0.5 * data[k]
            columns[end] = indices[k]
            values[end] = data[k]
            end += unsigned(is_inside[unsigned(indices[k])] | (indices[k] > row))
        while end % unsigned(4):
            columns[end] = row
            values[end] = 0.0
            end += unsigned(1)
        indptr[i + 1] = end


@kernel
def swap_rim(x: Reals, rim: Ints) -> None:
    """Exchange the rows of the rim with the last rows of x."""
    first = len(x) - len(rim)
    for j in range(unsigned(x.shape[1])):
        for i in range(len(rim)):
            own, other = unsigned(rim[i]), unsigned(first + i)
            x[own, j], x[other, j] = x[other, j], x[own, j]


@kernel
def forward_one(
    pivots: Array, inverses: Reals, indptr: Ints, columns: Array, values: Reals, x: Reals
) -> float:
    """Solve in place with L D, which condenses a vector onto the rim. Return f' K^-1 f."""
    one, two, three, four = unsigned(1), unsigned(2), unsigned(3), unsigned(4)
    energy = 0.0
    for row in range(unsigned(len(pivots))):
        known = x[pivots[row]]
        if known == 0.0:  # so a load of small support costs little
            continue
        k = unsigned(indptr[row])
        stop = unsigned(indptr[row + one])
        while k != stop:
            lanes.prefetch(values, k + unsigned(_AHEAD))
            lanes.prefetch(columns, k + unsigned(2 * _AHEAD))
            x[columns[k]] -= known * values[k]
            x[columns[k + one]] -= known * values[k + one]
            x[columns[k + two]] -= known * values[k + two]
            x[columns[k + three]] -= known * values[k + three]
            k += four
        x[pivots[row]] = known * inverses[row]
        energy += known * inverses[row] * known
    return energy


@kernel
def backward_one(pivots: Array, indptr: Ints, columns: Array, values: Reals, x: Reals) -> None:
    """Solve in place with L', given a vector's values on the rim. Memory is read backwards."""
    one, two, three, four = unsigned(1), unsigned(2), unsigned(3), unsigned(4)
    for step in range(len(pivots) - 1, -1, -1):
        row = unsigned(step)
        k = unsigned(indptr[row + one])
        stop = unsigned(indptr[row])
        even = x[pivots[row]]
        odd = 0.0
        while k != stop:
            k -= four
            lanes.prefetch(values, k - unsigned(_AHEAD))
            odd += values[k + three] * x[columns[k + three]]
            even -= values[k + two] * x[columns[k + two]]
            odd += values[k + one] * x[columns[k + one]]
            even -= values[k] * x[columns[k]]
        x[pivots[row]] = even - odd


@inner
def _fetch(x: Reals) -> None:
    """Bring a block into the cache in order, which is quicker than in that of the pivots."""
    for k in range(0, x.size, lanes.WIDTH):
        lanes.prefetch(x, k)


@kernel
def forward(
    pivots: Array,
    inverses: Reals,
    indptr: Ints,
    columns: Array,
    values: Reals,
    x: Reals,
    energies: Reals,
) -> None:
    """Do as `forward_one` does for all columns, eight in a pass. `energies` is one row."""
    _fetch(x)
    for j in range(0, x.shape[1], lanes.WIDTH):
        energy = lanes.zero()
        for row in range(unsigned(len(pivots))):
            known = lanes.load(x, pivots[row], j)
            if lanes.is_zero(known):
                continue
            for k in range(unsigned(indptr[row]), unsigned(indptr[row + unsigned(1)]), unsigned(4)):
                lanes.prefetch(values, k + unsigned(_AHEAD))
                for step in range(unsigned(4)):
                    target = columns[k + step]
                    lanes.store(x, target, j, lanes.load(x, target, j) - values[k + step] * known)
            lanes.store(x, pivots[row], j, inverses[row] * known)
            energy = energy + inverses[row] * known * known
        lanes.store(energies, 0, j, energy)


@kernel
def backward(pivots: Array, indptr: Ints, columns: Array, values: Reals, x: Reals) -> None:
    """Do as `backward_one` does for all columns, eight in a pass."""
    _fetch(x)
    one, two, three, four = unsigned(1), unsigned(2), unsigned(3), unsigned(4)
    for j in range(0, x.shape[1], lanes.WIDTH):
        for step in range(len(pivots) - 1, -1, -1):
            row = unsigned(step)
            k = unsigned(indptr[row + one])
            stop = unsigned(indptr[row])
            p = lanes.load(x, pivots[row], j)
            q = r = s = lanes.zero()
            while k != stop:
                k -= four
                lanes.prefetch(values, k - unsigned(_AHEAD))
                s = s - values[k + three] * lanes.load(x, columns[k + three], j)
                r = r - values[k + two] * lanes.load(x, columns[k + two], j)
                q = q - values[k + one] * lanes.load(x, columns[k + one], j)
                p = p - values[k] * lanes.load(x, columns[k], j)
            lanes.store(x, pivots[row], j, p + (q + (r + s)))
