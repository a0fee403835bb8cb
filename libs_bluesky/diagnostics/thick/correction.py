"""Turns the thin fits of a spectrum, or of a plume's radii, into those of its lines before any light was absorbed."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...numerics.arrays import Array, Mask, block_means
from ...numerics.noise import fit_variance_law
from ...tomography.optics.system import Sample
from ...tomography.preprocess.prepare import Prepared
from ...tomography.settings import Settings
from .. import thresholds as limits
from ..boltzmann import boltzmann_temperature
from ..lines import TYPICAL_TEMPERATURE
from ..results import LineFits, Peaks, Stretch
from ..search import overlapping_groups, pixel_width
from ..voigt import Model, continuum_terms, full_width, lorentzian_width
from .fitting import Band, Measured, Solution, ThickFit
from .plume import SLAB, Plume, Shells, Start, imaging_matrix
from .ratios import instrument_widths, ratio_covariance

_SHELLS, _MOST_COLUMNS, _FEWEST_RADII = 32, 48, 6
# The plume is taken to end this far beyond the last of its light, since a cold rim absorbs more than it emits.
_RIM = 1.2


def thick_spectrum(
    fits: LineFits, wavelengths: Array, spectrum: Array, sigma: Array | None, instrument: float | None
) -> LineFits:
    """Fit a uniform slab to one spectrum, in order of wavelength. ``fits`` are its thin ones, over [line, 1]."""
    lines = _ThickLines(fits, wavelengths, instrument)
    variance = None if sigma is None else np.square(sigma)[:, None]
    found = lines.corrected(spectrum[:, None], variance, SLAB, [np.ones((1, 1))], np.zeros(1), 1.0)
    depth, error = (np.nanmax(np.asarray(each)) for each in (found.optical_depth, found.optical_depth_sigma))
    if error > max(limits.VAGUEST_DEPTH, depth):
        raise InputError(
            "These lines cannot tell their optical depth: that takes at least three, and best two of one multiplet."
        )
    return found


def thick_frame(
    fits: LineFits,
    wavelengths: Array,
    prepared: Prepared,
    settings: Settings,
    scale: Array,
    instrument: float | None,
) -> LineFits:
    """Fit a round plume to a frame, [wavelength, column], as it was ``prepared`` with these ``settings``.

    ``fits`` are the thin ones, over [line, r], of its emissivity times ``scale``, [wavelength].
    """
    x, order = np.unique(wavelengths, return_index=True)
    lines, fold, bad = _ThickLines(fits, x, instrument), prepared.fold, prepared.frame.bad
    light, variance, _ = prepared.cut()
    factor = prepared.frame.scale / settings.throughput * scale[order, None]
    values, noise = light[order] * factor, variance[order] * np.square(factor)
    valid = np.isfinite(values) & np.isfinite(noise)
    if bad is not None:
        valid &= np.abs(fold.even(bad.astype(np.float32))[order]) < 0.01
    values, noise = np.where(valid, values, 0), np.where(valid, noise, np.inf)

    lit = np.flatnonzero(fits.seen[lines.places].any(axis=0) & (lines.light > 1e-3 * lines.light.max()))
    if len(lit) < _FEWEST_RADII:
        raise InputError(f"The lines are seen at fewer than {_FEWEST_RADII} radii.")
    # A lone radius far out is noise.
    last = lit[np.append(np.diff(lit) > 0.25 * len(lit) + 2, True) & (np.arange(len(lit)) > len(lit) / 2)][0]
    radius, shells, stated = _RIM * (last + 1), Shells.of_plume(_SHELLS), settings.optics
    if settings.surface is not None and settings.height is not None:
        height, edge = (
            -settings.height / settings.pixel_size,
            settings.surface.edge_distance / settings.pixel_size,
        )
        stated = replace(stated, sample=Sample(height, edge, settings.surface.reflectance))
    places = np.arange(values.shape[1]) + fold.staggered / 2
    places = places[places < 1.1 * radius + stated.spread]
    size = -(-len(places) // _MOST_COLUMNS)
    places = places[: len(places) // size * size]
    values, noise = (block_means(each[:, : len(places)], 1, size) for each in (values, noise / size))
    optics = [
        block_means(imaging_matrix(each, shells.impacts, radius, places, settings.pixel_size), size, 1)
        for each in (stated, *stated.perturbed())
    ]
    if not fold.staggered and size == 1:
        # The column on the axis is its own mirror image.
        noise[:, 0] *= 2
    return lines.corrected(
        values, noise, shells, optics, np.arange(last + 1) / radius, radius * settings.pixel_size
    )


class _ThickLines:
    """The lines with atomic data in those stretches of the thin fits where any such line shows.

    Attributes
    ----------
    places, light
        Their places among the fitted lines, and the sum of their areas in each spectrum.
    """

    def __init__(self, fits: LineFits, wavelengths: Array, instrument: float | None) -> None:
        self._fits, self._wavelengths, self._instrument = fits, wavelengths, instrument
        shows = dict(zip(fits.lines, np.any(fits.seen | fits.unresolved, axis=1), strict=True))
        self._stretches = sorted(
            (each for each in fits.stretches if any(line.energy and shows[line] for line in each.lines)),
            key=lambda each: each.wavelengths.mean(),
        )
        if not self._stretches:
            raise InputError("No line with atomic data is seen.")
        found = {
            line: numbers
            for each in self._stretches
            for line, *numbers in zip(each.lines, *each.peaks, each.shoulder_share, strict=False)
        }
        self._lines = [line for line in fits.lines if line.energy and line in found]
        *peaks, self._shoulders = np.array([found[line] for line in self._lines]).T
        self._peaks, self.places = Peaks(*peaks), np.array([fits.lines.index(line) for line in self._lines])
        self.light = np.nansum(fits.area[self.places], axis=0)

    def corrected(
        self,
        values: Array,
        variance: Array | None,
        shells: Shells,
        optics: list[Array],
        radii: Array,
        length: float,
    ) -> LineFits:
        """Return the fits with the thick lines replaced at the first ``radii``, shares of the plume's ``length``."""
        rows, bands = self._bands()
        known = np.isfinite(values[rows])
        values = np.where(known, values[rows], 0)
        unit = float(np.ptp(values[known])) or 1.0
        noise = np.where(known, 1e-4 if variance is None else variance[rows] / unit**2, np.inf)
        error = limits.INSTRUMENT_ERROR if self._instrument else 0.3
        measured = Measured(
            self._wavelengths[rows],
            values / unit,
            noise + _model_variance(values / unit),
            bands,
            optics,
            error,
        )
        light = np.interp(shells.radii, radii, self.light[: len(radii)], right=0) * length / unit
        plume = Plume(self._lines, shells, self._start(light, shells is SLAB))
        solution = ThickFit(plume, measured).solve()
        # Again, with better weights, and on wavelengths that suit the lines as they have turned out.
        for better in (_shot_noise, _shot_noise) if variance is None else (_steadied,):
            noise = np.maximum(better(solution, measured.variance), _model_variance(solution.lines))
            measured = replace(measured, variance=noise)
            solution = ThickFit(plume, measured, solution.parameters).solve()
        return self._results(plume, measured, solution, radii, unit, length)

    def _bands(self) -> tuple[Array, list[Band]]:
        """Return the rows to fit, and their bands. Stretches that overlap make one band."""
        x, ends = self._wavelengths, np.array([each.wavelengths[[0, -1]] for each in self._stretches])
        labels = overlapping_groups(ends.mean(axis=1), np.diff(ends)[:, 0] / 2)
        usual = self._instrument or float(np.median([each.gaussian for each in self._stretches]))
        rows, bands = list[int](), []
        for label in range(labels[-1] + 1):
            group = [each for each, own in zip(self._stretches, labels, strict=True) if own == label]
            own = np.flatnonzero((ends[labels == label].min() <= x) & (x <= ends[labels == label].max()))
            terms = [continuum_terms(x[own], max(each.terms for each in group))]
            terms += [_thin_profiles(each, x[own]) for each in group]
            place = slice(len(rows), len(rows) + len(own))
            bands.append(Band(place, max(usual, pixel_width(x[own])), np.vstack(terms).T))
            rows += own.tolist()
        return np.array(rows), bands

    def _start(self, light: Array, is_slab: bool) -> Start:
        fits, lines, area = self._fits, self._lines, np.nan_to_num(self._fits.area[self.places])
        plot = boltzmann_temperature(fits).value
        known = np.isfinite(plot) & (self.light > 0)
        temperature = (
            np.average(plot[known], weights=self.light[known]) if known.any() else TYPICAL_TEMPERATURE
        )
        gaussians = instrument_widths(fits)[self.places]
        widths = np.maximum(lorentzian_width(self._peaks.widths, gaussians), gaussians / 10 + 1e-3)
        areas, full = np.maximum(area.sum(axis=1), 1e-3 * area.sum() + 1e-300), full_width(widths, gaussians)
        # A slab has only its lines' ratios to go by. A plume also shows how they change towards its thin rim.
        ratios = ratio_covariance(lines, areas, full, limits.THICK_FIT_MIXING)
        ratios += np.diag(
            [0.0 if is_slab else (limits.SIGMA_PER_GRADE * line.accuracy) ** 2 for line in lines]
        )
        light = np.maximum(light, 0) if light.max() > 0 else np.ones(1)
        temperature = float(np.clip(temperature, 4e3, 3e4))
        return Start(temperature, light, areas, widths, full, self._peaks.centers, self._shoulders, ratios)

    def _results(
        self, plume: Plume, measured: Measured, solution: Solution, radii: Array, unit: float, length: float
    ) -> LineFits:
        fits, own, near, size = self._fits, self.places, slice(len(radii)), len(plume.mean)
        parameters, spread = solution.parameters[:size], solution.covariance[:size, :size]

        def sigma(slopes: Array) -> Array:
            return np.sqrt(np.abs(((slopes @ spread) * slopes).sum(axis=-1)))

        names = ("area", "covariance", "width", "width_sigma", "center", "poor", "unresolved")
        new: dict[str, Any] = {name: np.array(getattr(fits, name)) for name in names}
        logs, slopes = plume.log_areas(parameters, radii)
        area = np.exp(logs) * unit / length * (1 + self._shoulders)
        slopes *= area[..., None]
        new["covariance"][own, :, near] = new["covariance"][:, own, near] = 0
        new["covariance"][own[:, None], own, near] = (slopes @ spread @ slopes.mT).transpose(1, 2, 0)
        logs, slopes = plume.log_widths(parameters, radii)
        centers = plume.centers(parameters, radii)[0]
        for name, values in (
            ("area", area),
            ("width", np.exp(logs)),
            ("width_sigma", np.exp(logs) * sigma(slopes)),
            ("center", centers),
            ("poor", _misfits(measured, solution, centers[0], self._peaks.widths)[None]),
            ("unresolved", np.zeros((1, 1), bool)),
        ):
            new[name][own, near] = values.T

        depth, depth_sigma = np.full((2, len(fits.lines)), np.nan)
        depth[own], slopes = plume.optical_depths(parameters)
        depth_sigma[own] = sigma(slopes)
        noise = np.sqrt(np.where(np.isfinite(measured.variance), measured.variance, np.nan))
        curve = (measured.values - solution.residual * noise)[:, 0] * unit
        stretches = tuple(
            each._replace(fitted=np.interp(each.wavelengths, measured.wavelengths, curve))
            if any(each is thick for thick in self._stretches)
            else each
            for each in fits.stretches
        )
        return replace(fits, **new, optical_depth=depth, optical_depth_sigma=depth_sigma, stretches=stretches)


