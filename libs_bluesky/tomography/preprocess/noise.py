"""A frame's noise, measured from the difference of its two halves, which holds no symmetric signal.

The model is an intensified camera's. Photoelectrons arrive at random, so their variance is proportional to the
light. The intensifier may spread each over several pixels. White read noise is added after that. Only means of
the signal and of squared differences enter, so the model holds for a frame of single photoelectrons too.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import dct

from ...numerics.arrays import Array, Mask, block_means
from ...numerics.noise import Correlation, fit_correlation
from ..settings import Settings
from ..thresholds import LIKELY, ROUNDING, SIGNIFICANT
from .axis import Fold

# So many samples give the variance to about 3 %.
_SAMPLES = 2**13
# The median of the square of a normal deviate.
_MEDIAN_SQUARE = 0.455
# A stated variance may be off by this factor before the measured one replaces it.
_STATED_TOLERANCE = 1.2
# So many photoelectrons give the light, and so the variance, to 20 %.
_PHOTOELECTRONS = 25


@dataclass(frozen=True)
class Noise:
    """A pixel's measured variance, ``dark + per_count * (level - dark_level)``, and its correlation.

    Attributes
    ----------
    measured
        The correlation that the frame shows.
    correlation
        The one to solve with. It is none if the stated variance is far above the measured one: that variance is then
        the light's before a blur, and as white noise it is right at the broad scales that a solution keeps.
    white
        The part of the variance that no blur has spread, if the rest is correlated.
    floor
        The variance of rounding.
    excess
        The measured variance over the stated one, where it is clearly larger; else 1.
    trusts_stated
        Whether the caller's variance is used in place of the measured one.
    """

    dark: float
    per_count: float
    dark_level: float
    measured: Correlation
    correlation: Correlation
    white: float | None
    floor: float
    excess: float
    trusts_stated: bool

    def variance(self, level: Array, stated: Array | None) -> Array:
        """Return the variance of pixels of this ``level``, whose ``stated`` variance may be None."""
        if stated is not None and self.trusts_stated:
            return stated + np.float32(self.floor)
        variance = level * self.per_count
        variance += self.dark - self.per_count * self.dark_level
        return variance.clip(self.dark, np.inf, out=variance)

    def folded_variance(self, fold: Fold, even: Array, stated: Array | None, bad: Array | None) -> Array:
        """Return the variance of the samples ``even``, from the rows of ``stated`` and ``bad`` that made them."""
        samples = even.shape[1]
        if stated is not None and self.trusts_stated:
            variance = fold.variance(stated, samples) + np.float32(self.floor)
        else:
            variance = self.variance(even, None)
            variance *= fold.variance_shares[:samples]
        # A sample that has lost one of its two pixels has twice the variance.
        return variance if bad is None else variance * (1 + np.minimum(4 * fold.variance(bad, samples), 1))

    def in_sums(self, variance: Array, shares: Array, rows: int, columns: int, aspect: float) -> Array:
        """Return what each sample adds to the variance of a sum over ``rows`` by ``columns``.

        ``shares`` are the fold's `variance_shares`.
        """
        width, share = self.correlation.width, self.correlation.share
        if not share:
            return variance
        blurred = share * variance if self.white is None else np.maximum(variance - self.white * shares, 0)
        return variance + (_gain(width / aspect, rows) * _gain(width, columns) - 1) * blurred

    def overlap(self, rows: int, columns: int, aspect: float) -> float:
        """Return about how many blocks of this size share the noise of one photoelectron."""
        width = 0.0 if self.white is None else self.correlation.width
        along = _gain(width / aspect, 64) / _gain(width / aspect, rows)
        return along * _gain(width, 64) / _gain(width, columns)

    def pixels_for_level(self, peak: float) -> float:
        """Return how many pixels of the ``peak`` hold enough photoelectrons to tell the level of the light."""
        per_photoelectron = self.per_count * _gain(self.measured.width, 64) ** 2
        return 0.0 if self.trusts_stated or not peak else _PHOTOELECTRONS * per_photoelectron / peak


def measure_noise(
    fold: Fold, values: Array, stated: Array | None, bad: Mask | None, brightness: Array, settings: Settings
) -> Noise:
    """Return the noise of a sample of rows that favours those of high ``brightness``.

    ``stated`` is the caller's variance of each pixel.
    """
    rows = _sample_rows(brightness, max(12, _SAMPLES // fold.samples))
    level = fold.even(values := values[rows])
    floor = max(ROUNDING / 2 * float(np.abs(level).max()), 1e-9) ** 2
    blur, width = settings.blur_width, settings.noise_correlation
    # One half alone hardly tells blurred noise from the plume, so the other is used even if it is not solved.
    two_sided = (fold.side == "both" or (blur > 0 and bad is None)) and fold.paired >= fold.samples / 3
    probe = fold.odd(values) * math.sqrt(2)
    if not two_sided or _is_symmetrised(probe, level, floor):
        two_sided, probe = False, level / np.sqrt(fold.variance_shares)
    samples = probe.shape[1]
    level = level[:, :samples]
    usable = np.ones(probe.shape, np.float32) if bad is None else fold.variance(bad[rows], samples) == 0

    order, lag = _differences_for(samples, blur, two_sided)
    dark, per_count, dark_level = _variance_law(probe, level, usable, order, lag)
    shot = per_count * np.maximum(level - dark_level, 0, dtype=float)
    if not two_sided and lag == 1 and (surplus := (dark + shot.mean()) / (_finest_power(probe) + floor)) > 4:
        # The differences caught a coarsely sampled plume, not noise.
        dark, per_count, shot = dark / surplus, per_count / surplus, shot / surplus
    variance = (dark + floor + shot) * usable + floor
    mean, count = _mean_and_count(variance, usable)

    measured = Correlation()
    if width is not None:
        measured = Correlation(width, float(width > 0))
    elif two_sided:
        # Rows count by their shot noise, or the empty rows of a spectrum would drown the few that show a blur.
        weights = shot.mean(axis=1, keepdims=True) + 0.1 * dark + floor
        weights /= weights.max()
        mean, weighted_count = _mean_and_count(variance * weights, usable * weights)
        limit = SIGNIFICANT * np.sqrt(variance, dtype=np.float32)
        probe = np.clip(probe, -limit, limit) * np.sqrt(weights, dtype=np.float32)
        measured = fit_correlation(probe, weighted_count, blur)
        # Rounding is white.
        measured = Correlation(measured.width, min(measured.share, max(1 - 2 * floor / mean, 0)))
    elif blur and lag > 1:
        measured = Correlation(blur, float(np.clip(1 - _finest_power(probe) / mean, 0, 0.999)))

    ratio = 1.0
    if stated is not None:
        promised = fold.variance(stated[rows], samples) / fold.variance_shares[:samples]
        ratio = float(variance.sum() / np.sum(promised * usable + floor, dtype=float))
    correlation = measured if ratio > 0.3 or blur or width is not None else Correlation()
    # The relative error of the variance. Differences that overlap count as half as many samples.
    error = 2 * math.sqrt(_gain(correlation.width, 64) / count)
    excess = ratio if ratio > _STATED_TOLERANCE + 4 * error else 1.0
    share, white = correlation.share, None
    seen = _seen_by_differences(correlation.width, order, lag) if share else 1.0
    # A correlation that nobody described must be well measured. If it spans the lag, it may be a real asymmetry.
    is_blurred = bool(share and (blur or (width is None and share > 0.5 and seen > 0.6 and error < 0.2)))
    # Behind a blur, a stated variance may be each pixel's or that of the counts before it.
    trusts_stated = stated is not None and excess == 1 and not is_blurred
    if is_blurred or (width and not trusts_stated):
        white = min(dark, (1 - share) / (1 - share + share * seen) * mean) + floor
        dark, per_count = white + max(dark - white, 0) / seen, per_count / seen
    # A variance measured from few pixels may be too low, and the error bars must allow for that.
    dark, per_count = dark * (1 + error) + floor, per_count * (1 + error)
    return Noise(dark, per_count, dark_level, measured, correlation, white, floor, excess, trusts_stated)


def _mean_and_count(variance: Array, weights: Array) -> tuple[float, float]:
    """Return the mean of a ``variance`` that was multiplied by ``weights``, and how many equal samples it is worth."""
    total = float(variance.sum())
    return total / max(float(weights.sum()), 1), total**2 / float(np.vdot(variance, variance))


def _differences_for(samples: int, blur: float, two_sided: bool) -> tuple[int, int]:
    """Return the order and the lag of the differences that isolate the noise.

    A long lag steps over the intensifier's correlation. A high order steps over the signal, which one half still holds.
    """
    if two_sided:
        return 2, min(max(3, round(3 * blur)), max(1, samples // 8))
    order = 2 * min(4, max(1, samples // 6))
    return order, min(max(1, round(1.5 * blur)), max(1, samples // (3 * order)))


def _sample_rows(brightness: Array, count: int) -> Array | slice:
    if brightness.size <= count:
        return slice(None)
    weight = np.subtract(brightness, brightness.min(), dtype=float)
    cumulative = np.cumsum(weight + weight.mean() / 2 + 1e-30)
    return np.unique(np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1]))


def _variance_law(
    probe: Array, level: Array, usable: Array, order: int, lag: int
) -> tuple[float, float, float]:
    """Return the variance in the darkest cells, its rise for each count, and the level in those cells.

    The rise is a ratio of sums over the lit cells. A fit to single pixels would be biased in a faint frame, where a
    photoelectron raises both the level and the square.
    """
    reach = order * lag // 2
    if probe.shape[1] <= 2 * reach:
        return float(np.mean(probe**2)), 0.0, 0.0
    inner, middle, outer = np.s_[:, : -2 * reach], np.s_[:, reach:-reach], np.s_[:, 2 * reach :]
    keep = usable[inner] * usable[middle] * usable[outer]
    for step in range(1, order + 1):
        # Scaled so that white noise keeps its variance.
        probe = (probe[:, lag:] - probe[:, :-lag]) * math.sqrt(step / (4 * step - 2))
    squares = np.square(probe) * keep
    level = keep * ((level[inner] + 4 * level[middle] + level[outer]) / 6 if order == 2 else level[middle])
    if not squares.any():
        return 0.0, 0.0, 0.0
    cell = max(1, len(keep) // 8), max(min(4, keep.shape[1]), keep.shape[1] // 16)
    filled = block_means(keep, *cell).ravel()
    full = filled >= filled.max() / 2

    def in_cells(values: Array) -> Array:
        return block_means(values, *cell).ravel()[full] / filled[full]

    levels, powers = in_cells(level), in_cells(squares)
    darkest = np.argsort(levels)[: 1 + levels.size // 5]
    usual = float(np.sort(powers[darkest])[darkest.size // 2])
    # The cells that are darkest by chance would give too low a level.
    is_dark = levels <= levels[darkest[-1]] + LIKELY * math.sqrt(usual / (cell[0] * cell[1]))
    dark, dark_level = float(np.minimum(powers[is_dark], 4 * usual).mean()), float(levels[is_dark].mean())
    level -= dark_level * keep

    # The median of the clearly lit pixels gives a first rise, against which hot pixels and sharp walls are clipped.
    clear = level > LIKELY * math.sqrt(dark) + ROUNDING * np.abs(levels).max()
    rise = highest = 0.0
    if count := np.count_nonzero(clear):
        rises, heights = np.sort([(squares[clear] / _MEDIAN_SQUARE - dark) / level[clear], level[clear]])
        rise, highest = max(float(rises[count // 2]), 0), float(heights[count * 19 // 20])
    powers = in_cells(np.minimum(squares, 16 * (dark + rise * np.clip(level, 0, 2 * highest))))
    levels -= dark_level
    lit = (levels > 0.05 * levels.max()) & ~is_dark
    rise = float((powers[lit] - dark).sum() / levels[lit].sum()) if lit.any() else 0.0
    return (dark, rise, dark_level) if rise > 0 else (float(powers.mean()), 0.0, dark_level)


def _is_symmetrised(probe: Array, even: Array, floor: float) -> bool:
    """Return whether the halves agree far better than neighbours do, and so say nothing of the noise."""
    odd_bends, even_bends = (np.diff(each[len(even) // 2 :][:2], 2) for each in (probe, even))
    if np.vdot(odd_bends, odd_bends) > np.vdot(even_bends, even_bends) / 12:
        return False
    return _finest_power(probe) < (_finest_power(even) - floor) / 100


def _finest_power(samples: Array) -> float:
    """Return the noise's mean variance as the highest quarter of the wavenumbers shows it."""
    amplitudes = dct(samples, 1)[:, -max(3, samples.shape[1] // 4) :]
    return float(np.mean(np.square(amplitudes, dtype=float))) / (2 * samples.shape[1])


def _seen_by_differences(width: float, order: int, lag: int) -> float:
    """Return the part of its variance that noise of a correlation ``width`` keeps in differences of this order."""
    seen = sum(
        (-1) ** step
        * math.comb(2 * order, order + step)
        * math.exp(-((step * lag / (2 * max(width, 0.01))) ** 2))
        for step in range(-order, order + 1)
    )
    return max(seen / math.comb(2 * order, order), 0.05)


@lru_cache(maxsize=256)
def _gain(width: float, pixels: int) -> float:
    """Return the variance of a sum of so many ``pixels`` of blurred noise, over that for white noise."""
    kernel = Correlation(width, 1.0).kernel
    return float(kernel @ np.maximum(1 - np.abs(np.arange(kernel.size) - kernel.size // 2) / pixels, 0))
