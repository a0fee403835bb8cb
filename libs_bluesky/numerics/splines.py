"""Cubic B-splines on knots one unit apart."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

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
