"""The point about which a profile is most nearly symmetric."""

import math
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, block_means
from ...numerics.noise import robust_sigma
from ..thresholds import LIKELY, SIGNIFICANT

# Empirical (benchmarks/frame_checks.py, "half_image"). Of a profile's range: from here on, its end is bright.
_BRIGHT = 0.12


class Axis(NamedTuple):
    """A column of symmetry, and whether the frame seems to hold only one side of it."""

    column: float
    is_one_sided: bool = False


def find_axis(bands: Array) -> Axis:
    """Return the axis of [band, column], leaving out the bands that hold only noise."""
    columns = bands.shape[1]
    contrast = np.ptp(block_means(_median_of_three(bands), 1, max(1, columns // 128)), axis=1)
    lit = contrast >= min(contrast.max() / 2, 2.5 * contrast.min())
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
    continued, bell = (
        profile.take(np.arange(-reach, profile.size + reach), mode="clip"),
        np.exp(-(offsets**2) / 2),
    )
    both = np.array([np.correlate(continued, taps) for taps in (bell, bell * offsets / smoothing)])
    center = rough
    for _ in range(12):
        doubled = round(2 * center)
        overlap = min(doubled / 2, profile.size - 1 - doubled / 2)
        # The smoothing has spoilt the ends.
        right = np.arange(
            doubled // 2 + 1, math.floor(doubled / 2 + overlap - min(3 * smoothing, overlap / 3)) + 1
        )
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
    return bool(
        abs(slope) < LIKELY * noise * np.linalg.norm(fit[1]) + 2 * abs(bend) + 0.1 * profile[0] / width
    )


def _median_of_three(values: Array) -> Array:
    """Return the median of each value and its two neighbours along the last axis, which loses its ends."""
    low, high = np.minimum(values[..., :-2], values[..., 2:]), np.maximum(values[..., :-2], values[..., 2:])
    return np.minimum(np.maximum(values[..., 1:-1], low, out=low), high, out=low)
