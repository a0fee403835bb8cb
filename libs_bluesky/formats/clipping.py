"""Tells a saturated frame by its flat top, since files seldom record the camera's full scale."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

# Of 10 to 16 bits, at either end of a 16-bit word. Not 255: pictures are often scaled to end there.
_CEILINGS = {(2**bits - 1) << shift for bits in (10, 12, 14, 16) for shift in (0, 16 - bits)}
_FEWEST_PIXELS = 3
_SHOULDER = 0.02
# No camera saturates this low, and a few photons tie by chance.
_LOWEST_CEILING = 100


def is_clipped(frame: NDArray[Any], lowest: float, peak: float) -> bool:
    """Whether the frame's highest value, ``peak``, is a ceiling that its light has run into."""
    top = frame == peak
    count = np.count_nonzero(top)
    if count < _FEWEST_PIXELS or not peak > max(lowest, _LOWEST_CEILING):
        return False
    if peak in _CEILINGS:
        return True
    # A rounded top has about as many pixels just below its peak as at it.
    rest = frame[np.isfinite(frame) & ~top]
    shoulder = min(float(rest.max()), peak - _SHOULDER * (peak - lowest))
    if count <= 3 * np.count_nonzero(rest >= shoulder):
        return False
    for axis, size in enumerate(frame.shape):
        top = sliding_window_view(top, min(size, _FEWEST_PIXELS), axis).all(axis=-1)
    return bool(top.any())
