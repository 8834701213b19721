"""Reduce a small symmetric pencil to a tridiagonal matrix, whose eigenpairs are quick to find."""

import math

from dolfinx_acms._base.types import Reals
from dolfinx_acms._kernels.jit import kernel, unsigned
from dolfinx_acms._kernels.tiles import add_product


@kernel
def tridiagonalize(both: Reals, work: Reals) -> None:
    """Turn [A, R] into [T, Q R], where T = Q A Q' by Householder's reflections.

    Only the diagonal of T and the one above it are set. `work` has three rows as long as `both`'s.
    """
    size, width = both.shape
    for first in range(1, size - 1):
        row = unsigned(first - 1)
        tail = 0.0
        for j in range(unsigned(first + 1), unsigned(size)):
            tail += both[row, j] * both[row, j]
        if tail < 1e-200:
            continue
        head = both[row, first]
        length = math.copysign(math.sqrt(head * head + tail), head)
        both[row, first] = -length

        # With |v|^2 = 2 and p = v' [A, R], the rows lose v w' + w v', where w = p - (p v / 2) v'.
        scale = 1 / math.sqrt(length * (head + length))
        for j in range(unsigned(first), unsigned(width)):
            work[0, j] = scale * both[row, j] if j < size else 0.0
            work[1, j] = 0.0
        work[0, first] = scale * (head + length)
        rest = both[first:, first:]
        add_product(work[1:2, first:], 1.0, work[:1, first:size], rest, False)
        half = 0.0
        for j in range(unsigned(first), unsigned(size)):
            half += 0.5 * work[0, j] * work[1, j]
        for j in range(unsigned(first), unsigned(width)):
            work[1, j] -= half * work[0, j]
            work[2, j] = work[0, j]
        add_product(rest, -1.0, work[:2, first:size].T, work[1:3, first:], False)
