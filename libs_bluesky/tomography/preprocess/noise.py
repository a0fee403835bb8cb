"""A frame's noise, measured from the difference of its two halves, which holds no symmetric signal."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from ...numerics.noise import Correlation, fit_correlation
from ..arrays import Array, Mask, block_means
from ..settings import Settings
from .folding import Fold

_SAMPLES = 2**13
# Single precision, as a fraction of the peak.
_FLOOR = 1e-6


@dataclass(frozen=True)
class Noise:
    """A pixel's variance as ``dark + per_count * (level - dark_level)``, and its correlation."""

    dark: float
    per_count: float
    dark_level: float
    correlation: Correlation
    floor: float
    excess: float
    """The measured variance over the stated one, where it is clearly larger; else 1."""
    white: float | None = None
    """The variance that is added after a known blur, if the rest has clearly passed through that."""


class FoldedVariance:
    """The variance of a folded frame: as stated if that is credible, else as measured. Worked out on demand."""

    def __init__(self, fold: Fold, even: Array, noise: Noise, stated: Array | None, bad: Mask | None) -> None:
        self._shares, self._even, self._noise = fold.variance_shares, even, noise
        # Behind a blur, a stated variance may be each pixel's or that of the counts before it.
        is_credible = stated is not None and noise.excess == 1 and noise.white is None
        self._stated = (
            None if stated is None or not is_credible else fold.variance(stated) + np.float32(noise.floor)
        )
        # A sample that has lost one of its two pixels has twice the variance.
        self._losses = None if bad is None else np.float32(1) + (fold.variance(bad) > 0)

    def of_rows(self, rows: Array | slice = slice(None)) -> Array:
        variance = self._measured(self._even[rows]) if self._stated is None else self._stated[rows]
        return variance if self._losses is None else variance * self._losses[rows]

    def in_bands(self, even_bands: Array, height: int) -> Array:
        """Return the mean over each band of ``height`` rows."""
        if self._stated is None and self._losses is None:
            return self._measured(even_bands)
        return block_means(self.of_rows(), height, 1)

    def _measured(self, level: Array) -> Array:
        noise, shares = self._noise, self._shares
        variance = level * (noise.per_count * shares)
        variance += (noise.dark - noise.per_count * noise.dark_level) * shares
        return np.maximum(variance, noise.dark * shares, out=variance)


