"""Samples of an even function across the plume: their cosine amplitudes and their derivatives."""

import math

import numpy as np
from scipy.fft import dct

from ...numerics.arrays import Array, row_chunks
from .cache import operator


def to_cosines(even: Array, staggered: bool) -> Array:
    """Return orthonormal cosine amplitudes, [row, radius + 1], which are the same on either grid."""
    return first_cosines(even, staggered, even.shape[1] + staggered)[0]


def first_cosines(even: Array, staggered: bool, cosines: int) -> tuple[Array, Array]:
    """Return the first ``cosines`` amplitudes of `to_cosines`, and each row's power in the rest."""
    radius = even.shape[1] - (not staggered)
    amplitudes, beyond = np.zeros((len(even), cosines), even.dtype), np.empty(len(even))
    signs = (1 - 2 * (np.arange(cosines) % 2)).astype(even.dtype)
    for rows in row_chunks(len(even)):
        sums, kept = dct(even[rows], 2 if staggered else 1), amplitudes[rows]
        kept[:, : sums.shape[1]] = sums[:, :cosines]
        if staggered:
            # Midpoint and trapezoid sums differ by the slope at the outer end.
            kept += (even[rows, -1:] - even[rows, -2:-1]) / 4 * signs
        else:
            sums[:, -1] /= math.sqrt(2)
        beyond[rows] = np.vecdot(sums[:, cosines:], sums[:, cosines:])
    amplitudes *= _cosine_norms(radius)[:cosines].astype(even.dtype)
    return amplitudes, beyond / (2 * radius)


@operator
def cosine_matrix(radius: int, staggered: bool, cosines: int) -> Array:
    """Return `to_cosines` as a matrix, [sample, cosine], for the first ``cosines``."""
    return first_cosines(np.eye(radius + (not staggered), dtype=np.float32), staggered, cosines)[0]


def cosines_at(y: Array, radius: int, cosines: int) -> Array:
    """Return [cosine, y]: the matrix that makes samples of the first ``cosines`` amplitudes of `to_cosines`."""
    waves = np.cos(np.outer(np.arange(cosines), np.pi * y / radius))
    return 2 * _cosine_norms(radius)[:cosines, None] * waves


def _cosine_norms(radius: int) -> Array:
    norms = np.full(radius + 1, 1 / math.sqrt(2 * radius))
    norms[[0, -1]] /= math.sqrt(2)
    return norms


def slope(even: Array, staggered: bool) -> Array:
    """Return the derivative along the rows of folded samples."""
    derivative = np.empty_like(even)
    derivative[:, 1:-1] = (even[:, 2:] - even[:, :-2]) / 2
    derivative[:, -1] = 2 * (even[:, -1] - even[:, -2]) - derivative[:, -2]
    derivative[:, 0] = (even[:, 1] - even[:, 0]) / 2 if staggered else 0
    return derivative


def curvature(even: Array, staggered: bool) -> Array:
    """Return the second difference along the rows of folded samples."""
    second = np.empty_like(even)
    flat, inner = even.ravel(), second.ravel()[1:-1]
    np.add(flat[2:], flat[:-2], out=inner)
    inner -= flat[1:-1]
    inner -= flat[1:-1]
    second[:, 0] = (even[:, 1] - even[:, 0]) * (1 if staggered else 2)
    second[:, -1] = second[:, -2]
    return second
