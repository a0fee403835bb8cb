"""The interface that simulated and real devices share."""

from .apertures import FourBladeSlit, HyperbolicMask, Iris, MotorizedAperture
from .gate import Gate
from .iccd import ICCD
from .instrument import Instrument
from .limits import IntensifierLimits
from .readout import Readout
from .spectrometer import Grating, Spectrometer

__all__ = [
    "ICCD",
    "FourBladeSlit",
    "Gate",
    "Grating",
    "HyperbolicMask",
    "Instrument",
    "IntensifierLimits",
    "Iris",
    "MotorizedAperture",
    "Readout",
    "Spectrometer",
]
