"""The interface that simulated and real devices share, and the instrument file."""

# ruff: noqa: F401
from typing import TYPE_CHECKING

from ..lazy import on_first_use

if TYPE_CHECKING:
    from .apertures import FixedAperture, FourBladeSlit, HyperbolicMask, Iris, MotorizedAperture
    from .driver import CameraDriver, Frame, Gate, Readout
    from .epics.build import load_instrument
    from .iccd import ICCD
    from .instrument import Instrument
    from .interlock import IntensifierLimits, LaserShutter
    from .sample_stage import SampleStage, SlitHeight
    from .spectrometer import Grating, Spectrometer

# Each name is imported when first used, so that an instrument file can be read without loading ophyd.
_HOMES = {
    **dict.fromkeys(("FixedAperture", "FourBladeSlit", "HyperbolicMask", "Iris"), "apertures"),
    "MotorizedAperture": "apertures",
    "load_instrument": "epics.build",
    "ICCD": "iccd",
    "Instrument": "instrument",
    **dict.fromkeys(("IntensifierLimits", "LaserShutter"), "interlock"),
    **dict.fromkeys(("CameraDriver", "Frame", "Gate", "Readout"), "driver"),
    **dict.fromkeys(("SampleStage", "SlitHeight"), "sample_stage"),
    **dict.fromkeys(("Grating", "Spectrometer"), "spectrometer"),
}
__all__ = list(_HOMES)
__getattr__ = on_first_use(__name__, **_HOMES)
