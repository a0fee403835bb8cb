"""Small tools for arrays: their types, means over blocks, interpolation, and cubic B-splines."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array

Array = NDArray[Any]
Mask = NDArray[np.bool_]


def block_means(values: Array, rows: int, columns: int) -> Array:
    """Return means over blocks of ``rows`` by ``columns``. Blocks at the far ends may be smaller.

    Integers and booleans give single precision. With blocks of one pixel, the result may be ``values`` itself.
    """
    if values.dtype.kind != "f":
        values = values.astype(np.float32)
    # A product with equal weights is several times faster than `mean` over short runs.
    if rows > 1:
        whole, rest = len(values) // rows * rows, len(values) % rows
        means = [_weights(rows, values.dtype) @ values[:whole].reshape(-1, rows, values.shape[1])]
        means += [_weights(rest, values.dtype)[None] @ values[whole:]] if rest else []
        values = np.concatenate(means)
    if columns > 1:
        count, rest = divmod(values.shape[1], columns)
        runs = values[:, : count * columns].reshape(len(values), count, columns)
        means = [runs @ _weights(columns, values.dtype)]
        means += [values[:, -rest:] @ _weights(rest, values.dtype)[:, None]] if rest else []
        values = np.concatenate(means, axis=1)
    return values


@lru_cache(maxsize=256)
def _weights(count: int, precision: np.dtype[Any]) -> Array:
    return np.full(count, 1 / count, precision)


@lru_cache(maxsize=256)
def block_sizes(length: int, size: int) -> Array:
    """Return the size of each block that `block_means` makes along one axis. Callers share the array."""
    return np.minimum(length - np.arange(0, length, size), size)


@lru_cache(maxsize=256)
def block_centers(length: int, size: int) -> Array:
    """Return the middle of each block that `block_means` makes along one axis. Callers share the array."""
    return np.arange(0, length, size) + (block_sizes(length, size) - 1) / 2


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
    places = np.interp(wanted, known, np.arange(known.size))
    below = places.astype(int)
    rows = values.take(below + 1, axis=0, mode="clip") - values[below]
    rows *= (places - below).astype(np.float32)[:, None]
    return np.add(rows, values[below], out=rows)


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
        by_row = interpolated_rows(self.values, np.arange(rows), self.rows)
        to_radii = interpolation_matrix(np.arange(radii), self.radii).T
        return banded_product(by_row, to_radii, np.empty((rows, radii), by_row.dtype))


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


# Each row holds the coefficients of 1, t, t**2 and t**3 in one of the four pieces (de Boor's uniform B-spline).
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


def splines(places: ArrayLike, count: int) -> csr_array:
    """Return [place, spline] for ``count`` splines centred on -1, 0, 1, ... They span 0 to ``count - 3``."""
    centers, values = _pieces(places)
    return _matrix(centers + 1, values, count)


def even_splines(places: ArrayLike, count: int) -> csr_array:
    """Return [place, spline] for ``count`` splines centred on 0, 1, 2, ..., each plus its mirror image in 0.

    Their sums are level at 0, as a radial profile is. They span 0 to ``count - 2``, and vanish from ``count + 1``.
    The spline on 0 is its own mirror image, and counts once.
    """
    centers, values = _pieces(np.abs(places))
    return _matrix(np.abs(centers), values, count)


def _pieces(places: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the centres and values, each [place, 4], of the splines that are not zero at each place."""
    whole, part = np.divmod(np.ravel(places).astype(float), 1)
    return whole.astype(int)[:, None] + np.arange(-1, 3), np.vander(part, 4, increasing=True) @ _PIECES.T


def _matrix(columns: NDArray[Any], values: NDArray[Any], count: int) -> csr_array:
    kept = (columns >= 0) & (columns < count)
    starts = np.append(0, np.cumsum(kept.sum(axis=1)))
    return csr_array((values[kept], columns[kept], starts), shape=(len(values), count))
