"""A sample's row, edge distance and reflectance, by fitting one plume to its frames through each aperture.

The row shows in the kink that the surface leaves, and the reflectance in the light below it. The edge distance
shows in how much more of a wide aperture than of a narrow one the sample hides at each height. The model is the one
that finds a surface in each frame, with more cosines. The limits here are empirical, from traced frames.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.linalg import solve

from ...errors import InputError
from ...numerics.arrays import Array, even_splines
from ...numerics.noise import robust_sigma
from ..optics import Optics
from ..optics.apertures import Aperture
from ..optics.blur import FWHM_PER_SIGMA, Blur
from ..optics.system import Surface
from ..preprocess.frame import checked_frame
from ..preprocess.prepare import prepare
from ..preprocess.surface import depths, in_rows, sharp_images
from ..settings import Settings
from .fitting import Fit, Measured, Plumes, fit

# The size of the model: cosines of each row, and splines in r and in height, which end at the surface.
COSINES, _RADIAL, _AXIAL = 10, 11, 20
_KNOTS = np.pad(np.linspace(0, 1, _AXIAL - 2), 3, mode="edge")
_MOST_ROWS = 96
_MOST_APERTURES = 4
# What the coarse model cannot follow, over the brightest row.
_MODEL_ERROR = 3e-4
_CLOSE_FIT, _WORST_MISFIT = 0.003, 0.015
# A plume in empty space looks like half of one on a perfect mirror.
_LEAST_REFLECTANCE, _MOST_REFLECTANCE = 0.04, 0.95
_LEAST_FOOT = 0.1
# In rows: how far an undescribed blur or defocus moves the edge.
_UNKNOWN_OPTICS = 1.0
_USUAL_EDGE = 10.0  # mm
# Of the splines, whose amounts reach about 7 for data that reach 1.
_USUAL_BEND = 1.5


@dataclass(frozen=True)
class MeasuredSurface:
    """What `measure_surface` finds.

    Attributes
    ----------
    row
        Where the surface meets the plume's axis.
    edge_distance, reflectance
        In mm, and from 0 to 1. None where the frames cannot tell.
    defocus
        In mm, as the frames themselves suggest it; a check on the one that was given. None: they do not.
    """

    row: Measured
    edge_distance: Measured | None
    reflectance: Measured | None
    defocus: Measured | None

    @property
    def surface(self) -> Surface:
        """The ``surface`` to give `Reconstructor`."""
        if self.edge_distance is None:
            raise InputError("These frames cannot tell the edge's distance. Give `edge_distance=`.")
        parts = self.row, self.edge_distance, self.reflectance or Measured(0.0, 0.0)
        return Surface(*(each.value for each in parts), *(each.error for each in parts))


def measure_surface(
    frames: Sequence[ArrayLike],
    apertures: Sequence[Aperture] | Aperture,
    pixel_size: float,
    *,
    row_size: float | None = None,
    blur: float | ArrayLike | None = None,
    defocus: float | None = None,
    defocus_error: float = 0.0,
    edge_distance: float | None = None,
    aberration: tuple[float, float, float] | None = None,
) -> MeasuredSurface:
    """Measure a sample's surface from frames of a plume that stands on it, all with the same gate.

    Parameters
    ----------
    frames
        Each ``[row, column]``, with the plume at rows above the surface.
    apertures
        One for all frames, or one for each. The edge distance of a dull sample takes two that differ in height.
    pixel_size, row_size
        A column's width and a row's height at the plume, mm. None: ``pixel_size``.
    blur, defocus, defocus_error
        As for `Reconstructor`. None: unknown, so fitted too, at some cost in precision.
    edge_distance
        From the axis to the sample's edge, mm, if it is known.
    aberration
        As for `Reconstructor`. It is not fitted.

    Returns
    -------
    MeasuredSurface
    """
    known = None if edge_distance is None else Surface(None, edge_distance)
    settings = Settings(
        None,
        pixel_size,
        row_size=row_size,
        surface=known,
        blur=blur,
        defocus=defocus or 0.0,
        defocus_error=defocus_error,
        aberration=aberration,
    )
    plumes = Plumes.of(frames, apertures)
    problem = _Problem(plumes, settings, blur is not None, defocus is not None)
    seen = _seen_edges(plumes, settings)
    found = problem.solve(seen)
    if len(plumes.groups) > 1 and problem.is_pinned(found) and not _is_polished(found):
        # A dull sample is fitted as well by a lower surface under a plume with a dark foot. So look for its edge
        # again, through the fitted optics, and start from there.
        _, log_edge, _, shift, sigma = found.values[:5].tolist()
        width = max(sigma, 0) * FWHM_PER_SIGMA * settings.pixel_size if blur is None else blur
        fitted = replace(settings, surface=Surface(None, math.exp(log_edge)), defocus=shift, blur=width)
        if seen := _seen_edges(plumes, fitted) or seen:
            found = problem.refined(np.r_[problem.place(seen[0].value), found.values[1:]])
    (place, log_edge, reflectance, shift), errors = found.values[:4].tolist(), found.errors[:4].tolist()
    # The floors stand for what the coarse model leaves out.
    floor = 0.05 if len(plumes.groups) > 1 else 0.15
    row = Measured(problem.row(place), math.hypot(errors[0], floor) * problem.binning)
    edge = Measured(math.exp(log_edge), math.exp(log_edge) * math.hypot(errors[1], 0.3 * floor + 0.005))
    misfit, is_polished = problem.misfit(found), _is_polished(found)
    # Much may pass for a mirror image, so with one aperture it must fit closely.
    is_pinned = problem.is_pinned(found) and (len(plumes.groups) > 1 or (is_polished and misfit < _CLOSE_FIT))
    if not (is_pinned and is_polished):
        if not seen:
            raise InputError(
                "The frames show no sample's edge. The plume must stand on the surface and lie at higher rows, with "
                "some rows below it in view. Check `flip_rows=`, use an earlier gate, or add a narrower aperture."
            )
        doubt = _UNKNOWN_OPTICS * (blur is None or defocus is None)
        if is_pinned:
            doubt = (row.value - seen[0].value) / 2
        row = Measured(seen[0].value, math.hypot(seen[0].error, doubt))
    if misfit > _WORST_MISFIT:
        raise InputError(
            f"No one axial plume on a flat sample fits these frames: {misfit:.0%} of their light is left over. "
            "Take them all with the same gate, and check the apertures and `flip_rows=`."
        )
    if known is not None:
        edge = Measured(known.edge_distance, 0.0)
    return MeasuredSurface(
        row,
        edge if known or (is_pinned and errors[1] < 0.2) else None,
        Measured(reflectance, math.hypot(errors[2], 0.01)) if errors[2] < 0.1 else None,
        Measured(shift, math.hypot(errors[3], 0.01)) if is_pinned else None,
    )


def _is_polished(found: Fit) -> bool:
    return bool(max(_LEAST_REFLECTANCE, 4 * found.errors[2]) < found.values[2] < _MOST_REFLECTANCE)


def _seen_edges(plumes: Plumes, settings: Settings) -> list[Measured]:
    """Return the edge that `Reconstructor` finds through each aperture, the sharpest first."""
    surface, found = settings.surface or Surface(None, _USUAL_EDGE), []
    for aperture, members in plumes.groups.items():
        frame = checked_frame(plumes.frames[members].mean(axis=0), None, None, None)
        found.append(prepare(frame, replace(settings, aperture=aperture, surface=surface)).edge)
    return sorted((Measured(*edge[:2]) for edge in found if edge), key=lambda each: each.error)


class _Problem:
    """The fit of one plume on a sample to its frames through all apertures.

    The parameters are the surface's place, the log of the edge distance, the reflectance, the defocus, the
    blur's sigma, and for each aperture after the first the log of the plume's brightness and of its size.
    The plume's own splines are linear, and are solved for inside each step (variable projection).
    """

    def __init__(self, plumes: Plumes, settings: Settings, knows_blur: bool, knows_defocus: bool) -> None:
        if len(plumes.groups) > _MOST_APERTURES:
            raise InputError(
                f"The frames have {len(plumes.groups)} apertures; the limit is {_MOST_APERTURES}."
            )
        self._settings, self._first = settings, plumes.rows.start
        self.binning = -(-len(plumes.rows) // _MOST_ROWS)
        self._rows = len(plumes.rows) // self.binning
        radius = plumes.frames.shape[2] / 2
        if self._rows < 16 or radius < 8:
            raise InputError("The plume is too small in the frame to show the surface. Use a later gate.")
        self._step = self.binning * (settings.aspect or 1.0)
        self._blur = settings.optics.blur or Blur()
        self._margin = min(math.ceil(max(self._blur.reach, 6) / self._step), self._rows // 2)
        self._apertures, self._radius = list(plumes.groups), radius
        self._wavenumbers = np.pi * np.arange(COSINES) / radius
        self._sharp = lru_cache(maxsize=6 * _MOST_APERTURES)(self._trace)
        self._data = self._amplitudes(plumes)
        self._noise = np.array([_noise(each) for each in self._data])
        self._weighted_data = (self._data / self._noise[..., None]).ravel()
        self._aberration = tuple(np.divide(settings.aberration or (0, 0, 0), settings.pixel_size))
        self._bending = _bending() / _USUAL_BEND

        edge = settings.surface.edge_distance if settings.surface else _USUAL_EDGE
        width = radius * settings.pixel_size
        log_edges = math.log(min(1.5 * width, edge / 2)), math.log(1e4)
        defocus_error = max(settings.defocus_error, 0.02) if knows_defocus else 0.5
        # Each parameter: what is expected, how firmly, its bounds, and the step of its derivative.
        parameters = [
            (self._rows / 2, self._rows, 0, self._rows - 8, 0.02),
            (math.log(edge), 1e-3 if settings.surface else 1.5, *log_edges, 0.02),
            (0.1, 0.5, 0, 1, 0.01),
            (settings.defocus or 0, defocus_error, -width, width, 0.01),
            (self._blur.sigma if knows_blur else 1, 1e-3 if knows_blur else 2, -1e-9, radius, 0.02),
        ] + [(0, 1, -9, 9, 1e-3), (0, 0.03, -0.2, 0.2, 3e-3)] * (len(self._apertures) - 1)
        self._expected, self._firmness, self._low, self._high, self._steps = np.array(parameters).T

    def row(self, place: float) -> float:
        return float(self._first + (place + 0.5) * self.binning - 0.5)

    def place(self, row: float) -> float:
        return float(np.clip((row - self.row(0)) / self.binning, 2, self._rows - 9))

    def refined(self, start: Array, free: list[int] | slice = slice(None), tries: int = 15) -> Fit:
        """Fit the ``free`` parameters. The errors are those of the free ones alone."""
        rows = np.arange(np.size(self._data)) // COSINES % self._rows
        blocks = np.append(rows // 4, rows.max() // 4 + 1 + np.arange(len(self._bending) + len(start)))
        values, bounds = start.copy(), (self._low[free], self._high[free])

        def residuals(trial: Array) -> Array:
            values[free] = trial
            return self._residuals(values, start[0])

        found = fit(residuals, start[free], bounds, self._steps[free], blocks, tries)
        values[free] = found.values
        return found._replace(values=values)

    def solve(self, seen: list[Measured]) -> Fit:
        totals = self._data[..., 0]
        start = self._expected.clip(self._low + 1e-6, self._high - 1e-6)
        start[5::2] = np.log(totals[1:].max(axis=1) / totals[0].max())
        # A surface that is too low fits nearly as well, under a plume with a dark foot, so the start matters.
        cheap = [1, 2, *range(5, len(start), 2)]
        # So does the defocus's sign, which is easily mistaken.
        signs = [1, -1] if len(totals) > 1 and abs(start[3]) > self._firmness[3] else [1]
        trials = [
            self.refined(np.r_[place, start[1], reflectance, sign * start[3], start[4:]], cheap, 4)
            for place, reflectance in self._likely_places(seen)
            for sign in signs
        ]
        start = min(trials, key=lambda each: each.residuals @ each.residuals).values
        for _ in range(3):
            found = self.refined(start)
            moved, start = abs(found.values[0] - start[0]), found.values
            if moved < 3 or not self.is_pinned(found):
                break
        return found

    def is_pinned(self, found: Fit) -> bool:
        """Return whether the fit has placed a surface under a lit plume, rather than hidden it in the dark."""
        foot = max(each[int(found.values[0]) + 3, 0] / each.max() for each in self._data)
        place, log_edge = found.values[:2]
        is_inside = self._low[0] + 3.5 < place < self._high[0] - 1 and log_edge > self._low[1] + 0.05
        return bool(foot > _LEAST_FOOT and is_inside and found.errors[0] < 1.5)

    def misfit(self, found: Fit) -> float:
        """Return the rms of what the fit leaves, over the brightest row."""
        rows = found.residuals[: np.size(self._data)].reshape(len(self._data), -1, COSINES)
        beyond_noise = np.maximum(np.square(rows).mean(axis=2) - 2, 0)
        peaks = np.max(self._data, axis=(1, 2))[:, None]
        return float(np.sqrt(np.mean(beyond_noise * np.square(self._noise / peaks))))

    def _likely_places(self, seen: list[Measured]) -> list[tuple[float, float]]:
        """Return places of the surface to start from, each with a reflectance."""
        if seen:
            return [(self.place(seen[0].value), 0.1)]
        totals = np.maximum(np.sum(self._data, axis=0)[:, 0], 0)
        rising = totals[: totals.argmax() + 3]
        steepest, sharpest = np.diff(rising).argmax() + 0.5, np.diff(rising, 2).argmax() + 1
        # A good mirror: the darkest row between the plume and its image, or else the one they are even about.
        dip = (np.maximum.accumulate(rising) - rising)[: totals.argmax() + 1]
        even = dip.argmax() if dip.max() > 0.03 * totals.max() else np.convolve(totals, totals).argmax() / 2
        places = np.clip([steepest, even, sharpest], 2, self._rows - 9).tolist()
        return list(zip(places, (0.1, 0.6, 0.4), strict=True))

    def _residuals(self, values: Array, anchor: float) -> Array:
        place, log_edge, reflectance, defocus, sigma = values[:5]
        pixel, anchor, blur = self._settings.pixel_size, round(anchor), replace(self._blur, sigma=sigma)
        edge, starts = math.exp(log_edge) / pixel, 2 * (np.arange(self._rows) + self._margin) - 1
        shots, parts = np.exp(np.r_[0, 0, values[5:]]).reshape(-1, 2), []
        for aperture, noise, (brightness, size) in zip(self._apertures, self._noise, shots, strict=True):
            optics = Optics(aperture, None, max(defocus / pixel, -edge / 2), self._aberration)
            direct, mirrored = self._sharp(optics, edge, size, anchor)
            images, shift = direct + float(reflectance) * mirrored, (place - anchor) * self._step
            rows = in_rows(images, blur, self._wavenumbers, self._step / 2, starts, 2, shift)
            parts.append(rows.swapaxes(0, 1) * (brightness / noise)[:, None, None])
        design = np.reshape(parts, (-1, _RADIAL * _AXIAL))
        normal = design.T @ design
        normal += 1e-9 * normal.diagonal().max() * np.eye(len(normal))
        bending, data = self._bending, self._weighted_data
        amounts = solve(normal + bending.T @ bending, design.T @ data, assume_a="pos")
        return np.r_[design @ amounts - data, bending @ amounts, ((values - self._expected) / self._firmness)]

    def _trace(self, optics: Optics, edge_distance: float, size: float, anchor: int) -> Array:
        """Return `sharp_images` in half rows, for a surface at the row ``anchor`` and a plume scaled by ``size``."""
        radius, top = self._radius * size, 2 * (self._rows + self._margin - anchor)
        y = np.linspace(-radius, radius, 65)
        r = np.hypot(y, depths(radius)[:, None]) / radius
        radial = even_splines(r * (_RADIAL + 1), _RADIAL).toarray()
        waves = np.cos(np.outer(y, self._wavenumbers)) * np.sinc(self._wavenumbers / (2 * np.pi)) / 32
        profiles = np.einsum("dyp,yq->qdp", radial.reshape(-1, y.size, _RADIAL), waves)
        heights = (np.arange(2 * top) + 0.5) / (top * size)
        axial = BSpline.design_matrix(heights.clip(0, 1), _KNOTS, 3).toarray() * (heights < 1)[:, None]
        cells = range(-2 * (self._margin + anchor), top)
        step = self._step / 2
        images = sharp_images(optics, edge_distance, radius, self._wavenumbers, profiles, axial, cells, step)
        return images.reshape(2, COSINES, len(cells), -1)

    def _amplitudes(self, plumes: Plumes) -> Array:
        """Return the mean through each aperture, ``[aperture, row, cosine]``, for the same throughput."""
        rows = slice(self._first, self._first + self._rows * self.binning)
        y = np.arange(plumes.frames.shape[2]) - plumes.centroids()[:, None]
        each = plumes.frames[:, rows] @ np.cos(y[..., None] * self._wavenumbers)
        each = each.reshape(len(each), self._rows, self.binning, COSINES).mean(axis=2)
        means = [each[shots].mean(axis=0) / aperture.throughput for aperture, shots in plumes.groups.items()]
        return np.divide(means, means[0].max())


def _bending() -> Array:
    """Return the matrix from the splines' amounts to the emissivity's curvature along the axis."""
    places = np.convolve(_KNOTS[1:-1], np.ones(3) / 3, "valid") * (_AXIAL - 3)
    slopes = np.diff(np.eye(_AXIAL), axis=0) / np.diff(places)[:, None]
    return np.kron(np.eye(_RADIAL), np.diff(slopes, axis=0))


def _noise(amplitudes: Array) -> Array:
    """Return each row's noise, mostly shot noise, from the roughness of the finest cosines along the rows."""
    level = np.sqrt(np.maximum(amplitudes[:, 0] / amplitudes.max(), 0) + 0.05)
    roughness = robust_sigma(amplitudes[:, COSINES // 2 :].T / level, 3)
    return level * math.hypot(roughness, _MODEL_ERROR * amplitudes.max())
