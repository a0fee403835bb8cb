"""The devices of one rig."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from ophyd import Device

from .apertures import FixedAperture, MotorizedAperture
from .iccd import ICCD
from .spectrometer import Spectrometer


@dataclass(kw_only=True)
class Instrument:
    """A camera with whatever stands in front of it. Iterating gives the devices, as a plan's detectors.

    Attributes
    ----------
    name
        Recorded with each sweep, as ``instrument``.
    delays
        Gate delays of a sweep that names none, ns.
    width, width_fraction
        Gate width of a sweep that names none: in ns, or as a part of the delay.
    windows
        Centre wavelengths of a sweep over windows that names none, nm.
    """

    iccd: ICCD
    aperture: MotorizedAperture | FixedAperture | None = None
    spectrometer: Spectrometer | None = None
    name: str = ""
    delays: tuple[float, ...] = ()
    width: float | None = None
    width_fraction: float | None = None
    windows: tuple[float, ...] = ()

    def __iter__(self) -> Iterator[Device]:
        return (device for device in (self.iccd, self.aperture, self.spectrometer) if device is not None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def motorized_aperture(self) -> MotorizedAperture | None:
        """The aperture, if it can move."""
        return self.aperture if isinstance(self.aperture, MotorizedAperture) else None

    def close(self) -> None:
        """Switch off an intensifier that is on, and disconnect."""
        if self.iccd.armed:
            self.iccd.stop()
        for device in self:
            device.destroy()

    def make_safe(self) -> None:
        """Switch the intensifier off."""
        self.iccd.make_safe()
