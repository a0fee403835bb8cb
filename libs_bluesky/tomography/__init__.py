"""Apertures, operators and solvers: arrays in, arrays out."""

from .apertures import Aperture, Circular, Hyperbolic, Polygon, Rectangular, aperture_from_dict
from .flags import FLAGS
from .forward import forward_model
from .reconstructor import Reconstructor
from .result import Result
from .shots import combine_shots

__all__ = [
    "FLAGS",
    "Aperture",
    "Circular",
    "Hyperbolic",
    "Polygon",
    "Reconstructor",
    "Rectangular",
    "Result",
    "aperture_from_dict",
    "combine_shots",
    "forward_model",
]
