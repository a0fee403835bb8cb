"""The wavelength axis of a Czerny-Turner spectrometer whose driver has none."""

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError


def grating_wavelengths(
    center: float,
    x: NDArray[np.float64],
    *,
    grooves_per_mm: float,
    focal_length: float,
    inclusion_angle: float,
    detector_angle: float,
) -> NDArray[np.float64]:
    """Return the first order's wavelength (nm) at ``x`` mm from where ``center`` falls. Angles: degrees."""
    spacing, half, tilt = 1e6 / grooves_per_mm, np.radians(inclusion_angle) / 2, np.radians(detector_angle)
    sine = center / (2 * spacing * np.cos(half))
    if not sine < 1:
        raise InputError(f"A grating of {grooves_per_mm:g} grooves per mm cannot reach {center:g} nm.")
    rotation = np.arcsin(sine)
    leaving = rotation + half + np.arctan2(x * np.cos(tilt), focal_length + x * np.sin(tilt))
    return spacing * (np.sin(rotation - half) + np.sin(leaving))
