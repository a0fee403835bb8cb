"""A detector's noise, measured from the data: its size, how it grows with the signal, and its correlation."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, prev_fast_len
from scipy.special import ndtri

from .arrays import Array, block_means

# The models that `fit_correlation` tries. Widths are parts of a known blur; with none, they span 0.4 to 2.5 pixels.
_WIDTHS, _USUAL_BLUR = 1.08 ** np.arange(-20, 5), 1.85
_SHARES = 1 / (1 + np.exp(-np.arange(-3, 9.3, 0.25)))
# Radians per pixel. Slower waves hold what a model or a symmetry failed to remove, and not only noise.
_LOWEST_WAVENUMBER = 0.25
# The probability that white noise is taken for correlated. With two more parameters, the gain in
# log-likelihood exceeds x with probability exp(-x) (Wilks's theorem).
_FALSE_CORRELATION = 1e-3
# In log-likelihood: two standard deviations.
_BLUR_PREFERENCE = 2.0


def robust_sigma(values: Array, lag: int = 1, quantile: float = 0.5) -> float:
    """Return the standard deviation of the noise, from second differences along the last axis.

    The difference ``x[i - lag] - 2 x[i] + x[i + lag]`` removes a smooth signal, and has 6 times the variance of
    white noise. A ``lag`` of 3 steps over an intensifier's correlation. The ``quantile`` of its size is compared
    with that of a normal distribution; take a low one where most of the data hold sharp signal.
    Differences that are NaN or exactly zero come from gaps or padding and do not count. With none left, return 0.
    """
    sizes = np.abs(values[..., 2 * lag :] - 2.0 * values[..., lag:-lag] + values[..., : -2 * lag])
    sizes = sizes[sizes > 0]
    if not sizes.size:
        return 0.0
    place = int(quantile * sizes.size)
    return float(np.partition(sizes, place)[place] / ndtri((1 + quantile) / 2)) / math.sqrt(6)


class VarianceLaw(NamedTuple):
    """Variance as ``dark + per_count * signal``: read noise and shot noise. Each part has a last axis of one."""

    dark: Array
    per_count: Array

    def __call__(self, signal: Array) -> Array:
        return self.dark + self.per_count * np.maximum(signal, 0)


def fit_variance_law(
    signal: Array, squares: Array, freedom: Array | float = 1.0, clip: float = math.inf
) -> VarianceLaw:
    """Fit variance against signal (the photon transfer curve) along the last axis. Neither part is negative.

    The square of a normal deviate has a variance of twice its mean squared. So the straight line is refitted with
    weights of one over the last fit squared, which tends to the line of greatest likelihood.

    Parameters
    ----------
    signal, squares
        Each pixel's smooth signal, and its squared residual.
    freedom
        The share of each pixel's noise variance that stays in its residual. 0 leaves a pixel out.
    clip
        Residuals count as at most so many standard deviations, so that hot pixels do little harm.
    """
    signal, squares = np.maximum(signal, 0, dtype=float), np.where(np.greater(freedom, 0), squares, 0.0)
    expected, limited = np.ones(signal.shape), squares
    for _ in range(5):
        weights = 1 / np.square(expected)
        counted = weights * freedom
        total = counted.sum(axis=-1, keepdims=True) + 1e-300
        level = np.vecdot(counted, signal)[..., None] / total
        mean = np.vecdot(weights, limited)[..., None] / total
        offsets = signal - level
        spread = np.vecdot(counted * offsets, offsets)[..., None] + 1e-300
        rise = np.vecdot(weights * offsets, limited)[..., None]
        slope = np.clip(rise, 0, spread * mean / (level + 1e-100)) / spread
        law = VarianceLaw(np.maximum(mean - slope * level, 0), slope)
        # No pixel may take all the weight, where the line happens to pass through zero.
        expected = law.dark + slope * signal + 0.05 * mean + 1e-100
        limited = np.minimum(squares, clip**2 * expected)
    return law


@dataclass(frozen=True)
class Correlation:
    """White noise, of which ``share`` has passed through a Gaussian blur, as an intensifier's shot noise has.

    ``width`` is the blur's standard deviation in pixels.
    """

    width: float = 0.0
    share: float = 0.0

    def power(self, across: Array | float, along: Array | float | None = None, aspect: float = 1.0) -> Array:
        """Return the noise power over that of white noise, within a row or, with ``along``, over the frame.

        Wavenumbers are in radians per pixel, and ``aspect`` is a row's height over a column's width.
        """
        if not self.share:
            return np.ones(np.broadcast_shapes(np.shape(across), np.shape(0 if along is None else along)))
        blurred = _blurred_power(across, self.width)
        if along is not None:
            blurred = blurred * _blurred_power(along, self.width / aspect)
        return 1 - self.share + self.share * blurred

    @property
    def kernel(self) -> Array:
        """The correlation coefficient of two pixels of a row, against their distance. Its middle is 1."""
        lags = np.arange(-int(4 * self.width) - 1, int(4 * self.width) + 2)
        blurred = np.exp(-(lags**2) / (4 * max(self.width, 0.01) ** 2))
        return (1 - self.share) * (lags == 0) + self.share * blurred


def fit_correlation(noise: Array, count: float, blur: float = 0.0) -> Correlation:
    """Return the correlation along the rows of ``noise``, [row, pixel]; none unless the evidence is clear.

    It maximises Whittle's likelihood: -2 log L is the sum of ``log S + I / S`` over the wavenumbers, for a model
    spectrum S and the periodogram I. ``count`` is the number of pixels that hold noise; set the others to 0.
    With the width of a ``blur`` that the light has passed through, it looks up to a little over that width.
    """
    samples, lowest = prev_fast_len(noise.shape[1], True), min(_LOWEST_WAVENUMBER, 0.4 / max(blur, 1))
    first, band = math.ceil(lowest / math.pi * samples), max(1, int(samples / max(32, 16 * blur)))
    amplitudes = dct(noise, 4, samples, norm="ortho")[:, first:]
    spectrum = np.square(amplitudes).mean(axis=0, keepdims=True, dtype=float)
    power = block_means(spectrum, 1, band)[0]
    if not power.all():
        return Correlation()
    is_described, blur = blur > 0, blur or _USUAL_BLUR
    inverses, mean_logs = _model_spectra(samples, first, band, blur)
    cost = np.log(inverses @ power / power.size) + mean_logs
    # A described blur is kept unless another width is clearly likelier.
    cost[_WIDTHS == 1] -= 2 * _BLUR_PREFERENCE / count * is_described
    width, share = np.unravel_index(np.argmin(cost), cost.shape)
    if count / 2 * (math.log(power.mean()) - cost[width, share]) < -math.log(_FALSE_CORRELATION):
        return Correlation()
    return Correlation(float(blur * _WIDTHS[width]), float(_SHARES[share]))


@lru_cache(maxsize=64)
def _model_spectra(samples: int, first: int, band: int, blur: float) -> tuple[Array, Array]:
    """Return each model's reciprocal spectrum, [width, share, band], and the mean of its logarithm."""
    wavenumber = block_means(np.pi * (np.arange(first, samples)[None] + 0.5) / samples, 1, band)[0]
    blurred = np.array([_blurred_power(wavenumber, width) for width in blur * _WIDTHS])
    models = 1 + _SHARES[:, None] * (blurred[:, None] - 1)
    return 1 / models, np.log(models).mean(axis=-1)


def _blurred_power(wavenumber: Array | float, width: float) -> Array:
    offsets = np.arange(1, int(4 * width + 1) + 1)
    side = np.exp(-(offsets**2) / (2 * max(width, 0.01) ** 2))
    waves = np.cos(np.multiply.outer(wavenumber, offsets, dtype=np.float32))
    return (1 + 2 * (waves @ side)) ** 2 / (1 + 2 * side @ side)
