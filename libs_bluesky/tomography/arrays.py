"""Array types and the small array helpers that several steps share."""

import numpy as np
from numpy.typing import DTypeLike
from scipy.interpolate import CubicSpline

from ..numerics.arrays import Array, Mask, block_centers, block_means, block_sizes  # noqa: F401


def row_chunks(rows: int) -> list[slice]:
    """Return runs of rows short enough to stay in the processor's cache through several passes."""
    return [slice(start, start + 64) for start in range(0, rows, 64)]


def interpolation_matrix(wanted: Array, known: Array) -> Array:
    """Return the [wanted, known] matrix of linear interpolation, constant beyond the ends."""
    place = np.interp(wanted, known, np.arange(known.size))
    below = place.astype(int)
    matrix = np.zeros((wanted.size, known.size + 1), np.float32)
    matrix[np.arange(wanted.size), below] = 1 - (place - below)
    matrix[np.arange(wanted.size), below + 1] = place - below
    return matrix[:, :-1]


def interpolated_rows(values: Array, wanted: Array, known: Array) -> Array:
    """Return `interpolation_matrix` times ``values``, without making it."""
    place = np.interp(wanted, known, np.arange(known.size))
    below = place.astype(int)
    rows = np.diff(values, axis=0, append=values[-1:])[below]
    rows *= (place - below).astype(np.float32)[:, None]
    rows += values[below]
    return rows


def banded_product(values: Array, matrix: Array, out: Array) -> Array:
    """Fill ``out`` with ``values @ matrix``, skipping the zeros around the matrix's band."""
    for columns in row_chunks(matrix.shape[1]):
        # The band only ever moves down, so a chunk's first and last columns bound it.
        first, last = matrix[:, columns.start] != 0, matrix[::-1, columns][:, -1] != 0
        band = slice(first.argmax(), len(matrix) - last.argmax())
        np.matmul(values[:, band], matrix[band, columns], out=out[:, columns])
    return out


def cubic_matrix(wanted: Array, known: Array, precision: DTypeLike = np.float32) -> Array:
    """Return the [wanted, known] matrix of interpolation by a cubic spline, constant beyond the ends."""
    matrix = CubicSpline(known, np.eye(known.size))(np.clip(wanted, known[0], known[-1]))
    # Its far corners would be denormal numbers, which are slow.
    return np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(precision)


def spread(place: Array, weight: Array, size: int) -> Array:
    """Return a histogram in which each weight is shared between the two nearest bins."""
    below = place.astype(int).ravel()
    upper = weight.ravel() * (place.ravel() - below)
    return np.bincount(below, weight.ravel() - upper, size) + np.bincount(below + 1, upper, size)


def scaled(values: Array, factor: float) -> Array:
    """Return ``values`` times ``factor``: in place, unless that could leave single precision's range."""
    if not 1e-20 < factor < 1e20:
        return values.astype(float) * factor
    values *= np.float32(factor)
    return values
