"""A frame folded about its axis, with no resampling.

The fold is made at the nearest whole or half pixel. What remains of the centre's fraction, at most a quarter
of a pixel, is a slight and known blur that is removed afterwards. Operators therefore never depend on the centre.
"""

import numpy as np
from scipy.ndimage import correlate1d

from ...errors import InputError
from ...numerics.arrays import Array
from ..operators.cosines import curvature, slope

MIN_RADIUS = 3
_TAPS = np.arange(-3, 4)
_LAGRANGE = np.linalg.inv(np.vander(_TAPS, increasing=True)).T


class Fold:
    """Where a frame of ``columns`` is folded, and which halves are used.

    Attributes
    ----------
    staggered
        Whether samples lie at 0.5, 1.5, ... from the axis, and not at 0, 1, ...
    remainder
        The centre less the place of the fold.
    radius, samples
        How far out the halves in use reach, in steps so coarse that a wandering centre changes nothing.
    paired
        How many samples exist on both sides.
    variance_shares
        The variance of each sample of `even` over that of one pixel.
    """

    def __init__(self, columns: int, center: float, side: str) -> None:
        self.columns, self.center, self.side = columns, center, side
        doubled = round(2 * center)
        self.staggered, self.remainder = bool(doubled % 2), center - doubled / 2
        self._left, self._right = left, right = doubled // 2 + 1, columns - (doubled + 1) // 2
        reach = {"left": left, "right": right, "both": max(left, right)}[side] - (not self.staggered)
        half = columns // 2
        step = max(1, half // (8 if reach >= half else 32))
        self.radius = half + (reach - half) // step * step
        if self.radius < MIN_RADIUS:
            raise InputError(f"With the axis at column {center:g}, the {side} half has too few pixels.")
        self.samples = self.radius + (not self.staggered)
        self.paired = min(left, right, self.samples)
        self._both = self.paired if side == "both" else 0
        self._longer = int(side == "right" or (side == "both" and right >= left))
        self.variance_shares = np.where(np.arange(self.samples) < self._both, 0.5, 1).astype(np.float32)
        # A pixel with no partner is paired with the place that its partner would mirror.
        self._lone = self.halves(np.arange(columns))[self._longer][self._both : self.samples]
        self._taps = (_LAGRANGE @ (2 * self.remainder) ** np.arange(_TAPS.size) + (_TAPS == 0)) / 2

    def halves(self, values: Array) -> tuple[Array, Array]:
        """Return views of all that lies left and right of the axis, each running outwards."""
        return values[..., : self._left][..., ::-1], values[..., self.columns - self._right :]

    def even(self, values: Array, samples: int | None = None) -> Array:
        """Return the mean of the halves in use, [row, sample], still with the remainder's blur."""
        folded = self._folded(values, samples, 0.5)
        if self.remainder and self._both < folded.shape[1]:
            lone = self._lone[: folded.shape[1] - self._both]
            first = max(0, min(lone[0], lone[-1]) - 3)
            mean = correlate1d(values[:, first : first + lone.size + 6], self._taps, mode="nearest")
            folded[:, self._both :] = mean[:, lone - first]
        return folded

    def sharpened(self, values: Array, samples: int | None = None) -> Array:
        """Return `even` without the remainder's blur, which adds ``remainder**2 / 2`` times the curvature."""
        folded = self.even(values, samples)
        bends = curvature(folded, self.staggered)
        bends *= self.remainder**2 / 2
        return np.subtract(folded, bends, out=folded)

    def odd(self, values: Array) -> Array:
        """Return half the difference of right and left where both exist, [row, sample]."""
        left, right = (half[:, : self.paired] for half in self.halves(values))
        if self.paired < 3:
            return np.zeros_like(left)
        return (right - left + self.remainder * slope(left + right, self.staggered)) / 2

    def variance(self, pixel_variance: Array, samples: int | None = None) -> Array:
        """Return the variance of `even` from that of the pixels."""
        return self._folded(pixel_variance, samples, 0.25)

    def column_weights(self, samples: int) -> Array:
        """Return what each column adds to the integral of `even` over its first ``samples``."""
        weights = np.zeros(self.columns, np.float32)
        halves, samples = self.halves(weights), min(samples, self.samples)
        halves[1 - self._longer][: min(samples, self._both)] = 0.5
        halves[self._longer][:samples] = self.variance_shares[:samples]
        return weights

    def _folded(self, values: Array, samples: int | None, factor: float) -> Array:
        """Return ``factor`` times the sum of the halves where both are used, and the one half further out."""
        halves, samples = self.halves(values), min(samples or self.samples, self.samples)
        folded = halves[self._longer][:, :samples].astype(np.float32, order="C")
        both = folded[:, : self._both]
        both += halves[1 - self._longer][:, : both.shape[1]]
        both *= factor
        return folded


def interpolation_taps(places: Array, width: int) -> tuple[Array, Array]:
    """Return the columns and weights, each [tap, place], of seven-point Lagrange interpolation."""
    whole = np.rint(places).astype(int)
    weights = _LAGRANGE @ (places - whole) ** np.arange(_TAPS.size)[:, None]
    return np.clip(whole + _TAPS[:, None], 0, width - 1), weights.astype(np.float32)
