"""Chooses the row whose profile stands for a frame."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..tomography import Result

# Emissivity below this share of the plume's peak may be a glow of stray light.
_FAINT = 0.15


def profile_row(result: Result) -> int:
    """Return the row that emits most. A wide glow can outweigh a small plume; then only the plume counts."""
    emissivity = result.emissivity
    # Weighted by the radius, or a hollow plume would seem brightest near its ends.
    weights = result.r.astype(emissivity.dtype)
    row = fullest_row(emissivity, weights)
    peaks = np.fmax.reduce(emissivity, axis=1)
    if not peaks[row] < _FAINT * np.fmax.reduce(peaks):
        return row
    # Noise, and what is left of a cosmic ray, are high on the axis but fill no three rows.
    sure = np.nan_to_num(np.fmax.reduce(emissivity - 3 * result.sigma, axis=1))
    level = _FAINT * np.minimum(sure[1:-1], np.minimum(sure[2:], sure[:-2])).max(initial=0)
    return row if peaks[row] >= level else fullest_row(np.where(emissivity > level, emissivity, 0), weights)


def fullest_row(image: NDArray[Any], weights: NDArray[Any] | None = None) -> int:
    """Return the row with the greatest weighted sum of its finite values."""
    weights = np.ones(image.shape[1], image.dtype) if weights is None else weights
    totals = image @ weights
    if not np.isfinite(totals).all():
        totals = np.where(np.isfinite(image), image, 0) @ weights
    return int(np.argmax(totals))
