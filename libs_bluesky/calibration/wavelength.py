"""The wavelength of every pixel, from a frame or a spectrum of a line lamp."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander2d
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.signal import find_peaks, peak_widths

from ..diagnostics.thresholds import INSTRUMENT_ERROR
from ..errors import InputError
from ..numerics.arrays import Array
from ..numerics.noise import robust_sigma
from .lamps import Match, Peaks, identify
from .stored import Calibration, as_frame, row_resampler

logger = logging.getLogger(__name__)

_FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in standard deviations
_DETECTION = 8  # standard deviations of the noise by which a peak must stand out
_MOST_PEAKS = 80
_BANDS = 8, 64  # the fewest and the most parts into which the slit is cut
_LIT = 0.1  # a part of the slit with less of the lines' light than this share of the most is not traced
_DOUBTFUL = 0.5  # pixels of error, beyond which the user is warned


@dataclass(frozen=True)
class WavelengthFit:
    """A calibration, and what it was made from.

    Attributes
    ----------
    calibration
        Save it, or give it to `calibrate_response`.
    spectrum, wavelengths, errors
        The straightened lamp's counts, and each row's wavelength with its standard deviation, in nm.
    rows, lines, lamps, residuals
        Of each line that was used: its row, its listed wavelength, its element, and the fit's miss in pixels.
    smile, tilt
        In pixels: how far a line's ends lie from its middle on average, and its last column from its first.
    """

    calibration: Calibration
    spectrum: Array
    wavelengths: Array
    errors: Array
    rows: Array
    lines: Array
    lamps: tuple[str, ...]
    residuals: Array
    smile: float
    tilt: float


def calibrate_wavelength(frame: ArrayLike, lamp: str | Sequence[str], span: Sequence[float]) -> WavelengthFit:
    """Return the dispersion, the smile, the slit's tilt and the instrument's width, fitted to a lamp's lines.

    Parameters
    ----------
    frame
        Counts, ``[row, column]`` with the wavelength along the rows, or one spectrum. Dead pixels are NaN, and
        saturated ones infinite.
    lamp
        Its elements, such as ``"Hg,Ar"``: any of Hg, Ar, Ne, Kr, Xe and He.
    span
        The rough wavelengths of the first and the last row, in nm and in either order.

    Raises
    ------
    InputError
        If the lines cannot be identified beyond doubt.
    """
    counts = as_frame(frame)
    if len(span) != 2 or not 100 < min(span) < max(span) < 2000:
        raise InputError(f"`span=` must be two different wavelengths between 100 and 2000 nm, not {span}.")
    rows, columns = counts.shape
    if (top := counts == np.nanmax(counts)).sum() > 2 and not top.all():
        counts[top] = np.inf  # a flat top is the camera's ceiling
    parts = np.array_split(np.arange(columns), min(columns, np.clip(columns // 3, *_BANDS)))
    places = np.array([part.mean() for part in parts])
    # The median of a few columns has no cosmic rays.
    alive = np.ma.masked_where(np.isnan(counts), counts)
    bands = np.column_stack([np.ma.median(alive[:, part], axis=1).filled(np.nan) for part in parts])
    saturated, bands = np.isinf(bands), _filled(bands)
    lit, source = _trace(bands, places, columns)

    # Lines that lie in the rows `source(row, column)` of the frame lie in `row` once it is straightened.
    straighten = row_resampler(source(np.arange(rows)[:, None], places[lit]))
    spectrum = (straighten @ bands[:, lit].ravel()).reshape(rows, -1).mean(axis=1, dtype=float)
    clipped = (straighten @ saturated[:, lit].ravel()).reshape(rows, -1).max(axis=1) > 0.3
    peaks = _measured_peaks(spectrum, clipped)
    match = identify(peaks, rows, lamp, (span[0], span[1]))

    straight = grid = np.broadcast_to(np.arange(rows)[:, None], counts.shape)
    for _ in range(3):
        straight = straight + grid - source(straight, np.arange(columns))
    ends = source(np.array(rows / 2), np.array([0, columns - 1])) - rows / 2
    return _result(match, peaks, spectrum, straight, float(ends.mean()), float(ends[1] - ends[0]))


def _result(
    match: Match, peaks: Peaks, spectrum: Array, straight: Array, smile: float, tilt: float
) -> WavelengthFit:
    index, found = np.arange(len(spectrum)), peaks.row[match.peaks]
    axis = np.polynomial.Polynomial.fit(index, match.wavelengths, 5)
    steps = np.abs(axis.deriv()(found))
    # Blends are wider than the instrument, so only the lines with the smaller errors give its width.
    widths, errors = peaks.width[match.peaks] * steps, peaks.error[match.peaks]
    if not (unsaturated := np.isfinite(widths)).any():
        raise InputError("All of the lamp's lines are saturated. Shorten the gate.")
    widths = widths[unsaturated & (errors <= np.median(errors[unsaturated]))]
    calibration = Calibration(
        wavelength=axis(straight),
        wavelength_error=float(np.sqrt(np.mean(match.errors**2))),
        instrument_width=float(np.median(widths)),
        instrument_width_error=float(np.std(widths)),
    )
    if (worst := match.errors.max() / steps.mean()) > _DOUBTFUL:
        logger.warning(
            f"The lines cover only {match.lines.min():.1f} to {match.lines.max():.1f} nm. Beyond them the "
            f"wavelengths are uncertain by up to {worst:.1f} pixels; a second lamp would help."
        )
    if (scatter := np.std(widths) / np.median(widths)) > 2 * INSTRUMENT_ERROR:
        logger.warning(
            f"The lines' widths scatter by {scatter:.0%}, and the error of an electron density allows only for "
            f"{INSTRUMENT_ERROR:.0%}. Focus the spectrometer, or use only lines much wider than the instrument."
        )
    residuals = (axis(found) - match.lines) / steps
    used = found, match.lines, match.lamps, residuals
    return WavelengthFit(calibration, spectrum, match.wavelengths, match.errors, *used, smile, tilt)


def _filled(bands: Array) -> Array:
    """Return ``bands`` with saturated pixels at the highest value, and dead ones bridged along the spectrum."""
    filled = np.where(np.isinf(bands), bands[np.isfinite(bands)].max(), bands)
    for band in filled.T:
        dead = np.isnan(band)
        band[dead] = 0 if dead.all() else np.interp(np.flatnonzero(dead), np.flatnonzero(~dead), band[~dead])
    return filled


def _rough_peaks(spectrum: Array) -> tuple[Array, float]:
    """Return the peaks' middles at half height, the most prominent first, and their usual full width."""
    least, width = _DETECTION * robust_sigma(spectrum, quantile=0.25), 1.0
    for _ in range(2):
        # Smoothed the second time, so that noise does not split a wide line in two.
        smooth = ndimage.gaussian_filter1d(spectrum, width / 6)
        rows, found = find_peaks(smooth, prominence=max(least, 1e-3 * np.ptp(spectrum)), width=1.2)
        if len(rows) < 4:
            raise InputError(
                f"The frame shows {len(rows)} lines, and at least 4 are needed. Expose longer, or add a second "
                "lamp. If the wavelength changes from column to column, give `transpose=True`."
            )
        order = np.argsort(-found["prominences"])[:_MOST_PEAKS]
        widths, _, left, right = peak_widths(smooth, rows[order])
        # The highest may be saturated, and so too wide.
        lower = smooth[rows[order]] - smooth.min() < 0.7 * np.ptp(smooth)
        width = float(np.quantile((widths[lower] if lower.sum() > 2 else widths)[:12], 0.3))
    return (left + right) / 2, width