def _thin_profiles(stretch: Stretch, wavelengths: Array) -> Array:
    """Return the profile of each line that is not fitted as thick, and its change with width and place."""
    centers, widths, _ = stretch.peaks
    thick = np.array(
        [bool(line.energy) for line in stretch.lines] + [False] * (len(centers) - len(stretch.lines))
    )
    # An unlisted peak inside a thick line is one of the humps of its flat or self-reversed top.
    inside = (np.abs(centers - centers[thick, None]) < (widths + widths[thick, None]) / 2).any(axis=0)
    inside[: len(stretch.lines)] = False
    if not (count := int(np.sum(thin := ~thick & ~inside))):
        return np.empty((0, len(wavelengths)))
    model = Model(wavelengths, centers[thin], np.eye(count), np.arange(count), terms=0)
    lorentzian = lorentzian_width(widths[thin], stretch.gaussian)
    return model.jacobian(np.r_[np.ones(count), lorentzian, np.zeros(count), stretch.gaussian][None])[0, :-1]


def _shot_noise(solution: Solution, variance: Array) -> Array:
    """Return the variance that is a straight line of the fitted light, from the residuals."""
    known = np.isfinite(variance)
    squares = np.square(solution.residual) * np.where(known, variance, 0)
    law = fit_variance_law(solution.lines.ravel(), squares.ravel(), known.ravel())
    return np.where(known, law(solution.lines) + 1e-4 * squares.mean(), np.inf)


