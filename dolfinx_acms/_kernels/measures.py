"""The energy and the level of columns of values on one subdomain, in a single pass each."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.jit import kernel, unsigned

_TINY = float(np.finfo(np.float64).tiny)


@kernel
def measure_level(x: Reals, weights: Reals, levels: Reals, peaks: Reals) -> None:
    """Set the row `levels` to the weighted means of |x|, and raise `peaks` to its largest."""
    total = _TINY
    for i in range(unsigned(len(x))):
        total += weights[i]
    share = 1 / total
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
def subtract_means(x: Reals, weights: Reals, components: Ints, count: int) -> None:
    """Take the weighted mean out of each of the first `count` components."""
    for component in range(count):
        for j in range(0, x.shape[1], lanes.WIDTH):
            total = lanes.zero()
            weight = _TINY
            for i in range(unsigned(len(x))):
                if components[i] == component:
                    total = total + weights[i] * lanes.load(x, i, j)
                    weight += weights[i]
            mean = 1 / weight * total
            for i in range(unsigned(len(x))):
                if components[i] != component:
                    continue
                if x.shape[1] == 1:
                    x[i, 0] -= lanes.lane(mean, 0)
                else:
                    lanes.store(x, i, j, lanes.load(x, i, j) - mean)


@kernel
def measure_energy(x: Reals, images: Reals, weights: Reals, measures: Reals) -> None:
    """Set the first row of `measures` to x' images, and the second to the weighted sum of x^2."""
    for j in range(0, x.shape[1], lanes.WIDTH):
        energy = squares = lanes.zero()
        for i in range(unsigned(len(x))):
            value = lanes.load(x, i, j)
            energy = energy + value * lanes.load(images, i, j)
            squares = squares + weights[i] * value * value
        lanes.store(measures, 0, j, energy)
        lanes.store(measures, 1, j, squares)
