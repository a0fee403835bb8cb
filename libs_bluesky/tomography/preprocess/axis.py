"""A frame's axis, which is the column about which it is most nearly symmetric, and the fold about that axis.

The fold is made at the nearest whole or half pixel, with no resampling. What remains of the centre's fraction, at most
a quarter of a pixel, is a slight and known blur that is removed afterwards. So operators do not depend on the centre.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from ...errors import InputError
from ...numerics.arrays import Array, block_means
from ...numerics.noise import robust_sigma
from ..operators.basis import curvature, slope
from ..thresholds import LIKELY, SIGNIFICANT

# Empirical (benchmarks/frame_checks.py, "half_image"). Of a profile's range: from here on, its end is bright.
_BRIGHT = 0.12
MIN_RADIUS = 3
# Seven-point Lagrange interpolation: the columns, and [column, power] of the fraction of a pixel.
_TAPS = np.arange(-3, 4)
_LAGRANGE = np.linalg.inv(np.vander(_TAPS, increasing=True)).T


class Axis(NamedTuple):
    """A column of symmetry, and whether the frame seems to hold only one side of it."""

    column: float
    is_one_sided: bool = False


def find_axis(bands: Array) -> Axis:
    """Return the axis of [band, column], leaving out the bands that hold only noise."""
    columns = bands.shape[1]
    contrast = np.ptp(block_means(_median_of_three(bands), 1, max(1, columns // 32)), axis=1)
    lit = contrast >= min((contrast.max() + contrast.min()) / 2, 2.5 * contrast.min())
    column, is_one_sided = _axis_of(lit.astype(bands.dtype) @ bands)
    return Axis(min(max(column, 0.0), columns - 1.0), is_one_sided)


def find_center(profile: Array) -> float:
    """Return the centre of symmetry, in pixels, comparing only what lies on both sides of it.

    A centroid would be pulled by a background and by a plume that the frame cuts off.
    """
    return _axis_of(profile).column


def _axis_of(profile: Array) -> Axis:
    despiked = _median_of_three(np.concatenate([profile[1:2], profile, profile[-2:-1]], dtype=float))
    lowest, span = despiked.min(), np.ptp(despiked)
    if span == 0:
        return Axis((profile.size - 1) / 2)
    profile, despiked = (profile - lowest) / span, (despiked - lowest) / span
    noise = robust_sigma(profile, min(3, profile.size // 3))
    rough = _best_half_pixel(despiked, noise)
    width, overlap = np.count_nonzero(despiked > 0.5), min(rough, profile.size - 1 - rough)
    center = _refined(profile, rough, max(1.0, min(width * max(1 / 30, 2 * noise), overlap / 12)))

    way = 1 if despiked[0] > despiked[-1] else -1
    near, far = despiked[::way][[0, -1]]
    is_cut = near > max(_BRIGHT, 3 * far, far + SIGNIFICANT * noise) and profile.size >= 12
    if not is_cut or _halves_agree(profile, center):
        return Axis(center)
    # Half an image has a false axis wherever it has a peak. The true one is the end, if that is level.
    end = 0.0 if way == 1 else profile.size - 1.0
    is_dark = despiked[round(min(max(center, 0), profile.size - 1))] < _BRIGHT
    return Axis(end if is_dark or _starts_level(profile[::way], noise) else center, is_one_sided=True)


def _best_half_pixel(profile: Array, noise: float) -> float:
    """Return the place where the profile's covariance with its mirror image most exceeds their mismatch."""
    doubled = np.arange(2 * profile.size - 1)
    first, end = np.maximum(doubled - profile.size + 1, 0), np.minimum(doubled + 1, profile.size)
    sums, squares = (np.append(0, np.cumsum(values)) for values in (profile, profile * profile))
    mirrored, count = np.convolve(profile, profile), end - first
    covariance = mirrored - (sums[end] - sums[first]) ** 2 / count
    # Noise alone makes a mismatch that grows with the overlap, and would favour the frame's edges.
    mismatch = np.maximum(squares[end] - squares[first] - mirrored - noise**2 * count, 0)
    return float(np.argmax(np.where(count >= 5, covariance - mismatch, -np.inf))) / 2


def _refined(profile: Array, rough: float, smoothing: float) -> float:
    """Return the centre near ``rough`` at which the halves differ least.

    Folded at a half pixel that is off by a small e, the halves differ by e times the difference of their slopes.
    So e follows by linear least squares, with no interpolation. Smoothing keeps the symmetry, and gives the slopes.
    """
    reach = int(4 * smoothing + 1)
    offsets = np.arange(-reach, reach + 1) / smoothing
    continued = profile.take(np.arange(-reach, profile.size + reach), mode="clip")
    bell = np.exp(-(offsets**2) / 2)
    both = np.array([np.correlate(continued, taps) for taps in (bell, bell * offsets / smoothing)])
    center = rough
    for _ in range(12):
        doubled = round(2 * center)
        overlap = min(doubled / 2, profile.size - 1 - doubled / 2)
        # The smoothing has spoilt the ends.
        last = math.floor(doubled / 2 + overlap - min(3 * smoothing, overlap / 3))
        right = np.arange(doubled // 2 + 1, last + 1)
        difference, slope = both[:, right] - both[:, doubled - right]
        step = float(slope @ difference / (slope @ slope + 1e-300))
        center = doubled / 2 - min(max(step, -smoothing), smoothing)
        if abs(step) < 0.3:
            break
    return center if abs(center - rough) <= max(1.0, min(rough, profile.size - 1 - rough) / 4) else rough


def _halves_agree(profile: Array, center: float) -> bool:
    distance = np.arange(0, min(center, profile.size - 1 - center) + 1e-9)
    left, right = (np.interp(center + way * distance, np.arange(profile.size), profile) for way in (-1, 1))
    return distance.size > 2 and bool(
        np.var(left + right) > SIGNIFICANT**2 * np.mean(np.square(left - right))
    )


def _starts_level(profile: Array, noise: float) -> bool:
    """Return whether the profile's slope vanishes within about a pixel of its start."""
    width = np.flatnonzero(profile > 0.5)[-1] + 1
    x = np.arange(max(5, width // 4)) + 0.25
    fit = np.linalg.pinv(x[:, None] ** np.array([0, 1, 2, 4][: 3 + (x.size >= 8)]))
    _, slope, bend, *_ = fit @ profile[: x.size]
    # Shot noise is larger here than in the dark.
    noise = max(noise, float(np.std(np.diff(profile[: x.size + 3], 3))) / math.sqrt(20))
    error = noise * np.linalg.norm(fit[1])
    return bool(abs(slope) < LIKELY * error + 2 * abs(bend) + 0.1 * profile[0] / width)


def _median_of_three(values: Array) -> Array:
    """Return the median of each value and its two neighbours along the last axis, which loses its ends."""
    low, high = np.minimum(values[..., :-2], values[..., 2:]), np.maximum(values[..., :-2], values[..., 2:])
    return np.minimum(np.maximum(values[..., 1:-1], low, out=low), high, out=low)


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
