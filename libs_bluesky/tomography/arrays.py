"""Array types and the small array helpers that several steps share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array

from ..numerics.arrays import Array


def row_chunks(rows: int) -> list[slice]:
    """Return runs of rows short enough to stay in the processor's cache through several passes."""
    return [slice(start, start + 64) for start in range(0, rows, 64)]


def sharing_matrix(places: Array, size: int, weights: Array | float = 1.0) -> csr_array:
    """Return [place, bin], which shares each of the ``weights`` between the two bins nearest to its place."""
    below = places.astype(int)
    shares = (np.array([1 - (places - below), places - below]) * weights).T.astype(np.float32)
    bins = np.column_stack([below, np.minimum(below + 1, size - 1)])
    return csr_array((shares.ravel(), bins.ravel(), 2 * np.arange(places.size + 1)), (places.size, size))


def interpolation_matrix(wanted: Array, known: Array) -> Array:
    """Return the [wanted, known] matrix of linear interpolation, constant beyond the ends."""
    places = np.interp(wanted, known, np.arange(known.size)).astype(np.float32)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(known.size, dtype=np.float32)), 0)


def interpolated_rows(values: Array, wanted: Array, known: Array) -> Array:
    """Return `interpolation_matrix` times ``values``, without making it."""
    return sharing_matrix(np.interp(wanted, known, np.arange(known.size)), known.size) @ values


def banded_product(values: Array, matrix: Array, out: Array) -> Array:
    """Fill ``out`` with ``values @ matrix``, skipping the zeros around the matrix's band, which only moves down."""
    for columns in row_chunks(matrix.shape[1]):
        first, last = matrix[:, columns.start] != 0, matrix[::-1, columns][:, -1] != 0
        band = slice(first.argmax(), len(matrix) - last.argmax())
        np.matmul(values[:, band], matrix[band, columns], out=out[:, columns])
    return out


class CoarseMap(NamedTuple):
    """A smooth map, [row, r], of which only some ``rows`` and ``radii`` are kept."""

    values: Array
    rows: Array
    radii: Array

    def expanded(self, rows: int, radii: int) -> Array:
        """Return the map at every one of so many ``rows`` and ``radii``, by linear interpolation."""
        if self.values.shape == (rows, radii):
            return self.values
        by_radius = self.values @ interpolation_matrix(np.arange(radii), self.radii).T
        return interpolated_rows(by_radius, np.arange(rows), self.rows)


def cubic_matrix(wanted: Array, known: Array, precision: DTypeLike = np.float32) -> Array:
    """Return the [wanted, known] matrix of interpolation by a cubic spline, constant beyond the ends."""
    matrix = CubicSpline(known, np.eye(known.size))(np.clip(wanted, known[0], known[-1]))
    # Its far corners would be denormal numbers, which are slow.
    return np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(precision)


def scaled(values: Array, factor: float) -> Array:
    """Return ``values`` times ``factor``: in place, unless that could leave single precision's range."""
    if not 1e-20 < factor < 1e20:
        return values.astype(float) * factor
    values *= np.float32(factor)
    return values
