"""Measures the optics from frames: the intensifier's blur, the defocus, and the sample's surface."""

from .blur import MeasuredBlur, measure_blur
from .fitting import Measured
from .focus import half_aperture, measure_defocus
from .lens import MeasuredLens, best_defocus, measure_lens, trace_lens
from .surface import MeasuredSurface, measure_surface

__all__ = [
    "Measured",
    "MeasuredBlur",
    "MeasuredLens",
    "MeasuredSurface",
    "best_defocus",
    "half_aperture",
    "measure_blur",
    "measure_defocus",
    "measure_lens",
    "measure_surface",
    "trace_lens",
]
