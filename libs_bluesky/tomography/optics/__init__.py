"""What the user describes: the aperture, the rays that it admits, the sample and the blur."""

from .rays import Rays
from .system import Absorption, Optics, Sample, StatedErrors

__all__ = ["Absorption", "Optics", "Rays", "Sample", "StatedErrors"]