def _trace(bands: Array, places: Array, columns: int) -> tuple[Array, Any]:
    """Follow the lines along the slit. Return which bands are lit, and where a row of the middle column goes."""
    rows = len(bands)
    light = np.maximum(bands - np.median(bands, axis=0), 0).sum(axis=0)
    lit = np.flatnonzero(light - light.min() * (np.ptp(light) > light.min()) >= _LIT * light.max())
    covers = np.ptp(places[lit]) > 0.7 * np.ptp(places)
    if columns > 1 and not covers:
        logger.warning(
            f"The lamp lights only columns {places[lit[0]]:.0f} to {places[lit[-1]]:.0f}. Beyond them the smile is "
            "a guess; light the whole slit if you can."
        )
    if len(lit) < 3:
        return lit, lambda row, column: row + 0.0 * column
    middle = len(lit) // 2
    first, width = _rough_peaks(bands[:, lit[middle]])
    lines = bands - ndimage.grey_opening(bands, (int(5 * width), 1))
    centres, heights = np.empty((2, len(lit), len(first)))
    for walk in (range(middle, len(lit)), range(middle, -1, -1)):
        guess, step = first, 0.0
        for band in walk:
            centres[band], heights[band] = _centroids(lines[:, lit[band]], guess + step, width)
            moved = np.median((centres[band] - guess)[:12])
            guess, step = guess + moved, moved * (band != middle)

    # A line's shift is a polynomial of its row and the column. It is 0 in the middle column.
    degrees = [1 if len(first) < 12 else 2, 3 if covers and len(lit) > 8 else 2]

    def terms(row: Array, column: Array) -> Array:
        across, along = np.broadcast_arrays((column + 0.5) * 2 / columns - 1, 2 * row / rows - 1)
        return polyvander2d(along, across, [degrees[0], degrees[1] - 1]) * across[..., None]

    design = terms(np.median(centres, axis=0), places[lit, None])
    inside = (centres > 2 * width) & (centres < rows - 2 * width)
    weights = trust = np.clip(heights, 0, np.quantile(heights, 0.7)) * inside + 1e-12
    for _ in range(6):
        # Each line's own row is unknown, so its weighted mean is taken from both sides.
        shares = weights / weights.sum(axis=0)
        left = design - (shares[..., None] * design).sum(axis=0)
        right = centres - (shares * centres).sum(axis=0)
        root = np.sqrt(weights)
        shift = np.linalg.lstsq((left * root[..., None]).reshape(root.size, -1), (right * root).ravel())[0]
        misses = np.abs(left @ shift - right) * np.sqrt(trust)
        weights = trust / (1 + (misses / (3 * np.median(misses) + 1e-12)) ** 2)
    return lit, lambda row, column: row + terms(row, column) @ shift


