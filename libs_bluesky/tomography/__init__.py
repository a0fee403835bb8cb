"""Apertures, operators and solvers: arrays in, arrays out."""

from ..flags import FLAGS_BY_SOURCE
from .forward import forward_model
from .optics.apertures import Aperture, Circular, Hyperbolic, Polygon, Rectangular, aperture_from_dict
from .optics.system import Surface
from .reconstructor import Reconstructor
from .result import Result
from .stacking import combine_shots

FLAGS = FLAGS_BY_SOURCE["frame"]
"""The flags that `Reconstructor` raises, each with its meaning."""

__all__ = [
    "FLAGS",
    "Aperture",
    "Circular",
    "Hyperbolic",
    "Polygon",
    "Reconstructor",
    "Rectangular",
    "Result",
    "Surface",
    "aperture_from_dict",
    "combine_shots",
    "forward_model",
]
