"""Finds where a shot's plume lies against the sum of earlier shots, and moves it there.

The position is a match of two profiles. Its noise is measured from what the match leaves, so no noise
law is needed, and it holds for single photoelectrons as for bright shots.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from ..numerics.arrays import Array
from ..numerics.noise import robust_sigma
from .thresholds import SIGNIFICANT

# The smoothing of a template, as a part of its `half_width`. It loses little of a plume's slope.
_SMOOTHING = 1 / 6
# The next four numbers are empirical (benchmarks/faint_shots.py).
# Where the light is below this part of its peak, read noise is taken to outweigh shot noise.
_BACKGROUND = 0.2
# The largest misfit of the recent matches at which they are believed. It takes about 20 photoelectrons in a shot. With
# fewer, the best match may be anywhere.
_LARGEST_MISFIT, _RECENT_SHOTS = 0.3, 8
# The measured noise of a position is too low by up to this factor in variance, since an intensifier's blur and the
# match itself take a part of it (benchmarks/faint_shots.py).
_HIDDEN_NOISE = 1.4
# A shift under this many pixels is not made. The width of a pixel already blurs six times as much (0.29 pixels rms).
SMALLEST_SHIFT = 0.05
# Before a Fourier shift, the two ends of each row or column are blended into each other over so many pixels.
_JOINT = 16
# Only light above this part of the peak is moved by fractions of a pixel. Fainter light is moved by whole pixels.
_LIT = 0.01


def _above_floor(profile: Array) -> Array:
    """Return a profile less its background, which is taken to fill a quarter of it."""
    return profile - np.partition(profile, len(profile) // 4)[len(profile) // 4]


def half_width(profile: Array) -> float:
    """Return the distance, in pixels, at which a profile's autocorrelation has fallen to a half."""
    spectrum = fft.rfft(_above_floor(profile), 2 * len(profile))
    # Distance 0 is left out: it holds the white noise.
    correlation = fft.irfft(np.square(np.abs(spectrum)))[1 : len(profile) + 1]
    return float(np.argmax(correlation < correlation[0] / 2)) + 1


@lru_cache(maxsize=64)
def _gaussian(sigma: float, order: int) -> Array:
    return gaussian_filter1d(np.pad([1.0], round(4 * sigma)), sigma, order=order, mode="constant")


def _smoothed(profile: Array, width: float, order: int = 0) -> Array:
    """Return a profile, or its slope for ``order`` 1, without detail much finer than its half ``width``."""
    kernel = _gaussian(max(_SMOOTHING * width, 1), order)
    reach = len(kernel) // 2
    # This is scipy's gaussian_filter1d, but several times faster for wide kernels.
    return np.convolve(profile.take(np.arange(-reach, len(profile) + reach), mode="clip"), kernel, "valid")


def plume_profile(sums: Array) -> Array:
    """Return the ``sums`` of a frame's rows or columns, made smooth and positive, to weigh the pixels by."""
    # The small constant serves a plume that is the same all along this axis.
    return np.maximum(_above_floor(_smoothed(sums, half_width(sums))), 0) + 1e-3 * (np.abs(sums).max() or 1)


def noise_of(weights: Array, residual: Array, width: float) -> float:
    """Return the variance of ``weights @ profile``, given what a smooth model leaves of that profile.

    The residual's local slope measures the noise near each pixel, over at least two pixels, which is more than an
    intensifier's blur. A slow change of the plume's shape adds little to it.
    """
    sigma = max(_SMOOTHING * width, 2)
    # White noise of variance 1 has a smoothed slope of variance 1 / (4 sqrt(pi) sigma^3).
    power = np.square(_smoothed(residual, sigma / _SMOOTHING, order=1)) * 4 * math.sqrt(math.pi) * sigma**3
    return _HIDDEN_NOISE * float(np.square(weights) @ power)


def _match(profile: Array, template: Array, width: float) -> tuple[float, float, float]:
    """Return how many pixels ``profile`` lies beyond ``template``, the variance of that, and the misfit.

    The misfit is the power that the match leaves over the power that it explains, at most 1. The two profiles may
    differ in brightness and background.

    The fit is an instrumental-variable regression: the smoothed template weighs the pixels, so that its own noise
    does not pull the shift towards whole pixels. The weights are those of Poisson's likelihood, the slope of the
    template's logarithm. They give nearly the centroid, which is right also while the template is still blurred.
    """
    length, light = len(template), _above_floor(_smoothed(template, width))
    logarithm = np.log1p(np.maximum(light, 0) / (_BACKGROUND * light.max()))
    match = fft.rfft(_above_floor(profile), 2 * length) * fft.rfft(logarithm, 2 * length).conj()
    distance = float((np.argmax(fft.irfft(match)) + length) % (2 * length) - length)
    probes = np.array([np.ones(length), logarithm, np.gradient(logarithm)])
    model = np.array([np.full(length, light.max()), template, np.gradient(template)])
    for _ in range(3):
        inside = np.abs(np.arange(length) + distance - (length - 1) / 2) <= length / 2
        weights = np.linalg.pinv(probes * inside @ model.T) @ (probes * inside)
        moved = shifted(profile, -distance)
        _, brightness, slope = fit = weights @ moved
        if not (abs(slope) < brightness * width and abs(distance) < length / 4):
            return 0.0, math.inf, 1.0
        distance -= slope / brightness
        if abs(slope) < brightness * SMALLEST_SHIFT:
            break
    residual = (moved - fit @ model) * inside
    misfit = _smoothed(residual, width).var() / (brightness * light).var()
    return distance, noise_of(weights[2] / brightness, residual, width), min(misfit, 1.0)


