"""Measures the optics from frames: the intensifier's blur, the defocus, and the sample's surface."""

from .blur import MeasuredBlur, measure_blur
from .fitting import Measured
from .focus import half_aperture, measure_defocus
from .surface import MeasuredSurface, measure_surface

__all__ = [
    "Measured",
    "MeasuredBlur",
    "MeasuredSurface",
    "half_aperture",
    "measure_blur",
    "measure_defocus",
    "measure_surface",
]
