"""A lens's spherical aberration: from images of a sharp target at several openings, or from its prescription."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.polynomial import polyfit, polyval
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.special import j1
from scipy.stats import siegelslopes

from ...errors import InputError
from ...numerics.arrays import Array
from ...numerics.noise import robust_sigma
from ...options.values import Length, Width, check
from ..optics import Optics
from ..optics.apertures import Aperture
from ..optics.blur import FWHM_PER_SIGMA, Blur
from ..settings import Settings
from ..thresholds import LIKELY
from .fitting import Fit, Measured, cleaned, fit, without_spikes

logger = logging.getLogger(__name__)

# Columns: how far from the target its light is fitted, and the step of the model's samples.
_REACH, _STEP = 160, 0.25
_SAMPLES = 2048
# Columns: the error of the steepest ray's displacement that the model itself has (benchmarks/lenses.py).
_MODEL_ERROR = 0.2
# Where fits may start: the first two terms of the focus in shares of the reach, and the third over its usual size.
_STARTS = (-0.12, -0.06, -0.03, 0, 0.03, 0.06, 0.12), (-0.4, -0.27, -0.18, -0.1, -0.05, -0.02), (-0.5, 0, 0.5)
# The usual size of b and c, in focal lengths. Terms that the frames cannot tell stay near these.
_USUAL = 20, 200
# Of the peak: the rms misfit, beyond the noise, at which the frames are refused; and the model's own error.
_MISFIT, _LEAST_NOISE = 0.008, 1e-3
# The ratio of two fits' costs that tells them apart.
_CLEARLY = 1.2
# How far, mm, a traced ray may land from where the three numbers of the aberration put it.
_TRACING_ERROR = 0.02
# Sellmeier's B, and C in square micrometres. Silica: Malitson, J. Opt. Soc. Am. 55, 1205 (1965). N-BK7: Schott.
_GLASSES = {
    "silica": ((0.6961663, 0.4079426, 0.8974794), (0.0684043**2, 0.1162414**2, 9.896161**2)),
    "n-bk7": ((1.03961212, 0.231792344, 1.01046945), (0.00600069867, 0.0200179144, 103.560653)),
}


@dataclass(frozen=True)
class MeasuredLens:
    """What `measure_lens` finds. Lengths are in mm.

    Attributes
    ----------
    defocus, aberration
        As for `Reconstructor`, up to the widest opening that was measured. The error is that of the mean focus.
    blur
        The full width at half maximum of a Gaussian blur. None if the blur was given.
    """

    defocus: Measured
    aberration: tuple[float, float, float]
    blur: Measured | None


class _Profile(NamedTuple):
    """A target's ``light`` at ``places`` along one of its directions, and the rays that make it."""

    direction: int
    places: Array
    light: Array
    slopes: Array
    squared_slopes: Array
    weights: Array


