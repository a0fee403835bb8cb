"""Calibrates a spectrometer or a camera from lamps and a ruler. The functions take plain arrays."""

# ruff: noqa: F401
from typing import TYPE_CHECKING

from ..lazy import on_first_use

if TYPE_CHECKING:
    from .response import calibrate_response
    from .scale import calibrate_scale
    from .stored import Calibration
    from .wavelength import WavelengthFit, calibrate_wavelength

_HOMES = {
    "Calibration": "stored",
    "WavelengthFit": "wavelength",
    "calibrate_response": "response",
    "calibrate_scale": "scale",
    "calibrate_wavelength": "wavelength",
}
__all__ = list(_HOMES)
__getattr__ = on_first_use(__name__, **_HOMES)
