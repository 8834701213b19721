"""The energy and the level of columns of values on one subdomain, in a single pass each."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import lanes, packed, products
from dolfinx_acms._kernels.jit import kernel, unsigned


@kernel
def measure_level(x: Reals, weights: Reals, levels: Reals, peaks: Reals) -> None:
    """Set the row `levels` to the weighted means of |x|, and raise `peaks` to its largest."""
    share = 1 / max(weights.sum(), np.finfo(np.float64).tiny)
    for j in range(0, x.shape[1], lanes.WIDTH):
        level = lanes.zero()
        peak = lanes.load(peaks, 0, j)
        for i in range(unsigned(len(x))):
            value = lanes.load(x, i, j)
            magnitude = lanes.maximum(value, -1.0 * value)
            level = level + weights[i] * magnitude
            peak = lanes.maximum(peak, magnitude)
        lanes.store(levels, 0, j, share * level)
        lanes.store(peaks, 0, j, peak)


@kernel
def _subtract_means(x: Reals, weights: Reals, components: Ints, count: int) -> None:
    for component in range(count):
        rows = np.nonzero(components == component)[0]
        share = 1 / max(weights[rows].sum(), np.finfo(np.float64).tiny)
        for j in range(0, x.shape[1], lanes.WIDTH):
            total = lanes.zero()
            for i in rows:
                total = total + weights[i] * lanes.load(x, i, j)
            for i in rows:
                if x.shape[1] == 1:
                    x[i, 0] -= share * lanes.first(total)
                else:
                    lanes.store(x, i, j, lanes.load(x, i, j) - share * total)


@kernel
def measure_rim(
    schur: Reals,
    places: Ints,
    weights: Reals,
    components: Ints,
    floating: int,
    traces: Reals,
    images: Reals,
    measures: Reals,
) -> None:
    """Add S^t times traces to `images`, and measure them on this rim.

    The rows of `measures` get the energy, the weighted sum of squares, the level and the peak.
    Constants in the first `floating` components have no energy, and are taken out to save digits.
    """
    x = products.take_rows(traces, places)
    measure_level(x, weights, measures[2:3], measures[3:4])
    _subtract_means(x, weights, components, floating)
    y = packed.multiply(schur, x)
    products.add_rows(images, places, y)
    for j in range(0, x.shape[1], lanes.WIDTH):
        energy = squares = lanes.zero()
        for i in range(unsigned(len(x))):
            value = lanes.load(x, i, j)
            energy = energy + value * lanes.load(y, i, j)
            squares = squares + weights[i] * value * value
        lanes.store(measures, 0, j, energy)
        lanes.store(measures, 1, j, squares)