def measure_lens(
    frames: Sequence[ArrayLike],
    apertures: Sequence[Aperture],
    pixel_size: float,
    *,
    row_size: float | None = None,
    blur: float | ArrayLike | None = None,
    pinhole: float = 0.0,
    defocus: float | None = None,
) -> MeasuredLens:
    """Measure the aberration and the defocus from images of a pinhole or a knife edge at several openings.

    Each image is fitted with the spot that the rays make, spread by the blur. A symmetric aperture gives the same
    spot if every ray's defocus changes its sign. The sign is then chosen so that a < 0, as in any converging lens.

    Parameters
    ----------
    frames, apertures
        Each ``[row, column]``, and its opening. The target stands where the plume's axis will, and nothing is
        refocused between the frames. Include the widest opening that you will use, and one half as wide.
    pixel_size, row_size, blur
        As for `Reconstructor`. If ``blur`` is None it is fitted too. Give it if it has a halo.
    pinhole
        Its diameter, mm, which is allowed for.
    defocus
        A rough value, mm. Only its sign is used, and only if the lens has too little aberration to show the sign.

    Returns
    -------
    MeasuredLens
    """
    if len(frames) != len(apertures) or not all(isinstance(each, Aperture) for each in apertures):
        raise InputError("Each frame needs its aperture, such as `f_numbers=` gives.")
    if len(set(apertures)) < 2:
        raise InputError(
            "Only frames at two or more openings tell the aberration from the defocus and the blur."
        )
    settings = Settings(None, pixel_size, row_size=row_size, blur=blur)
    size, known = settings.pixel_size, settings.optics.blur or Blur()
    openings = sorted(set(apertures), key=lambda each: each.throughput)
    images = [
        np.mean([cleaned(f) for f, a in zip(frames, apertures, strict=True) if a == each], axis=0)
        for each in openings
    ]
    directions, profiles = _profiles(images, openings, settings.aspect or 1.0)
    steepest = math.tan(max(each.chords.widest_angle for each in openings))
    reach = min(np.abs(each.places).max() for each in profiles)

    q = 2 * np.pi * np.fft.rfftfreq(_SAMPLES, _STEP)
    is_edge, aspect = len(directions) == 1, settings.aspect or 1.0
    disc = q * (0 if is_edge else check(Width, pinhole, "pinhole")) / size / 2 + 1e-9
    transfers = [
        known.transfer(q * y, q * z).diagonal()
        * np.sinc(q * math.hypot(y, z * aspect) / (2 * np.pi))
        * 2
        * j1(disc)
        / disc
        for y, z in directions
    ]
    usual = np.multiply(_USUAL, (steepest**5 / 8, steepest**7 / 32)) * openings[-1].focal_length / size
    noise = max(robust_sigma(profiles[-1].light, 3, quantile=0.8), _LEAST_NOISE)

    def focus(values: Array) -> Any:
        """Return the defocus against the slope's square. The terms are displacements of the steepest ray."""
        return Chebyshev(values[:4] / steepest, domain=[0, steepest**2])

    def residuals(values: Array) -> Array:
        smooth, left = (
            np.exp(-np.square(values[4] * q) / 2) if blur is None else 1,
            [noise * values[2:4] / usual],
        )
        for each in profiles:
            spot = values[5 + each.direction] - focus(values)(each.squared_slopes) * each.slopes
            left.append(_misfit(each, spot, smooth * transfers[each.direction], is_edge))
        return np.concatenate(left)

    def fitted(start: Array) -> Fit:
        blocks = np.arange(residuals(start).size) // 8
        return fit(residuals, start, (-np.inf, np.inf), [0.02] * 7, blocks)

    def start(second: float) -> Array:
        """Return the best start that has this second term. Fits from neighbouring ones end in different minima."""
        others = itertools.product(_STARTS[0], _STARTS[2])
        starts = (
            np.array([first * reach, second * reach, third * usual[0], 0, 1.5, 0, 0])
            for first, third in others
        )
        return min(starts, key=lambda each: np.square(residuals(each)).sum())

    best = min((fitted(start(each)) for each in _STARTS[1]), key=_cost)
    signs = best, fitted(best.values * [-1, -1, -1, -1, 1, 1, 1])
    has_aberration = abs(best.values[1]) > LIKELY * math.hypot(best.errors[1], _MODEL_ERROR)

    def is_likelier(values: Array) -> bool:
        return bool(focus(values).deriv()(0) < 0 if has_aberration else values[0] * (defocus or 1) > 0)

    # The other sign needs a clearly better fit, which only a lopsided aperture can give.
    best = min(signs, key=lambda each: _cost(each) * (1 if is_likelier(each.values) else _CLEARLY))
    error = math.hypot(best.errors[0], _MODEL_ERROR)
    _check_misfit(best.residuals)
    is_ambiguous = max(map(_cost, signs)) < _CLEARLY * _cost(best) and abs(best.values[0]) > LIKELY * error
    if is_ambiguous and not (has_aberration or defocus):
        logger.warning(
            "This lens has so little aberration that the frames do not show the sign of the defocus. "
            "It is given as positive. On a sample the sign matters: measure it with `calibrate focus`."
        )
    paraxial, a, b, c = (np.pad(focus(best.values).convert(kind=Polynomial).coef, (0, 3))[:4] * size).tolist()
    width = Measured(*(abs(float(each[4])) * FWHM_PER_SIGMA * size for each in (best.values, best.errors)))
    return MeasuredLens(
        Measured(paraxial, error / steepest * size), (a, b, c), width if blur is None else None
    )


def _check_misfit(residuals: Array) -> None:
    """Refuse frames that no lens explains. Warn if only a part of them differs, such as the core of a spot."""
    noise, local = robust_sigma(residuals, 3), np.abs(ndimage.uniform_filter1d(residuals, 4)).max()
    advice = (
        "Check the order of the openings, and that the target is one pinhole or one straight edge that did not "
        "move and is not saturated. If the blur has a halo, give it as `blur=`."
    )
    if (left := residuals.std()) > _MISFIT + 2 * noise:
        raise InputError(
            f"No lens explains these frames: they differ from the best one by {left:.1%} of their peak. {advice}"
        )
    if local > _MISFIT + LIKELY * noise:
        logger.warning(
            "In places these frames differ from the best lens by %.1f %% of their peak. %s",
            100 * local,
            advice,
        )


def _cost(found: Fit) -> float:
    return float(found.residuals @ found.residuals)


