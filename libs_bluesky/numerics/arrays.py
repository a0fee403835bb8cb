"""Array types, and means over blocks of pixels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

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
        whole = len(values) // rows * rows
        means = np.full(rows, 1 / rows, values.dtype) @ values[:whole].reshape(-1, rows, values.shape[1])
        values = means if whole == len(values) else np.vstack([means, values[whole:].mean(axis=0)])
    if columns > 1:
        count, rest = divmod(values.shape[1], columns)
        runs = values[:, : count * columns].reshape(len(values), count, columns)
        means = runs @ np.full(columns, 1 / columns, values.dtype)
        values = np.column_stack([means, values[:, -rest:].mean(axis=1)]) if rest else means
    return values


def block_sizes(length: int, size: int) -> Array:
    """Return the size of each block that `block_means` makes along one axis."""
    return np.minimum(length - np.arange(0, length, size), size)


def block_centers(length: int, size: int) -> Array:
    """Return the middle of each block that `block_means` makes along one axis."""
    return np.arange(0, length, size) + (block_sizes(length, size) - 1) / 2