def _model_variance(light: Array) -> Array:
    """Return how well smooth profiles can be expected to follow light whose peak is 1, however slight its noise."""
    return 1e-6 * np.square(light) + 1e-9


def _steadied(solution: Solution, variance: Array) -> Array:
    """Return the variance without the part that follows each pixel's own noise, which would favour low pixels."""
    known = np.isfinite(variance)
    stated = variance[known]
    noise = solution.residual[known] * np.sqrt(stated)
    terms = np.column_stack([np.ones(len(noise)), solution.lines[known], noise])
    follows = np.linalg.lstsq(terms / stated[:, None], np.ones(len(noise)))[0][-1]
    variance = variance.copy()
    variance[known] = np.clip(stated - max(follows, 0) * noise, stated / 2, 2 * stated)
    return variance


def _misfits(measured: Measured, solution: Solution, centers: Array, full_widths: Array) -> Mask:
    """Return, for each line, whether the misfit across it is both real and large."""
    across = np.abs(measured.wavelengths - centers[:, None]) < 1.5 * full_widths[:, None]
    weights = 1 / measured.variance
    count = across @ np.count_nonzero(weights, axis=1)
    left = across @ np.square(solution.residual).sum(axis=1) - count - limits.GROSS * np.sqrt(2 * count)
    heights = (across[..., None] * solution.lines).max(axis=1)
    return left > limits.POOR**2 * (np.square(heights) * (across @ weights)).sum(axis=1)
