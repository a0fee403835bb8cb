"""A spectrometer's wavelength axis without a lamp's frame: from known points, or from the grating equation."""

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

SAME_WINDOW = 0.005
"""Two centre wavelengths that differ by less, in nm, are the same window."""


def fitted_wavelengths(points: list[tuple[float, float]], pixels: int) -> NDArray[np.float64]:
    """Return each pixel's wavelength from known (pixel, wavelength): a line, a parabola, or from five a cubic."""
    known, wavelengths = np.transpose(points)
    degree = 3 if len(points) >= 5 else min(len(points) - 1, 2)
    curve = np.polynomial.Polynomial.fit(known, wavelengths, degree)
    fitted = curve(np.arange(pixels))
    steps = np.diff(fitted)
    residual = np.abs(curve(known) - wavelengths).max()
    if abs(np.sign(steps).sum()) != len(steps) or residual > 2 * abs(steps.mean()):
        raise InputError("The points of this spectral window lie on no smooth, steady curve; check them.")
    return fitted


def grating_wavelengths(
    center: float,
    x: NDArray[np.float64],
    *,
    grooves_per_mm: float,
    focal_length: float,
    inclusion_angle: float,
    detector_angle: float,
) -> NDArray[np.float64]:
    """Return the first order's wavelength (nm) at ``x`` mm from where ``center`` falls.

    Angles are in degrees. The inclusion angle is positive if the grating turns towards the incoming light.
    """
    spacing, half, tilt = 1e6 / grooves_per_mm, np.radians(inclusion_angle) / 2, np.radians(detector_angle)
    sine = center / (2 * spacing * np.cos(half))
    if not sine < 1:
        raise InputError(f"A grating of {grooves_per_mm:g} grooves per mm cannot reach {center:g} nm.")
    rotation = np.arcsin(sine)
    leaving = rotation + half + np.arctan2(x * np.cos(tilt), focal_length + x * np.sin(tilt))
    return spacing * (np.sin(rotation - half) + np.sin(leaving))
