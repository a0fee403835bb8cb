"""A first look at a spectrum, before any fit: which lines it covers, where they are, and how wide."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from ..numerics.arrays import Array, Mask
from .lines import H_ALPHA, H_BETA, Line
from .thresholds import BROAD, DETECTED, GROSS, ONE_LEVEL, WIDEST, WIDEST_BROAD

MAX_LINES = 48
"""The most listed lines that are fitted in one spectrum."""

MIN_PIXELS = 12
"""The fewest pixels that are fitted."""

# A long list is ranked by brightness at this kT, eV. Lines below this share of the brightest are dropped.
_TYPICAL_KT = 0.9
_FAINTEST = 1e-3
# Pixels this far apart, nm, belong to two windows of the spectrometer.
_GAP = 3.0
# In trial widths from the centre: the top of a line, and two bands on each side of it.
_BANDS = np.array(
    [np.linspace(*ends, 6) for ends in ((-0.25, 0.25), (0.75, 1.5), (1.5, 2.5), (-1.5, -0.75), (-2.5, -1.5))]
)
# The contrast is the top minus the bands, with weights such that a parabola gives zero.
# A Lorentzian has most contrast when the trial width is `_BEST_TRIAL` times its own.
_CONTRAST = np.array([1, -0.73, 0.23, -0.73, 0.23])
_BEST_TRIAL = 1.45


@dataclass(frozen=True)
class Spectra:
    """``values`` and ``variance`` are [spectrum, pixel]. A pixel to leave out has 0 and infinity."""

    wavelengths: Array
    values: Array
    variance: Array

    def part(self, pixels: slice, binning: int = 1) -> "Spectra":
        """Return these pixels, averaged in bins."""
        count = (pixels.stop - pixels.start) // binning

        def mean(array: Array) -> Array:
            part = array[..., pixels.start : pixels.start + count * binning]
            return part.reshape(*part.shape[:-1], count, binning).mean(axis=-1) if binning > 1 else part

        return Spectra(mean(self.wavelengths), mean(self.values), mean(self.variance) / binning)


def pixel_width(wavelengths: Array) -> float:
    """Return the median step of sorted wavelengths."""
    return float(np.sort(np.diff(wavelengths))[(len(wavelengths) - 1) // 2])


def channels(wavelengths: Array) -> list[slice]:
    """Return the pixels of each window in sorted ``wavelengths``."""
    steps = np.diff(wavelengths)
    cuts: Any = (
        np.flatnonzero(steps > max(_GAP, 10 * np.median(steps))) + 1 if steps.max(initial=0) > _GAP else []
    )
    return [slice(*ends) for ends in pairwise([0, *cuts, len(wavelengths)])]


def within(centers: Array, wavelengths: Array) -> Mask:
    """Return which ``centers`` the sorted ``wavelengths`` cover."""
    ends = [wavelengths[each][[0, -1]] for each in channels(wavelengths)]
    return np.any([(low < centers) & (centers < high) for low, high in ends], axis=0)


def covered(lines: Sequence[Line], wavelengths: Array) -> list[Line]:
    """Return the lines to fit, in order of wavelength. Of a long list, only the brightest."""
    distinct = list(dict.fromkeys(lines))
    inside = list(compress(distinct, within(np.array([line.wavelength for line in distinct]), wavelengths)))
    if len(inside) > MAX_LINES // 4:
        logs = np.array([np.log(line.strength) - (line.energy or 0) / _TYPICAL_KT for line in inside])
        wanted = np.isnan(logs) | [line.stark_width is not None for line in inside]
        faintest = logs[~wanted].max(initial=-np.inf) + np.log(_FAINTEST)
        logs[wanted] = np.inf
        inside = [inside[i] for i in np.argsort(-logs, kind="stable")[:MAX_LINES] if logs[i] >= faintest]
    return sorted(inside, key=lambda line: line.wavelength)


def is_broad(line: Line) -> bool:
    return (line.stark_width or 0) >= BROAD or line.element == "H"


def is_h_alpha(line: Line) -> bool:
    return is_broad(line) and abs(line.wavelength - H_ALPHA.wavelength) < 0.1


def has_dip(line: Line) -> bool:
    """Whether it is H-beta, which lacks an unshifted Stark component."""
    return is_broad(line) and abs(line.wavelength - H_BETA.wavelength) < 0.3


def widest(line: Line, narrowest: float) -> float:
    """Return the greatest width, nm, that is believed of a line."""
    return (WIDEST_BROAD if is_broad(line) else WIDEST) + 2 * narrowest


def detector_edges(wavelengths: Array, spectrum: Array, variance: Array) -> Array:
    """Return the wavelengths at which the level jumps from one pixel to the next, as between two channels."""
    jumps = np.abs(np.diff(spectrum))
    slopes = jumps / np.diff(wavelengths)
    around = 13 * uniform_filter1d(slopes, 13) - slopes
    found = np.flatnonzero((slopes > around) & (jumps**2 > GROSS**2 * variance[1:]))
    return (wavelengths[found] + wavelengths[found + 1]) / 2


def calibration_offset(
    wavelengths: Array,
    spectrum: Array,
    lines: Sequence[Line],
    step: float,
    narrowest: float,
    tolerance: float,
) -> float:
    """Return the shift, within ``tolerance``, that best lays narrow ``lines`` on peaks."""
    if tolerance == 0:
        return 0.0
    centers = np.array([line.wavelength for line in lines])
    pixels = int(narrowest / step) | 1
    peaks = uniform_filter1d(spectrum, pixels)
    peaks -= minimum_filter1d(peaks, 8 * pixels + 1)
    shifts = np.linspace(-tolerance, tolerance, 2 * int(min(8 * tolerance / narrowest, 500)) + 3)
    # The root keeps one strong unlisted line from outvoting the listed ones. Of equal matches the nearest wins.
    score = np.sqrt(np.interp(centers + shifts[:, None], wavelengths, peaks)).sum(axis=1)
    return float(shifts[np.argmax(score * (1 - 0.05 * np.abs(shifts) / tolerance))])


def rough_width(wavelengths: Array, spectrum: Array, center: float, narrowest: float) -> float:
    """Return the full width at half height of the peak at ``center``, no less than ``narrowest``."""
    reach = 12 * narrowest
    first, last = np.searchsorted(wavelengths, (center - reach, center + reach))
    x, y = wavelengths[first:last], spectrum[first:last]
    if len(x) < 5:
        return narrowest
    peak = min(int(np.searchsorted(x, center)), len(x) - 1)
    floor = np.partition(y, len(y) // 5)[len(y) // 5]
    below = y < (max(y[peak], y[max(peak - 1, 0)]) + floor) / 2
    sides = [
        abs(x[peak + way * int(np.argmax(below[peak::way]))] - center)
        for way in (1, -1)
        if below[peak::way].any()
    ]
    # A neighbour can only widen a side.
    return max(2 * min(sides, default=0.0), narrowest)


def broad_widths(
    wavelengths: Array, spectrum: Array, noise: float, line: Line, narrowest: float, tolerance: float
) -> list[tuple[float, float]]:
    """Return the full widths and shifts with which something stands out at a broad line's place, tallest first.

    Each trial looks only as far as a line of its own width would reach, and by medians, which pass over narrow lines.
    """
    count = int(np.log(widest(line, narrowest) / narrowest) / np.log(1.2)) + 1
    trials = _BEST_TRIAL * narrowest * 1.2 ** np.arange(count)
    shifts = np.linspace(
        -tolerance, tolerance, 2 * min(int(2 * tolerance / narrowest), 10) + 1 + 2 * (tolerance > 0)
    )
    ends = line.wavelength + shifts[:, None, None, None] + trials[:, None, None] * _BANDS
    places = np.searchsorted(wavelengths, ends)
    first = np.minimum(places[..., :-1], len(spectrum) - 1)
    last = np.maximum(places[..., 1:], first + 1)
    sums = np.append(0, np.cumsum(spectrum))
    contrast = np.sort((sums[last] - sums[first]) / (last - first))[..., 2] @ _CONTRAST
    best, contrast = contrast.argmax(axis=0), contrast.max(axis=0)
    pixels = np.maximum(places[0, :, 0, -1] - places[0, :, 0, 0], 1)
    beside = np.concatenate([[-np.inf], contrast, [-np.inf]])
    peaks = (
        (contrast >= beside[:-2]) & (contrast > beside[2:]) & (contrast > DETECTED * noise / np.sqrt(pixels))
    )
    found = sorted(np.flatnonzero(peaks), key=lambda trial: -contrast[trial])
    return [(trials[trial] / _BEST_TRIAL, shifts[best[trial]]) for trial in found]


def one_multiplet(lines: Sequence[Line], reach: Array) -> Mask:
    """Return [line, line]: where two lines lie within ``reach``, nm, and their ratio is that of their gA."""
    wavelength, energy, charge = np.array([(a.wavelength, a.energy, a.charge) for a in lines], float).T
    near = np.abs(wavelength - wavelength[:, None]) < np.minimum(reach, reach[:, None])
    alike = (np.abs(energy - energy[:, None]) < ONE_LEVEL) & (charge == charge[:, None])
    return near & alike | np.eye(len(lines), dtype=bool)


def overlapping_groups(centers: Array, reaches: Array) -> Array:
    """Return a label, from 0, for each of the sorted ``centers``. Those whose reaches touch share one."""
    right = np.maximum.accumulate(centers + reaches)
    left = np.minimum.accumulate((centers - reaches)[::-1])[::-1]
    return np.append(0, np.cumsum(left[1:] > right[:-1]))
