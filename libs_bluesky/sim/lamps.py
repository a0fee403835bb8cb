"""What stands at the plume's place for a calibration: lamps, a ruler, a knife edge and a pinhole.

A gate of 1 µs suits the lamps and the ruler, and one of 50 ns the edge and the pinhole.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from numpy.polynomial.polynomial import polyval

from .plume import FILTER, FWHM_PER_SIGMA, Array, photoelectron_rate
from .rays import admitted_rays

Target = Literal["plume", "edge", "lens", "pinhole", "ruler", "arc", "standard"]

RULER_PERIOD = 1.0  # mm
_MARK = 0.2  # mm, the width of the ruler's dark marks
_EDGE_ANGLE = np.radians(5)
# Photoelectrons per pixel and ns: behind the edge and the pinhole; behind the ruler and in an arc's brightest line.
_BACK_LIGHT, _LAMP = 100.0, 5.0


def _tungsten(wavelength: Array) -> Array:
    """Return the radiance in W/m²/sr/nm of a ribbon at 2800 K with an emissivity of 0.45, by Planck's law."""
    return 0.45 * 1.191043e20 / wavelength**5 / np.expm1(1.438777e7 / (wavelength * 2800))


CERTIFICATE = (np.arange(250.0, 1001, 10), _tungsten(np.arange(250.0, 1001, 10)))
"""Of the standard lamp: wavelengths in nm, and radiance in W/m²/sr/nm."""


@contextmanager
def show(rig: Any, target: Target, lamp: str = "Hg,Ar") -> Iterator[None]:
    """Put ``target`` in front of a simulated rig for a while. ``lamp`` names the elements of an "arc".

    A real rig is left as it is.
    """
    scene = getattr(rig.iccd, "scene", None)
    if scene is None:
        yield
        return
    before, scene.target, scene.lamp = scene.target, target, lamp
    try:
        yield
    finally:
        scene.target = before


def back_lit(target: Target, rows: Array, columns: Array, pixel: float) -> Array:
    """Return photoelectrons per ns for these pixels, counted from the sensor's middle. ``pixel`` is in mm."""
    if target == "pinhole":
        shares = (np.select([each == 0, abs(each) == 1], [22 / 24, 1 / 24]) for each in (rows, columns))
        return 4 * _BACK_LIGHT * np.outer(*shares)
    if target == "edge":
        return _BACK_LIGHT * np.clip(columns - np.tan(_EDGE_ANGLE) * rows[:, None], 0, 1)

    def covered_up_to(y: Array) -> Array:
        return y // RULER_PERIOD * _MARK + np.minimum(y % RULER_PERIOD, _MARK)

    covered = covered_up_to((columns + 0.5) * pixel) - covered_up_to((columns - 0.5) * pixel)
    return np.tile(_LAMP * np.maximum(1 - covered / pixel, 0), (len(rows), 1))


def edge_through_lens(
    rows: Array, columns: Array, aperture: Mapping[str, Any], focus: Sequence[float], pixel: float
) -> Array:
    """As `back_lit`, for an edge at the plume's axis. ``focus`` is the defocus and the aberration, in mm."""
    u, v, light = admitted_rays(aperture)
    moved = (polyval(u**2 + v**2, focus) * (u - np.tan(_EDGE_ANGLE) * v) / pixel).ravel()
    order = np.argsort(-moved)
    distances = columns - np.tan(_EDGE_ANGLE) * rows[:, None] - np.linspace(0.1, 0.9, 5)[:, None, None]
    return _BACK_LIGHT * np.interp(
        distances, -moved[order], light.ravel()[order].cumsum() / light.sum()
    ).mean(axis=0)


def standard_lamp(wavelengths: Array | None, throughput: float) -> Array:
    """Return photoelectrons per ns at these wavelengths, or else through the filter. ``throughput`` is in sr."""
    wavelengths = np.array(FILTER) if wavelengths is None else wavelengths
    return photoelectron_rate(_tungsten(wavelengths), wavelengths) * throughput


def arc_lamp(lamp: str, wavelengths: Array, instrument_width: float) -> Array:
    """Return photoelectrons per ns of a line lamp, whose brightness is set to suit the window."""
    # Imported here, so that the plume can be rendered without the reconstruction.
    from ..calibration.lamps import lamp_lines, lamp_names

    light = np.zeros(wavelengths.shape)
    for centers, heights in map(lamp_lines, lamp_names(lamp)):
        near = (centers > wavelengths.min() - 1) & (centers < wavelengths.max() + 1)
        detuning = (wavelengths[..., None] - centers[near]) * FWHM_PER_SIGMA / instrument_width
        light += np.exp(-(detuning**2) / 2) @ heights[near]
    return _LAMP * light / max(light.max(), 1.0)
