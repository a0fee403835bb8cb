"""Fits the lines of several elements together, over a whole window.

1. The window is cut into pieces at its darkest places.
2. In each piece, a linear fit of each stage's whole spectrum predicts the area of every line.
3. Each multiplet that is predicted to be plain gets its own area, width and place. A stage's other lines share
   one area.
4. That model is completed with any unlisted lines, and fitted to every spectrum, as in `fit_lines`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d
from scipy.optimize import nnls

from ..numerics.arrays import Array, Mask
from . import thresholds as limits
from .fitting import fit_models, prepared_spectra, with_noise_between, with_weighted_mean
from .lines import BOLTZMANN, H_ALPHA, H_BETA, TYPICAL_DENSITY, Line, with_stark_lines
from .response import Response
from .results import LineFits
from .search import (
    MIN_PIXELS,
    Spectra,
    calibration_offset,
    channels,
    one_multiplet,
    pixel_width,
    rough_width,
    within,
)
from .selection import Component, Conditions, LineModel, grow_model
from .voigt import HEIGHT, continuum_terms, full_width

TEMPERATURES = np.geomspace(2e3, 5e4, 15)
"""K. The partition functions are tabulated at these."""

_RYDBERG = 13.6057  # eV
# The formula for a Stark width fails for the highest levels, so it is cut off at this many nm.
_WIDEST_GUESS = 1.2
# A piece is at most this long, and overlaps its neighbours by this much; in the instrument's widths.
_PIECE, _OVERLAP = 110, 16
# It also holds so many Stark widths on each side of its lines that have this share of their stage's brightest.
_WINGS, _LEADING = 3.0, 0.05
# These bound the time: multiplets with an area of their own in a piece, and rounds of adding unlisted lines.
_MOST_MULTIPLETS, _TURNS = 24, 3
# The linear fit mixes each stage's spectra at these temperatures, K, and tries each of these densities, cm^-3.
_TRIAL_TEMPERATURES, _TRIAL_DENSITIES = np.array([7e3, 1.5e4]), (3e16, 1e17, 3e17)
# Lines below this share of their stage's brightest in the spectrum are left out. They would only take up
# light that belongs to others.
_FAINTEST = 3e-4


@dataclass(frozen=True, eq=False)
class Element:
    """The atomic data of an element.

    Attributes
    ----------
    symbol, mass
        Such as ``"Cu"``, and the atomic weight.
    ionization_energies
        Of the atom and of its ion, eV.
    log_partitions
        The logarithm of the partition function, [stage, `TEMPERATURES`], of the atom, the ion and the double ion.
    lines
        Those of the atom and its ion that have a transition probability.
    """

    symbol: str
    mass: float
    ionization_energies: tuple[float, float]
    log_partitions: Array
    lines: tuple[Line, ...]

    def partition(self, temperature: ArrayLike) -> Array:
        """Return the partition functions of the three stages, [stage, ...], at ``temperature`` in K."""
        return np.exp(self._spline(np.log(np.clip(temperature, TEMPERATURES[0], TEMPERATURES[-1]))))

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(np.log(TEMPERATURES), self.log_partitions, axis=1)

    def typical_width(self, line: Line) -> float:
        """Return a line's Stark full width, nm at 1e17 cm^-3. If it is not listed, it may be off by a factor of 3.

        Collisions broaden a level in proportion to the square of its orbit, ``n^4 / Z^2``, where n is the effective
        quantum number and Z the charge that the electron sees. Hydrogen's higher lines are about as broad as H-beta.
        """
        if line.stark_width or self.symbol == "H":
            return line.stark_width or H_BETA.stark_width or 0
        binding, seen = self.ionization_energies[line.charge] - (line.energy or 0), line.charge + 1
        # A level above the ionisation energy has two excited electrons, and a small orbit.
        square = seen**2 * _RYDBERG / binding if binding > 0 else 5.0
        return min(0.011 * (line.wavelength / 1e3 * square / seen) ** 2, _WIDEST_GUESS)


def fit_elements(
    wavelengths: ArrayLike,
    spectra: ArrayLike,
    elements: Sequence[Element],
    stark_lines: Sequence[Line] = (H_ALPHA, H_BETA),
    *,
    sigma: ArrayLike | None = None,
    instrument_width: float | None = None,
    response: Response | None = None,
    tolerance: float = limits.TOLERANCE,
) -> LineFits:
    """Return the fits of the lines of ``elements`` that can be measured, and of the ``stark_lines``.

    The other arguments are as for `fit_lines`.
    """
    data, unit = prepared_spectra(wavelengths, spectra, sigma, response, instrument_width, tolerance)
    data, mean = with_weighted_mean(data)
    parts, candidates = [], _Candidates.of(elements, stark_lines, data.wavelengths)
    for pixels in channels(data.wavelengths):
        local, near = data.part(pixels), mean.part(pixels)
        if np.isfinite(near.variance).sum() >= MIN_PIXELS:
            if sigma is None:
                local, near = with_weighted_mean(_with_noise(local))
            if models := list(_models(near, candidates, instrument_width, tolerance)):
                parts.append((models, local))
    fits = fit_models(parts, len(data.values), unit)
    return fits if np.ndim(spectra) == 2 else fits.of_spectrum(0)


class _Candidates(NamedTuple):
    """Lines in order of wavelength, each with its typical Stark width and a number for its stage.

    ``light`` is [line, `_TRIAL_TEMPERATURES`], as a share of that of the stage's brightest line in the spectrum.
    """

    lines: Array
    centers: Array
    stark: Array
    stages: Array
    light: Array

    @classmethod
    def of(cls, elements: Sequence[Element], stark_lines: Sequence[Line], wavelengths: Array) -> Self:
        by_symbol = {each.symbol: each for each in elements}
        listed = with_stark_lines([line for each in elements for line in each.lines], stark_lines)
        lines = np.array(sorted(listed, key=lambda line: line.wavelength), object)
        centers, energy, strength = np.reshape(
            [(a.wavelength, a.energy or 0, a.strength) for a in lines], (-1, 3)
        ).T
        stark = np.array([a.stark_width or by_symbol[a.element].typical_width(a) for a in lines])
        stages = np.unique([a.species or str(a.wavelength) for a in lines], return_inverse=True)[1]
        light = np.nan_to_num(strength, nan=1)[:, None] * np.exp(
            -np.outer(energy, 1 / (BOLTZMANN * _TRIAL_TEMPERATURES))
        )
        inside = (
            within(centers - stark, wavelengths)
            | within(centers + stark, wavelengths)
            | within(centers, wavelengths)
        )
        tops = np.full((len(lines), 2), 1e-300)
        np.maximum.at(tops, stages[inside], light[inside])
        light /= tops[stages]
        heights = light.max(axis=1) / (1 + stark / (3 * pixel_width(wavelengths)))
        is_stark = np.array([a.stark_width is not None for a in lines], bool)
        return cls(lines, centers, stark, stages, light).part(inside & ((heights > _FAINTEST) | is_stark))

    def part(self, which: Mask) -> Self:
        return type(self)(*(each[which] for each in self))


def _with_noise(data: Spectra) -> Spectra:
    """Return spectra of many lines with a first guess at their noise. If it is too low, the residuals raise it."""
    variance = with_noise_between(data, data.wavelengths[0], data.wavelengths[-1], lag=1).variance
    continuum = minimum_filter1d(data.values, _PIECE)
    light = data.values - continuum
    # Shot noise keeps bright lines from outweighing all others. Lines that no list has lie under the rest.
    variance = variance * (1 + light / np.maximum(continuum, 3 * np.sqrt(variance)))
    return replace(
        data, variance=variance + np.square(limits.PATTERN_ERROR * np.median(light, axis=1, keepdims=True))
    )


def _models(
    mean: Spectra, candidates: _Candidates, instrument: float | None, tolerance: float
) -> Iterator[LineModel]:
    """Yield a model for each piece of one channel."""
    x, y, step = mean.wavelengths, mean.values[0], pixel_width(mean.wavelengths)
    if instrument is None:
        tops = np.flatnonzero(y == maximum_filter1d(y, 9))
        widths = [rough_width(x, y, x[top], 2 * step) for top in tops[np.argsort(-y[tops])[:20]]]
        instrument = float(np.quantile(widths, 0.25)) - step / 2
    narrowest = max(instrument, 2 * step)
    is_leading = (
        (candidates.light.max(axis=1) > _LEADING)
        & (candidates.stark < limits.BROAD)
        & within(candidates.centers, x)
    )
    leading = list(candidates.lines[is_leading])
    offset = calibration_offset(x, y, leading, step, narrowest, tolerance) if leading else 0.0
    conditions = Conditions(mean, True, instrument, tolerance, np.empty(0), offset)
    candidates = candidates._replace(centers=candidates.centers + offset)

    centers, reach = candidates.centers, 3 * candidates.stark + narrowest
    wings = _WINGS * candidates.stark * (candidates.light.max(axis=1) > _LEADING)
    for first, last in pairwise(_cuts(y, int(_PIECE * narrowest / step))):
        start, end = x[first], x[min(last, len(x) - 1)]
        own = (start <= centers) & (centers < end)
        low = (centers - wings)[own].min(initial=start - _OVERLAP * narrowest)
        high = (centers + wings)[own].max(initial=end + _OVERLAP * narrowest)
        pixels, is_near = (
            slice(*np.searchsorted(x, (low, high))),
            (low - reach < centers) & (centers < high + reach),
        )
        near, own = candidates.part(is_near), own[is_near]
        if own.any() and np.isfinite(mean.variance[0, pixels]).sum() >= MIN_PIXELS:
            listed, minor = _components(near, own, *_predicted(mean.part(pixels), near, narrowest))
            if listed:
                yield grow_model(conditions, pixels, listed, minor, _TURNS)


def _cuts(spectrum: Array, longest: int) -> list[int]:
    """Return the ends of pieces that are from half of ``longest`` to all of it long, at the darkest pixels."""
    level, cuts = uniform_filter1d(spectrum, longest // 10 + 1), [0]
    while len(spectrum) - cuts[-1] > longest:
        first, last = cuts[-1] + longest // 2, min(cuts[-1] + longest, len(spectrum) - longest // 3)
        cuts.append(first + int(np.argmin(level[first:last])))
    return [*cuts, len(spectrum)]


def _predicted(piece: Spectra, near: _Candidates, instrument: float) -> tuple[Array, Array, Array, Array]:
    """Fit the pattern of each stage's lines at each trial temperature, in amounts of zero or more, on a continuum.

    Return each line's area, its full width, the area that noise could hide there, and the area of all the light there.
    """
    x, y, centers = piece.wavelengths, piece.values[0], near.centers
    patterns = np.vstack([near.light.T * (near.stages == stage) for stage in np.unique(near.stages)])
    light = np.maximum(y - np.quantile(y, 0.2), 0)
    # Patterns are good only to tens of per cent, and the piece may hold bright lines that they lack.
    weights = (piece.variance[0] + limits.PATTERN_ERROR**2 * (light**2 + np.median(light) ** 2 / 4)) ** -0.5
    continuum, trials = continuum_terms(x, 3), []
    for density in _TRIAL_DENSITIES:
        lorentzian = near.stark * density / TYPICAL_DENSITY
        widths = full_width(lorentzian, instrument)
        square = np.square(2 * (x - centers[:, None]) / widths[:, None])
        share = (lorentzian / widths)[:, None]
        profiles = (
            share * 0.637 / (1 + square) + (1 - share) * 0.939 * np.exp2(-np.minimum(square, 60))
        ) / widths[:, None]
        design = np.vstack([patterns @ profiles, continuum, -continuum]) * weights
        sizes = np.linalg.norm(design, axis=1) + 1e-300
        amounts, misfit = nnls(design.T / sizes, y * weights, maxiter=100 * len(design))
        trials.append((misfit, (amounts / sizes)[: len(patterns)] @ patterns, widths, profiles))
    _, areas, widths, profiles = min(trials, key=lambda trial: trial[0])
    noise = (
        np.square(profiles) @ (1 / (piece.variance[0] + np.square(limits.PIXEL_ERROR * light))) + 1e-100
    ) ** -0.5
    return areas, widths, noise, np.interp(centers, x, areas @ profiles) * widths / HEIGHT + noise


def _components(
    near: _Candidates, own: Mask, areas: Array, widths: Array, noise: Array, total: Array
) -> tuple[list[Component], list[Component]]:
    """Return the components that are reported, which must be among the piece's ``own``, and the others."""
    lines, centers, stages, light = (
        list(near.lines),
        near.centers,
        near.stages,
        near.light.prod(axis=1) ** 0.5,
    )
    together = one_multiplet(lines, widths) & (stages == stages[:, None])
    multiplets = (together * light).argmax(axis=1)
    for _ in range(3):
        multiplets = multiplets[multiplets]
    leaders = multiplets == np.arange(len(lines))
    # Each stage's best line is always measured: its absence is a result too.
    best = np.zeros(len(lines), bool)
    for stage in np.unique(stages[own & leaders]):
        top = np.argmax((stages == stage) * own * leaders * light / total)
        best[top], floor = True, limits.CONSISTENT * noise[top] * light / light[top]
        areas = np.where(multiplets == top, np.maximum(areas, floor), areas)
    summed = np.bincount(multiplets, areas, len(lines))
    best |= [line.stark_width is not None for line in lines]
    # A weak line under a bright one cannot be measured. With an area of its own it would only take the other's light.
    merit = np.where(best, np.inf, summed / np.hypot(noise, limits.BLEND_ERROR * total))
    free = leaders & (merit > limits.CONSISTENT) | best
    free[np.argsort(-merit * free)[max(_MOST_MULTIPLETS, best.sum()) :]] = False
    free, reported = free[multiplets], (free & own)[multiplets]
    # The other lines of a stage share one area, and a width with those of about their own.
    labels = np.where(free, multiplets, len(lines) + stages)
    blends = np.where(free, multiplets, len(lines) + 20 * stages + np.log2(widths / widths.min()).round())
    found = list(
        map(Component, centers, widths, blends.astype(int), labels, lines, np.maximum(areas, 1e-3 * noise))
    )
    minor = ~reported & (areas > 0.3 * noise)
    return [found[i] for i in np.flatnonzero(reported)], [found[i] for i in np.flatnonzero(minor)]
