"""Array types and the small array helpers that several steps share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]


def block_means(values: Array, rows: int, columns: int) -> Array:
    """Return means over blocks of ``rows`` by ``columns``. Blocks at the far ends may be smaller."""
    return _means_down(_means_down(values, rows).T, columns).T


def block_centers(length: int, size: int) -> Array:
    """Return the middle of each block that `block_means` makes along one axis."""
    starts = np.arange(0, length, size)
    return (starts + np.minimum(starts + size, length) - 1) / 2


def interpolation_matrix(wanted: Array, known: Array) -> Array:
    """Return the [wanted, known] matrix of linear interpolation, constant beyond the ends."""
    place = np.interp(wanted, known, np.arange(known.size))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(known.size)), 0).astype(np.float32)


def _means_down(values: Array, size: int) -> Array:
    if size == 1:
        return values if values.dtype.kind == "f" else values.astype(np.float32)
    precision = values.dtype if values.dtype.kind == "f" else np.float32
    whole = len(values) // size * size
    means = values[:whole].reshape(-1, size, values.shape[1]).mean(axis=1, dtype=precision)
    return means if whole == len(values) else np.vstack([means, values[whole:].mean(axis=0, dtype=precision)])


def scaled(values: Array, factor: float) -> Array:
    """Return ``values`` times ``factor``: in place, unless that could leave single precision's range."""
    if not 1e-20 < factor < 1e20:
        return values.astype(float) * factor
    values *= np.float32(factor)
    return values
