"""What a solver is given, and what it returns.

A `Problem` is the window of a folded frame that holds the plume, with its noise and the optics that matter there.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from math import nan
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from ...numerics.arrays import Array, CoarseMap, block_means, scaled
from ...numerics.noise import Correlation
from ..operators.absorption import absorbing_rows
from ..operators.basis import cosine_matrix
from ..optics import Optics
from ..preprocess.prepare import Prepared
from ..preprocess.survey import band_height, block_width
from ..settings import SLIT_SLOPE, Settings
from ..thresholds import FAINT, SIGNIFICANT

# The window over the plume's extent, so that the cosines' mirror image stays apart from it; and its least size.
_MARGIN, _SMALLEST = 1.2, 16
# The same for a bright plume, and the least radius at which a smaller window saves a tenth of the time.
_TIGHT_MARGIN, _LARGE = 1.04, 256
# The outer share of a bright plume's extent that may be cut off.
_FRINGE = 0.15
# How far operators made of planes are off, as the noise of each of 5,000 samples over the peak.
_MODEL_ERROR = 1e-4
_BROAD_COSINES = 24
# Of the peak.
_UNDER_THE_PLUME = 0.05
# What an absorbing row shows more faintly than this, against a clear plume's broadest shape, is left undetermined.
_FAINTEST = 3e-4


@dataclass(frozen=True)
class Problem:
    """Folded samples, [row, sample], to invert. Lengths are in columns, and the throughput is 1.

    Attributes
    ----------
    doubt
        The likely error of values that stand in for missing pixels. None if there are none.
    staggered
        Whether samples lie at 0.5, 1.5, ... from the axis, and not at 0, 1, ...
    aspect
        A row's height, where the rows are heights of one plume; None where each row stands alone.
    angles
        For rings around a sphere's centre, [sample, angle]: the share of each of `abel.ANGLES` in the ring.
    first_row, padding
        The frame's row at which the samples start, and how many at each end only continue the frame.
    open_ends
        Whether the plume is bright at the first and at the last row.
    surface
        The height below which there is no plume, even if the sample is too far to matter to the `optics`.
    uncropped
        The radius before the dark around the plume was cut off, if it was.
    """

    values: Array
    variance: Array
    doubt: Array | None
    staggered: bool
    correlation: Correlation
    optics: Optics
    aspect: float | None = None
    angles: Array | None = None
    first_row: int = 0
    padding: tuple[int, int] = (0, 0)
    open_ends: tuple[bool, bool] = (False, False)
    surface: float = -math.inf
    uncropped: int | None = None

    @property
    def radius(self) -> int:
        return self.values.shape[1] - (not self.staggered)

    @property
    def rows(self) -> range:
        return range(self.first_row, self.first_row + len(self.values))

    @property
    def measured_rows(self) -> range:
        return range(self.rows.start + self.padding[0], self.rows.stop - self.padding[1])

    @cached_property
    def is_ideal(self) -> bool:
        """Whether the optics are only an aperture, with no stated error."""
        return self.optics.is_ideal and not self.optics.perturbed()

    @property
    def is_wide(self) -> bool:
        """Whether the rows are heights that the optics mix, so that each wavenumber needs its own operator."""
        return self.aspect is not None and (self.optics.chords.axial_slope > SLIT_SLOPE or not self.is_ideal)

    @property
    def is_coupled(self) -> bool:
        """Whether the optics mix the wavenumbers too."""
        return self.aspect is not None and _couples(self.optics, self.open_ends)

    @cached_property
    def model_noise(self) -> float:
        """The power in each amplitude that the operator's own error would pass for."""
        samples = self.values.size if self.aspect is not None else self.values.shape[1]
        return (
            0.0 if self.optics.is_ideal else (_MODEL_ERROR * float(self.values.max())) ** 2 * samples / 5000
        )

    @cached_property
    def row_weights(self) -> Array | None:
        """The signal's power in each row that stands alone, as shares of 1. None if the rows are heights.

        Such rows still share one filter, which keeps the shapes and ratios of lines. These weights choose it.
        """
        if self.aspect is not None:
            return None
        broad = self.values @ cosine_matrix(self.radius, self.staggered, min(_BROAD_COSINES, self.radius + 1))
        noise = broad.shape[1] * self.variance.mean(axis=1) * self.correlation.power(0.0)
        # Thousands of empty rows must not outweigh one faint line.
        weights = np.maximum(np.square(broad, dtype=float).sum(axis=1) - 2.5 * noise, 1e-6 * noise)
        return weights / weights.sum()

    def pooled(self, by_row: Array) -> Array:
        """Return the weighted mean of rows that stand alone, as one row. Heights stay as they are."""
        return by_row if self.row_weights is None else self.row_weights[None] @ by_row

    @cached_property
    def coarse(self) -> tuple[Array, Array]:
        """The pooled values and variance, as means over some 32 by 32 blocks."""
        values, variance = self.pooled(self.values), self.pooled(self.variance)
        size = [max(1, length // 32) for length in values.shape]
        return block_means(values, *size), block_means(variance, *size).astype(float)

    @cached_property
    def level(self) -> float:
        """The mean variance of a sample."""
        return float(self.pooled(self.variance).mean())

    @cached_property
    def noise_share(self) -> float:
        """The part of the noise power that lies under the plume. Rings already weigh each sample by its noise."""
        values, variance = self.coarse
        under = variance[values >= _UNDER_THE_PLUME * values.max()].sum() / variance.sum()
        return 1.0 if self.angles is not None else float(np.clip(under, 0.03, 1))

    @property
    def sample_variance(self) -> Array:
        """The variance, counting that a sample on the axis is one pixel and not the mean of two."""
        variance = self.variance.copy()
        if not self.staggered:
            variance[:, 0] *= 2
        return variance


def problem_of(prepared: Prepared, settings: Settings) -> Problem:
    """Return the window that holds the plume. Its sizes come in steps, so that few operators serve a whole sweep."""
    fold, survey, total = prepared.fold, prepared.survey, prepared.rows
    aspect = settings.aspect if settings.joins(total) else None
    optics = settings.table(total, prepared.surface_row, prepared.frame.absorption) or settings.optics
    optics = optics.with_height_error(prepared.surface_row_error * (settings.aspect or 1))
    surface = -math.inf if optics.sample is None or aspect is None else optics.sample.height
    radius, rows, open_ends = window_radius(prepared, survey.radius), range(total), survey.open_ends
    if aspect is not None:
        height = _halved(total, _MARGIN * len(survey.rows) + 4)
        if optics.is_ideal and optics.chords.axial_slope > SLIT_SLOPE:
            radius, height = _tightened(prepared, radius, height)
        start = int(np.clip((survey.rows.start + survey.rows.stop - height) // 2, 0, total - height))
        rows = range(start, start + height)
    if not optics.sample_matters((rows.start - 0.5) * (aspect or 0), radius):
        optics = replace(optics, sample=None)
    if aspect is not None and _couples(optics, open_ends):
        # The image is wider than the plume, and this basis does not mirror it, so it needs no margin.
        side, top = _without_fringe(prepared, max(surface / aspect, survey.rows.start))
        radius = min(fold.radius, _on_steps(0, max(side + 2, _SMALLEST), 0).stop)
        rows = _rows_above(surface / aspect, range(survey.rows.start, top), total)
        open_ends = open_ends[0] or surface / aspect > rows.start - 1, open_ends[1]

    samples = radius + (not fold.staggered)
    problem = Problem(
        *prepared.cut(slice(rows.start, rows.stop), samples),
        fold.staggered,
        prepared.noise.correlation,
        optics,
        aspect,
        first_row=rows.start,
        open_ends=open_ends,
        surface=surface,
        uncropped=fold.columns // 2 if radius < fold.radius else None,
    )
    if aspect is None:
        return problem if optics.absorption is None else _without_absorption(problem)
    if prepared.noise.white is not None:
        problem = _with_stationary_noise(problem, prepared.noise.white * fold.variance_shares[:samples])
    return continued(problem) if any(open_ends) and not problem.is_coupled else problem


def window_radius(prepared: Prepared, extent: float) -> int:
    """Return the radius of a window for a plume of this ``extent``: the frame's, halved as often as it allows."""
    reach, half_width, radius = _MARGIN * extent + 2, prepared.fold.columns // 2, prepared.fold.radius
    return radius if reach > half_width else min(radius, _halved(half_width, reach))


def _tightened(prepared: Prepared, radius: int, height: int) -> tuple[int, int]:
    """Return a smaller window of the same shape, which shares the operator, if the plume is large and bright.

    Such a plume's image has faded to nothing at the end of its extent, so it needs little margin.
    """
    survey, full = prepared.survey, prepared.fold.columns // 2
    if SIGNIFICANT * survey.sigma.min() > FAINT * survey.peak:
        return radius, height
    for eighths in (6, 7):
        (across, rest), (along, more) = (divmod(size * eighths, 8) for size in (min(radius, full), height))
        fits = across >= max(_TIGHT_MARGIN * survey.radius, _LARGE) and along >= _TIGHT_MARGIN * len(
            survey.rows
        )
        if fits and not rest + more:
            return across, along
    return radius, height


def _without_fringe(prepared: Prepared, foot: float) -> tuple[int, int]:
    """Return the plume's radius and its last row, each less a `_FRINGE` as far as that is too faint to matter.

    A coupled solve has a fixed number of unknowns, so a tighter window resolves finer detail.
    """
    survey = prepared.survey
    bands, blocks = np.nonzero(np.abs(survey.blocks) > FAINT * survey.peak)
    side = (blocks.max(initial=0) + 1) * block_width(prepared.fold)
    top = (bands.max(initial=0) + 1) * band_height(prepared.rows)
    least_top = survey.rows.stop - _FRINGE * max(survey.rows.stop - foot, 0)
    return (
        int(np.clip(side, (1 - _FRINGE) * survey.radius, survey.radius)),
        int(np.clip(top, least_top, survey.rows.stop)),
    )


def _couples(optics: Optics, open_ends: tuple[bool, bool]) -> bool:
    """Return whether the optics treat heights differently, or blur in light from beyond the frame's ends."""
    return not optics.is_uniform or (optics.blur is not None and any(open_ends))


def _halved(size: int, needed: float) -> int:
    while (half := -(-size // 2)) >= max(needed, _SMALLEST):
        size = half
    return size


def _rows_above(surface: float, lit: range, total: int) -> range:
    """Return rows that keep their place against the ``surface`` while the plume wanders, as the operator needs."""
    low = max(lit.start, surface)
    rows = _on_steps(
        low - 2, max(lit.stop, low + _SMALLEST) + 2, round(surface) if surface > -math.inf else 0
    )
    return range(max(0, min(rows.start, total - _SMALLEST)), min(rows.stop, total))


def _on_steps(low: float, high: float, origin: int) -> range:
    """Return the range widened to multiples, from ``origin``, of a power of two: some four to eight of them."""
    step = 2 ** int(math.log2((high - low) / 4))
    return range(
        origin + math.floor((low - origin) / step) * step, origin + math.ceil((high - origin) / step) * step
    )


def _with_stationary_noise(problem: Problem, white: Array) -> Problem:
    """Approximate blurred shot noise plus ``white`` read noise by one power spectrum for the whole window.

    The first rules under the plume and the second beside it. At the broad scales that the solution keeps, the
    first counts many times as much, so the variance is made right for those.
    """
    blurred = replace(problem.correlation, share=1.0)
    share = float(np.clip(1 - white.mean() / problem.level, 0.01, 0.9999))
    gain = max(1.0, float(blurred.power(0.0, 0.0, problem.aspect or 1.0)) / 2)
    variance = problem.variance - white * (1 - 1 / gain)
    variance *= gain / (1 - share + share * gain)
    return replace(problem, variance=variance, correlation=replace(blurred, share=share))


def continued(problem: Problem) -> Problem:
    """Return the problem with rows that carry on from each open end with its level and slope, and then level off.

    Cosines alone would mirror the plume at the edge, and the kink would pass for structure.
    """
    length = max(2, len(problem.values) // (4 if problem.is_wide else 8))
    padding = length * problem.open_ends[0], length * problem.open_ends[1]
    values, variance = (
        np.pad(each, (padding, (0, 0)), "edge") for each in (problem.values, problem.variance)
    )
    doubt = np.zeros_like(values) if problem.doubt is None else np.pad(problem.doubt, (padding, (0, 0)))
    fitted = min(len(problem.values), max(5, len(problem.values) // 16))
    fit = np.linalg.pinv(np.vander(np.arange(1.0 - fitted, 1), min(4, fitted - 1), increasing=True))[:2]
    gains = np.square(fit).sum(axis=1, keepdims=True) * problem.correlation.power(0.0, 0.0)
    levelling = length / 3 * np.tanh(3 * np.arange(1, length + 1) / length)[:, None]
    for way in np.compress(problem.open_ends, (-1, 1)):
        # Noise in the level and slope would repeat down all the new rows, so only their clear part is kept.
        amplitudes = dct(fit @ problem.values[::way][-fitted:], norm="ortho")
        is_clear = amplitudes**2 > 20 * gains * problem.variance[::way][-fitted:].mean()
        level, slope = idct(amplitudes * is_clear, norm="ortho")
        values[::way][-length:], doubt[::way][-length:] = level + levelling * slope, levelling * slope / 2
    first_row = problem.first_row - padding[0]
    return replace(
        problem, values=values, variance=variance, doubt=doubt, first_row=first_row, padding=padding
    )


def _without_absorption(problem: Problem) -> Problem:
    """Return what lone rows would show if the plume were transparent, so that they can share one operator."""
    rows = absorbing_rows(problem.optics, problem.radius)
    images, basis = rows.absorbed.astype(float), rows.basis
    amplitudes = problem.values @ cosine_matrix(problem.radius, problem.staggered, basis.cosines)
    ridge = np.square(_FAINTEST * np.linalg.norm(rows.clear, 2)) * np.eye(basis.size)
    coarse = np.linalg.solve(images @ images.mT + ridge, images @ amplitudes[..., None])[..., 0]
    y = np.arange(problem.values.shape[1]) + problem.staggered / 2
    dimming = rows.dimming(y)
    return replace(
        problem,
        values=((problem.values - rows.remainder(coarse, y)) / dimming).astype(np.float32),
        variance=problem.variance / dimming**2,
        doubt=None if problem.doubt is None else problem.doubt / dimming,
        optics=replace(problem.optics, absorption=None),
    )


class Misfit(NamedTuple):
    """Sums of squares over ``samples``: what a fit leaves, what noise alone would leave, and the signal."""

    left: float
    expected: float
    signal: float
    samples: int


class Errors(NamedTuple):
    """The emissivity's variance in three independent parts, each [row, r] at some ``rows`` and ``radii``.

    Attributes
    ----------
    noise
        From the frame's noise. Only this part averages out over shots.
    smoothing
        From the detail that the regularisation removed, from pixels that were filled in, and from rounding.
    optics
        From the stated errors of the optics, and from a misfit that shows their description to be wrong.
    shape, scale
        Of the emissivity, and the factor from the square root of a part to the emissivity's units.
    """

    noise: Array
    smoothing: Array
    optics: Array
    rows: Array
    radii: Array
    shape: tuple[int, int]
    scale: float

    def sigma(self) -> Array:
        """Return one standard deviation at every point, [row, r], from all three parts."""
        sigma = scaled(np.sqrt(self.noise + self.smoothing + self.optics, dtype=np.float32), self.scale)
        return CoarseMap(sigma, self.rows, self.radii).expanded(*self.shape)


class Solution(NamedTuple):
    """A solver's answer, [row, r], in the caller's units. It is zero outside ``window``.

    Attributes
    ----------
    roundness
        The misfit of a sphere's whole image, which that of its rings would hide.
    is_limited
        Whether the frame has finer detail than the largest basis holds.
    """

    emissivity: Array
    projection: Array
    errors: Errors
    strength: float = nan
    window: tuple[slice, slice] = (slice(None), slice(None))
    misfit: Misfit | None = None
    roundness: Misfit | None = None
    is_limited: bool = False
