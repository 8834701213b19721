"""Synthetic fields of channels, as arrays for `cell_field`."""

import numpy as np
from numpy.typing import NDArray

# Each family of channels: how many, whether they run along y, and their length in domain widths.
# A length of 2 reaches both sides from wherever it is centred.
LONG_CHANNELS = [(4, True, 2.0), (3, False, 2.0)]
SHORT_CHANNELS = [(9, True, 0.25), (9, False, 0.25)]
WAVES = np.array([1.0, 2.3, 4.1])  # oscillations per domain width in a channel's centre line
GAP = 0.02  # between a short channel and the long ones


def _centres(shape: tuple[int, int]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return y as a column and x as a row, at the cell centres of the unit square."""
    return (np.arange(shape[0])[:, None] + 0.5) / shape[0], (np.arange(shape[1]) + 0.5) / shape[1]


def _distance_to_channels(
    shape: tuple[int, int], families: list[tuple[int, bool, float]], rng: np.random.Generator
) -> NDArray[np.float64]:
    """Draw channels, and return roughly the distance to the nearest bank: negative inside."""
    y, x = _centres(shape)
    nearest = np.full(shape, np.inf)
    for count, along_y, length in families:
        along, across = (y, x) if along_y else (x, y)
        for lane in range(count):
            offset = 0.08 + 0.84 * (lane + rng.uniform(0.2, 0.8)) / count
            middle = rng.uniform(0.16, 0.84)
            half_width = rng.uniform(0.005, 0.009)
            amplitudes = rng.uniform(0.02, 0.05, WAVES.size) / WAVES
            phases = 2 * np.pi * (along[..., None] * WAVES + rng.random(WAVES.size))
            centre = offset + np.sin(phases) @ amplitudes
            slope = np.cos(phases) @ (2 * np.pi * WAVES * amplitudes)
            to_bank = np.abs(across - centre) / np.hypot(1.0, slope) - half_width
            nearest = np.minimum(nearest, np.maximum(to_bank, np.abs(along - middle) - length / 2))
    return nearest


def channels(shape: tuple[int, int], contrast: float = 1e6, seed: int = 0) -> NDArray[np.float64]:
    """Return an array [y, x] that is `contrast` in winding channels and 1 between them.

    Long channels cross the domain and one another. Short ones float: they touch neither the long
    ones nor the boundary. The geometry depends on `seed` alone; `shape` says how it is sampled.
    """
    rng = np.random.default_rng(seed)
    long = _distance_to_channels(shape, LONG_CHANNELS, rng)
    short = _distance_to_channels(shape, SHORT_CHANNELS, rng)
    return np.where((long < 0) | ((short < 0) & (long > GAP)), contrast, 1.0)
