"""Copper lines that absorb their own light, in a slab or a round plume. It shares no code with their fit."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from libs_bluesky.sim.plume import BOLTZMANN, COPPER, FWHM_PER_SIGMA, Array
from libs_bluesky.sim.rays import ray_bundle

Profile = Callable[[Array], Array]

_EV_NM = 1239.841984
_FINE = 0.004  # nm
_STEPS = 80
_RAYS = 41


def slab(
    wavelengths: Array, temperature: float, depth: float, stark_widths: Array, instrument_width: float
) -> tuple[Array, Array]:
    """Return a uniform slab's spectrum, with a peak of 1, and each Cu I line's optical depth.

    ``depth`` is the greatest among the lines covered, and ``stark_widths`` each line's full width, nm.
    """
    fine = _fine(wavelengths)
    opacity, centers = _opacity(fine, np.full(1, temperature), np.ones(1), stark_widths[None])
    scale = max(depth, 1e-6) / centers[0, _covered(wavelengths)].max()
    light = _measured(
        _planck(fine, temperature) * -np.expm1(-scale * opacity), fine, wavelengths, instrument_width
    )[0]
    return light / light.max(), scale * centers[0]


def plume_frame(
    wavelengths: Array,
    y: Array,
    radius: float,
    temperature: Profile,
    atoms: Profile,
    stark_widths: Profile,
    *,
    depth: float,
    instrument_width: float,
    aperture: Mapping[str, Any] | None = None,
    defocus: float = 0.0,
) -> tuple[Array, Array]:
    """Return a frame, [wavelength, y], with a peak of 1, and each line's optical depth through the axis.

    The profiles take radii in mm, up to ``radius``; ``stark_widths`` gives [radius, line]. ``y`` are the evenly
    spaced columns, mm, and ``aperture`` is as ``Aperture.to_dict`` gives it.
    """
    fine, r = _fine(wavelengths), np.linspace(0, radius, 200)
    opacity, centers = _opacity(fine, temperature(r), atoms(r), stark_widths(r))
    depths = 2 * np.asarray(np.trapezoid(centers, r, axis=0))
    scale = max(depth, 1e-6) / depths[_covered(wavelengths)].max()
    source = _planck(fine, temperature(r)[:, None])

    impacts, light = np.linspace(0, radius, _RAYS), np.zeros((_RAYS, len(fine)))
    step = 2 * np.sqrt(radius**2 - impacts**2) / _STEPS
    for place in np.arange(_STEPS) + 0.5 - _STEPS / 2:
        node = np.rint(np.hypot(impacts, place * step) / r[1]).astype(int)
        light += (source[node] - light) * -np.expm1(-scale * opacity[node] * step[:, None])
    along = CubicSpline(impacts, _measured(light, fine, wavelengths, instrument_width), bc_type="clamped")

    frame = np.zeros((len(y), len(wavelengths)))
    for across, up, weight in [(0.0, 0.0, 1.0)] if aperture is None else ray_bundle(aperture):
        slope = across / np.sqrt(1 - across**2 - up**2)
        for within in (-0.29, 0.29):
            distance = np.abs(y + within * (y[1] - y[0]) + defocus * slope) * np.sqrt(1 - across**2)
            frame += weight * along(np.minimum(distance, radius))
    return np.maximum(frame.T, 0) / frame.max(), scale * depths


def _fine(wavelengths: Array) -> Array:
    return np.arange(wavelengths.min() - 1, wavelengths.max() + 1, _FINE)


def _covered(wavelengths: Array) -> list[bool]:
    return [wavelengths.min() < line[0] < wavelengths.max() for line in COPPER]


def _planck(wavelengths: Array, temperature: Array | float) -> Array:
    return wavelengths**-4.0 / np.expm1(_EV_NM / (wavelengths * BOLTZMANN * temperature))


def _opacity(fine: Array, temperature: Array, atoms: Array, widths: Array) -> tuple[Array, Array]:
    """Return the absorption coefficient, [place, wavelength], and that at each line's centre, on one scale."""
    centers = np.array([line[0] for line in COPPER])
    at, kt = np.append(fine, centers), BOLTZMANN * temperature[:, None]
    total = np.zeros((len(temperature), len(at)))
    for (center, rate, weight, upper, _), half in zip(COPPER, widths.T[..., None] / 2, strict=True):
        photon = _EV_NM / center
        absorbers = atoms[:, None] * np.exp((photon - upper) / kt) * -np.expm1(-photon / kt)
        total += center**4 * rate * weight * absorbers * half / np.pi / (np.square(at - center) + half**2)
    return total[:, : len(fine)], total[:, len(fine) :]


def _measured(light: Array, fine: Array, wavelengths: Array, instrument_width: float) -> Array:
    blurred = gaussian_filter1d(light, instrument_width / FWHM_PER_SIGMA / _FINE, axis=1, truncate=6)
    return np.array([np.interp(wavelengths, fine, row) for row in blurred])