@dataclass
class Wander:
    """Decides how far each shot is moved along one axis, and measures their scatter. Lengths are in pixels."""

    tried: int = 0
    located: int = 0
    total: float = 0.0
    squares: float = 0.0
    noise: float = 0.0
    moved: float = 0.0
    recent_misfit: float = 0.5

    def correction(self, profile: Array, template: Array) -> float:
        """Return the shift that brings a shot's ``profile`` onto the ``template`` of the earlier shots.

        To undo all of a measured offset would also undo its noise, and make the sum falsely sharp. So only the part
        ``1 - sigma / sqrt(wander^2 + sigma^2)`` is undone. That leaves the measured positions as scattered as noise
        alone would make them, and the sum is neither blurred nor sharpened.
        """
        width = half_width(template)
        # After a misfire, or a few very faint shots, there is nothing to match yet.
        if not _above_floor(_smoothed(template, width)).max() > SIGNIFICANT * robust_sigma(template, 3, 0.25):
            return 0.0
        position, variance, misfit = _match(profile, template, width)
        self.tried += 1
        self.recent_misfit += (misfit - self.recent_misfit) / min(self.tried + 1, _RECENT_SHOTS)
        # A poor fit is believed only among shots that mostly fit, and not if it is far noisier, as a misfire's is.
        is_usual = self.recent_misfit < _LARGEST_MISFIT and variance * self.located <= 10 * self.noise
        if not misfit < (1 if is_usual else _LARGEST_MISFIT / 8):
            return 0.0
        self.located += 1
        self.total += position
        self.squares += position**2
        self.noise += variance
        wander = (self.squares - self.noise) / self.located
        shift = -position * (1 - math.sqrt(variance / (wander + variance))) if wander > 0 else 0.0
        if abs(shift) < SMALLEST_SHIFT:
            return 0.0
        self.moved += shift
        return shift

    @property
    def sigma(self) -> float:
        """The standard deviation of the true positions.

        NaN if under a quarter of the shots could be located, or if a noise of more than a pixel hides the wander.
        """
        # The first shot, at 0, counts too.
        excess = self.squares - self.total**2 / (self.located + 1) - self.noise
        if not 4 * self.located > self.tried or self.noise > max(2 * excess, self.located):
            return math.nan
        return math.sqrt(max(excess, 0) / self.located)


def lit_span(profile: Array) -> slice:
    """Return the pixels in which a `plume_profile` holds light, with a margin."""
    lit = np.flatnonzero(profile > _LIT * profile.max())
    margin = _JOINT + len(lit) // 8
    return slice(max(lit[0] - margin, 0), lit[-1] + margin + 1)


def stepped(values: Array, pixels: int, axis: int) -> Array:
    """Return a copy of ``values``, moved by whole ``pixels`` along ``axis``, with the end mirrored."""
    widths = [(0, 0)] * values.ndim
    widths[axis] = max(pixels, 0), max(-pixels, 0)
    padded = np.moveaxis(np.pad(values, widths, "symmetric"), axis, 0)
    return np.moveaxis(padded[widths[axis][1] :][: values.shape[axis]], 0, axis)


def shifted(values: Array, distance: float, axis: int = -1) -> Array:
    """Return ``values`` moved by ``distance`` pixels along ``axis``, with the ends mirrored.

    The Fourier shift theorem moves them without blur, and leaves the noise's spectrum as it was.
    """
    length, margin = values.shape[axis], math.ceil(abs(distance)) + 4
    size = fft.next_fast_len(length + 2 * margin + _JOINT, real=True)
    widths = [(0, 0)] * values.ndim
    widths[axis] = margin, size - length - margin
    padded = np.moveaxis(np.pad(values, widths, "symmetric"), axis, -1)
    # The transform joins the two ends, and a step between them would ring. So one fades into the other.
    fade = np.sin(np.linspace(0, np.pi / 2, _JOINT)) ** 2
    padded[..., -_JOINT:] += fade * (padded[..., :1] - padded[..., -_JOINT:])
    spectrum = fft.rfft(padded)
    spectrum *= np.exp(-2j * np.pi * distance * fft.rfftfreq(size)).astype(spectrum.dtype)
    return np.moveaxis(fft.irfft(spectrum, size, overwrite_x=True)[..., margin : margin + length], -1, axis)
