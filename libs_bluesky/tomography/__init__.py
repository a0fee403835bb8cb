"""Apertures, operators and solvers: arrays in, arrays out."""

from .apertures import Aperture, Circular, Hyperbolic, Polygon, Rectangular, aperture_from_dict
from .shots import combine_shots

__all__ = [
    "Aperture",
    "Circular",
    "Hyperbolic",
    "Polygon",
    "Rectangular",
    "aperture_from_dict",
    "combine_shots",
]