def _misfit(profile: _Profile, spot: Array, transfer: Array, is_edge: bool) -> Array:
    """Return what is left of a profile whose rays land at ``spot``, at the best brightness and background."""
    below, part = np.divmod(np.clip(spot / _STEP + _SAMPLES // 2, 0, _SAMPLES - 2), 1)
    light = sum(
        np.bincount(below.astype(int) + i, profile.weights * each, _SAMPLES)
        for i, each in enumerate((1 - part, part))
    )
    line = np.fft.irfft(np.fft.rfft(light) * transfer)
    grid = (np.arange(_SAMPLES) - _SAMPLES // 2) * _STEP
    model = np.interp(profile.places, grid, np.cumsum(line) - line / 2 if is_edge else line)
    # An edge may be lit unevenly.
    design = np.column_stack([np.ones_like(model), model, *[model * profile.places][:is_edge]])
    return design @ np.linalg.lstsq(design, profile.light)[0] - profile.light


def _profiles(images: list[Array], apertures: list[Aperture], aspect: float) -> tuple[Array, list[_Profile]]:
    """Return the directions (y, z) and the profiles: across an edge, or both ways through a pinhole's spot.

    The first image is the sharpest, and shows where the target is.
    """
    if len({each.shape for each in images}) > 1:
        raise InputError("The frames differ in shape. Take them all with one binning and region.")
    sharp = ndimage.median_filter(images[0], 3)
    bright = sharp > (np.percentile(sharp, 2) + sharp.max()) / 2
    rows, columns = np.indices(sharp.shape)
    is_edge = bright[[0, -1]].any() or bright[:, [0, -1]].any()
    center, directions = _edge(sharp, aspect) if is_edge else (ndimage.center_of_mass(bright), np.eye(2))
    offsets = np.stack([columns - center[1], (rows - center[0]) * aspect], axis=-1) @ directions.T
    room = min(_REACH, offsets.max(axis=(0, 1)).min(), -offsets.min(axis=(0, 1)).max())
    near, profiles = np.abs(offsets).max(axis=-1) < room, []
    for image, aperture in zip(images, apertures, strict=True):
        light = np.where(bright & ~is_edge, image, without_spikes(image))[near]
        rays = Optics(aperture).rays(48)
        u, v, weights = (each.reshape(-1, 48)[1::4].ravel() for each in (rays.u, rays.v, rays.weight))
        for index, (y, z) in enumerate(directions):
            places = offsets[near][:, index]
            bins = np.unique(np.floor(2 * places), return_inverse=True)[1]
            places, means = (np.bincount(bins, each) / np.bincount(bins) for each in (places, light))
            profiles.append(
                _Profile(index, places, means / np.ptp(means), y * u + z * v, u**2 + v**2, weights)
            )
    return directions, profiles


def _edge(image: Array, aspect: float) -> tuple[Any, Array]:
    """Return a point (row, column) of a straight edge, and its normal [1, (y, z)] towards the light."""
    rises = np.gradient(ndimage.gaussian_filter(image, 1))
    axis = int(abs(rises[1].sum()) > abs(rises[0].sum()))
    sign = np.sign(rises[axis].sum())
    weights = np.maximum(sign * np.moveaxis(rises[axis], axis, 1), 0) ** 6 + 1e-300
    slope, start = siegelslopes(weights @ np.arange(weights.shape[1]) / weights.sum(axis=1))
    middle = (len(weights) - 1) / 2
    point, normal = np.array([middle, start + slope * middle]), sign * np.array([-slope, 1])
    point, normal = (point, normal) if axis else (point[::-1], normal[::-1])
    normal = (normal / [aspect, 1])[::-1]
    return point, normal[None] / np.linalg.norm(normal)


def best_defocus(aperture: Aperture, aberration: Sequence[float]) -> float:
    """Return the ``defocus``, mm, at which a lens of this ``aberration`` makes its smallest spot.

    That is the spot of least rms radius, through this ``aperture``.
    """
    rays = Optics(aperture, aberration=tuple(aberration)).rays()
    return -float(np.average(rays.focus, weights=rays.weight * (rays.u**2 + rays.v**2)))


def trace_lens(
    prescription: Sequence[float | str], aperture: Aperture, wavelength: float, *, lenses: int = 2
) -> tuple[float, tuple[float, float, float]]:
    """Work out the aberration of a catalogue lens, by tracing rays through its spherical surfaces with Snell's law.

    Parameters
    ----------
    prescription
        Radius, thickness, glass, radius, and so on, from the side of the parallel light to that of the plume.
        Lengths are in mm. A radius is positive if its centre lies towards the plume, and ``inf`` if flat.
        A glass is ``"silica"``, ``"N-BK7"`` or a refractive index.
    aperture
        The widest opening that will be used.
    wavelength
        In nm.
    lenses
        2 for a 1:1 relay of two such lenses, back to back, with the aperture in the focal plane of both.
        1 if the second lens has no aberration.

    Returns
    -------
    focus, aberration
        The distance, mm, from the last surface to the plane in focus, times ``lenses``. Its change with the
        wavelength is that of the ``defocus``. And the ``aberration``, as for `Reconstructor`.

    Examples
    --------
    >>> from libs_bluesky import Circular
    >>> round(trace_lens([46.2, 4, "silica", math.inf], Circular.from_f_number(4), 500)[1][0], -1)
    -270.0
    """
    if len(prescription) < 4 or len(prescription) % 3 != 1 or lenses not in (1, 2):
        raise InputError(
            "A prescription is radius, thickness, glass, radius, and so on, for one or two lenses."
        )
    if not all(isinstance(each, int | float) and abs(each) > 0 for each in prescription[::3]):
        raise InputError("Each radius must be a length, or inf for a flat surface.")
    curvatures = 1 / np.array(prescription[::3], float)
    indices = [1.0, *(_refractive_index(each, wavelength) for each in prescription[2::3]), 1.0]
    gaps = [check(Length, each, "A thickness") for each in prescription[1::3]]
    onwards = list(zip([0.0, *gaps], curvatures, np.divide(indices[:-1], indices[1:]), strict=True))
    back = list(
        zip([0.0, *gaps[::-1]], -curvatures[::-1], np.divide(indices[1:], indices[:-1])[::-1], strict=True)
    )

    with np.errstate(all="ignore"):
        (slope, behind), (_, before) = (_crossing(*_traced(1e-3j, 1 + 0j, each)) for each in (onwards, back))
        focal_length, slopes = 1e-3 / slope, np.linspace(0.01, 1, 32) * math.tan(aperture.chords.widest_angle)
        place, way = 1j * slopes * focal_length - before, np.ones(slopes.size, complex)
        if lenses == 2:
            # From the detector back through its lens, to the aperture in both lenses' focal plane.
            place, way = _traced(-behind + 0j, np.exp(1j * np.arcsin(slopes)), back)
            place = place - 2 * before
        # The model gives a ray the slope u / f, where u is its height in the aperture.
        nominal = (place.imag - (before + place.real) * way.imag / way.real) / focal_length
        slopes, crossings = _crossing(*_traced(place, way, onwards))
        focus = (crossings - behind) * slopes / nominal
    if not (behind > 0 and slopes.min() > 0 and np.isfinite(focus).all()):
        raise InputError(
            "That lens cannot focus the rays of this aperture. Check the radii's signs and their unit."
        )
    terms = polyfit(nominal**2, focus, 3)
    if np.abs((polyval(nominal**2, terms) - focus) * nominal).max() > _TRACING_ERROR:
        raise InputError("Through so wide an aperture, that lens gives no usable image. Give a narrower one.")
    _, a, b, c = terms.tolist()
    return lenses * float(behind), (a, b, c)


def _traced(place: Any, way: Any, surfaces: list[tuple[float, float, float]]) -> tuple[Any, Any]:
    """Refract rays at each surface: its distance from the last, its curvature, and the index before over that after.

    Places and unit directions are complex: along the axis from the last surface's vertex, plus i times the height.
    """
    for gap, curvature, ratio in surfaces:
        place = place - gap
        outside, towards = (
            curvature * abs(place) ** 2 - 2 * place.real,
            (np.conj(way) * (1 - curvature * place)).real,
        )
        place = place + way * outside / (towards + np.sqrt(towards**2 - curvature * outside))
        normal = 1 - curvature * place
        way = normal * np.exp(1j * np.arcsin(ratio * (way / normal).imag))
    return place, way


def _crossing(place: Any, way: Any) -> tuple[Any, Any]:
    """Return the slopes of rays that fall towards the axis, and where they cross it."""
    return -way.imag / way.real, place.real - place.imag * way.real / way.imag


def _refractive_index(glass: float | str, wavelength: float) -> float:
    if isinstance(glass, int | float) and 1 <= glass <= 4:
        return glass
    if str(glass).lower() not in _GLASSES or not 200 <= wavelength <= 2500:
        raise InputError(
            f"The index of {glass!r} at {wavelength:g} nm is not known. Give silica or N-BK7 between 200 and "
            "2500 nm, or the refractive index itself."
        )
    strengths, resonances = _GLASSES[str(glass).lower()]
    return math.sqrt(1 + np.divide(strengths, 1 - np.divide(resonances, (wavelength / 1000) ** 2)).sum())
