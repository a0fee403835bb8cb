"""A small copy of a frame, for the view and the report."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..tomography.arrays import block_means, block_sizes

LARGEST_SIDE = 256
# An image's side longer than this is at least halved, or its preview would outweigh the raw frame.
_LARGEST_WHOLE = 64


def preview_blocks(shape: tuple[int, int]) -> tuple[int, int]:
    """Return how many of a frame's rows and columns go into one pixel of its preview."""
    rows, columns = (
        max(math.ceil(side / LARGEST_SIDE), 2 if side > _LARGEST_WHOLE and shape[0] > 1 else 1)
        for side in shape
    )
    return rows, columns


def preview_shape(shape: tuple[int, int]) -> tuple[int, int]:
    rows, columns = preview_blocks(shape)
    return math.ceil(shape[0] / rows), math.ceil(shape[1] / columns)


def block_mean(frame: NDArray[Any]) -> NDArray[np.float32]:
    """Return the mean of each block; the last block of a row or column may be smaller."""
    rows, columns = preview_blocks((frame.shape[0], frame.shape[1]))
    means = block_means(frame, rows, 1)
    # Strided sums are several times faster than `block_means` over short runs of columns.
    total = means[:, ::columns].astype(np.float32)
    for offset in range(1, columns):
        part = means[:, offset::columns]
        total[:, : part.shape[1]] += part
    total /= block_sizes(frame.shape[1], columns).astype(np.float32)
    return total