def measure_noise(
    fold: Fold, values: Array, stated: Array | None, bad: Mask | None, brightness: Array, settings: Settings
) -> Noise:
    """Return the noise of a sample of rows that favours those of high ``brightness``.

    ``stated`` is the caller's variance of each pixel.
    """
    rows = _sample_rows(brightness, max(12, _SAMPLES // fold.samples))
    even = fold.even(values[rows])
    floor = max(_FLOOR * float(np.abs(even).max()), 1e-9) ** 2
    probe: Array
    paired = min(fold.paired, fold.samples)
    blur = 0.0 if settings.imaging.blur is None else settings.imaging.blur.width
    # One half alone hardly tells blurred noise from the plume.
    two_sided = (fold.side == "both" or (blur > 0 and bad is None)) and paired >= fold.samples / 3
    usable = np.ones(even.shape, bool) if bad is None else fold.variance(bad[rows]) == 0
    if two_sided:
        probe, level, usable = (
            fold.odd(values[rows])[:, :paired] * np.float32(2**0.5),
            even[:, :paired],
            usable[:, :paired],
        )
    if not two_sided or _is_symmetrised(probe, even, floor):
        two_sided, probe, level = False, even / np.sqrt(fold.variance_shares), even
        usable = np.ones(even.shape, bool) if bad is None else fold.variance(bad[rows]) == 0

    # A long lag steps over the intensifier's correlation; a high order steps over the signal.
    samples = probe.shape[1]
    order, lag = 2, min(max(3, round(3 * blur)), max(1, samples // 8))
    if not two_sided:
        order = 2 * min(4, max(1, samples // 6))
        lag = min(max(1, round(1.5 * blur)), max(1, samples // (3 * order)))
    dark, per_count, dark_level = _fit_variance(probe, level, usable, order, lag)
    variance = dark + per_count * np.maximum(level - dark_level, 0)
    if not two_sided and lag == 1 and (surplus := variance.mean() / (_finest_power(probe) + floor)) > 4:
        # The differences caught a coarsely sampled plume, not noise.
        dark, per_count, variance = dark / surplus, per_count / surplus, variance / surplus
    variance = (variance.astype(float) + floor) * usable
    if not usable.any():
        return Noise(floor, 0, 0, Correlation(), floor, 1.0)
    count = variance.sum() ** 2 / np.square(variance, dtype=float).sum()
    ratio = 1.0
    if stated is not None:
        promised = (fold.variance(stated[rows]) / fold.variance_shares)[:, : probe.shape[1]]
        ratio = float(variance.sum() / (promised[usable] + floor).sum())

    if (width := settings.noise_correlation) is not None:
        correlation = Correlation(width, float(width > 0))
    elif two_sided and (ratio > 0.3 or blur):
        clipped = np.clip(probe * usable, -6 * np.sqrt(variance), 6 * np.sqrt(variance))
        correlation = fit_correlation(clipped, count, blur)
    elif blur and lag > 1:
        correlation = Correlation(blur, float(np.clip(1 - _finest_power(probe) / variance.mean(), 0, 0.999)))
    else:
        correlation = Correlation()
    white = None
    if blur and correlation.share:
        seen = _seen_by_differences(correlation.width, order, lag)
        share = correlation.share
        white = min(dark, (1 - share) / (1 - share + share * seen) * float(variance[usable].mean())) + floor
        dark, per_count = white + max(dark - white, 0) / seen, per_count / seen
    elif not two_sided:
        # High differences see only the finest of the noise.
        unseen = 1 / max(float(correlation.power(0.8 * np.pi)), 0.05)
        dark, per_count = dark * unseen, per_count * unseen
    # A variance measured from few pixels may be too low, and the error bars must allow for that.
    caution = 1 + float(np.sqrt(correlation.power(0.0) / count))
    dark, per_count = dark * caution, per_count * caution
    clearly_larger = ratio > 1.2 + 8 * np.sqrt(correlation.power(0.0) / count)
    excess = ratio if clearly_larger else 1.0
    return Noise(dark + floor, per_count, dark_level, correlation, floor, excess, white)


def _sample_rows(brightness: Array, count: int) -> Array:
    if brightness.size <= count:
        return np.arange(brightness.size)
    weight = np.maximum(brightness - brightness.min(), 0).astype(float)
    cumulative = np.cumsum(weight + weight.mean() / 2 + 1e-30)
    return np.unique(np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1]))


def _is_symmetrised(probe: Array, even: Array, floor: float) -> bool:
    """Return whether the halves agree far better than neighbours do, and so say nothing of the noise."""
    middle = slice(len(even) // 2, len(even) // 2 + 2)
    if _roughness(probe[middle]) > _roughness(even[middle]) / 4:
        return False
    return _finest_power(probe) < (_finest_power(even) - floor) / 100


def _roughness(samples: Array) -> float:
    return float(np.square(np.diff(samples, 2)).mean())


def _finest_power(samples: Array) -> float:
    """Return the noise's mean variance as the highest quarter of the wavenumbers shows it."""
    amplitudes = dct(samples, 1)[:, -max(3, samples.shape[1] // 4) :]
    return float(np.mean(np.square(amplitudes, dtype=float))) / (2 * samples.shape[1])


def _differences(samples: Array, order: int, lag: int) -> Array:
    """Return differences scaled so that white noise keeps its variance."""
    for step in range(1, order + 1):
        samples = (samples[:, lag:] - samples[:, :-lag]) * np.float32((step / (4 * step - 2)) ** 0.5)
    return samples


def _seen_by_differences(width: float, order: int, lag: int) -> float:
    """Return the part of its variance that noise of a correlation ``width`` keeps in `_differences`."""
    steps = np.arange(-order, order + 1)
    weights = (
        (-1.0) ** steps * [math.comb(2 * order, order + step) for step in steps] / math.comb(2 * order, order)
    )
    return max(float(weights @ np.exp(-np.square(steps * lag / (2 * width)))), 0.05)


def _fit_variance(
    probe: Array, level: Array, usable: Mask, order: int, lag: int
) -> tuple[float, float, float]:
    """Fit a straight line of variance against level, resisting hot pixels."""
    samples, reach = probe.shape[1], order * lag // 2
    if samples <= 2 * reach:
        return float(np.mean(probe**2)), 0.0, 0.0
    inner, middle, outer = slice(0, -2 * reach), slice(reach, -reach), slice(2 * reach, None)
    keep = usable[:, inner] & usable[:, middle] & usable[:, outer]
    squares = _differences(probe, order, lag)[keep].astype(float) ** 2
    if not squares.any():
        return 0.0, 0.0, 0.0
    low, high = np.minimum(level[:, inner], level[:, outer]), np.maximum(level[:, inner], level[:, outer])
    levels = np.clip(level[:, middle], low, high)[keep].astype(float)
    dark_level = _quantile(levels, 0.1)
    levels = np.maximum(levels - dark_level, 0)

    typical = max(_quantile(squares[levels >= 0.3 * levels.max()], 0.5), _quantile(squares, 0.5)) / 0.455
    expected = np.full(squares.size, typical or squares.mean())
    for _ in range(3):
        expected += 0.05 * expected.mean()
        dark, per_count = _line(levels, np.minimum(squares, 16 * expected), 1 / np.square(expected))
        expected = dark + per_count * levels
    return dark, per_count, dark_level


def _quantile(values: Array, fraction: float) -> float:
    some = values[:: 1 + values.size // 1024]
    place = int(fraction * some.size)
    return float(np.partition(some, place)[place])


def _line(x: Array, y: Array, weight: Array) -> tuple[float, float]:
    """Return the intercept and slope, neither negative, of a weighted straight line."""
    weight = weight / weight.sum()
    x_mean, y_mean = weight @ x, weight @ y
    weighted = weight * (x - x_mean)
    spread = weighted @ x
    slope = float(np.clip(weighted @ y / spread, 0, y_mean / x_mean)) if spread > 0 else 0.0
    return max(float(y_mean - slope * x_mean), 0.0), slope
