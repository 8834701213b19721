"""Between long vectors, one to a row, and the block of columns that a subdomain's sweeps take."""

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._kernels.jit import kernel, unsigned

_TILE = 64  # dofs that are transposed together, to stay in the cache


@kernel
def take_columns(rows: Reals, start: int, stop: int) -> Reals:
    """Return rows[:, start:stop].T, as a new array."""
    block = np.empty((stop - start, len(rows)))
    for top in range(0, stop - start, _TILE):
        for j in range(unsigned(len(rows))):
            for i in range(unsigned(top), unsigned(min(top + _TILE, stop - start))):
                block[i, j] = rows[j, unsigned(start) + i]
    return block


@kernel
def store(
    block: Reals,
    offsets: Reals,
    weights: Reals,
    rows: Reals,
    start: int,
    levels: Reals,
    peaks: Reals,
) -> None:
    """Put columns v, plus each component's offset, into the rows from `start` on.

    On the way, set `levels` to the weighted means of |v|, and raise `peaks` to its largest values.
    """
    size = len(block)
    levels[:] = 0.0
    for top in range(0, size, _TILE * len(offsets)):
        stop = min(top + _TILE * len(offsets), size)
        for j in range(unsigned(len(rows))):
            level = 0.0
            peak = peaks[j]
            for component in range(len(offsets)):
                offset = offsets[component, j]
                for i in range(top + component, stop, len(offsets)):
                    value = block[unsigned(i), j]
                    level += weights[unsigned(i)] * abs(value)
                    peak = abs(value) if abs(value) > peak else peak
                    rows[j, unsigned(start + i)] = value + offset
            levels[j] += level
            peaks[j] = peak
    levels /= max(weights.sum(), 1e-300)