def _centroids(spectrum: Array, guesses: Array, width: float) -> tuple[Array, Array]:
    """Return the centres and heights of the peaks near ``guesses``, each seen through a Gaussian window."""
    centres = guesses
    for _ in range(8):
        rows = np.rint(centres)[:, None] + np.arange(-int(2 * width), int(2 * width) + 1)
        offsets = rows - centres[:, None]
        light = spectrum.take(rows.astype(int), mode="clip") * np.exp(-0.5 * (offsets * _FWHM / width) ** 2)
        heights = light.sum(axis=1) + 1e-12
        centres = centres + 1.5 * (light * offsets).sum(axis=1) / heights
    return centres, heights


def _measured_peaks(spectrum: Array, saturated: Array) -> Peaks:
    """Fit a Gaussian to each peak, with its neighbours and a flat background. A saturated one has no width."""
    rough, width = _rough_peaks(spectrum)
    floor, index = ndimage.minimum_filter1d(spectrum, int(6 * width)), np.arange(len(spectrum))
    found = []
    for row in rough[(rough > width) & (rough < len(spectrum) - 1 - width)]:
        group = np.array(sorted(rough[np.abs(rough - row) < 3 * width], key=lambda other: other != row))
        x = index[(index > group.min() - 1.8 * width) & (index < group.max() + 1.8 * width) & ~saturated]
        light = spectrum - floor[round(row)]
        height = light[round(row)] + 1e-300
        start = [0, width, *np.column_stack([group, np.interp(group, index, light) / height]).ravel()]
        if saturated[round(row)] or len(x) <= len(start):
            found.append((row, width / 10, math.nan, height))
            continue
        fit = least_squares(_misfit, start, method="lm", max_nfev=200, args=(x, light[x] / height))
        variance = np.linalg.pinv(fit.jac.T @ fit.jac)[2, 2] * 2 * fit.cost / (len(x) - len(start))
        if abs(fit.x[2] - row) < width and abs(fit.x[1]) > width / 2:
            found.append((fit.x[2], math.sqrt(variance), abs(fit.x[1]), height))
    if len(found) < 4:
        raise InputError(f"Only {len(found)} peaks of the frame look like lines, and at least 4 are needed.")
    rows, errors, widths, heights = np.transpose(found)
    usual = np.nanmedian(widths) if np.isfinite(widths).any() else width
    # A peak that is wider than most hides a second line, which has moved it.
    return Peaks(rows, np.hypot(errors, np.fmax(widths - 1.1 * usual, 0) / 2), widths, heights, float(usual))


def _misfit(parameters: Array, x: Array, values: Array) -> Array:
    level, width, centres, heights = parameters[0], parameters[1], parameters[2::2], parameters[3::2]
    return level + np.exp(-0.5 * ((x[:, None] - centres) * _FWHM / width) ** 2) @ heights - values
