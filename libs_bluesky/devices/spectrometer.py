"""An imaging spectrometer in front of the camera."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ophyd import Component

from ..errors import DeviceError, InputError
from .iccd import ICCD
from .threaded import ReadOnlySignal, SettableSignal, ThreadedDevice


@dataclass(frozen=True)
class Grating:
    """What is known of one grating.

    Attributes
    ----------
    dispersion
        nm per mm on the sensor, for a driver with no calibration of its own. Negative if the wavelength falls
        as the camera's pixel index rises.
    instrument_width
        Full width at half maximum of a narrow line, nm.
    wavelength_range
        Centre wavelengths that it can reach, nm.
    """

    dispersion: float | None = None
    instrument_width: float | None = None
    wavelength_range: tuple[float, float] = (0.0, math.inf)


class Spectrometer(ThreadedDevice):
    """Grating, centre wavelength and slit, and the wavelength of each of the camera's binned pixels.

    A driver implements ``_read_setting`` and ``_write`` for "grating", "center_wavelength" and "slit_width",
    and ``_calibration`` if it has one.

    Parameters
    ----------
    prefix, name, **kwargs
        As for any ophyd device.
    camera
        The camera on the exit port. Its binning and region shape the wavelength axis.
    gratings
        By their number on the turret, counted from 1.
    """

    grating = Component(SettableSignal, whole=True)
    center_wavelength = Component(SettableSignal, units="nm")
    slit_width = Component(SettableSignal, units="mm")
    wavelengths = Component(ReadOnlySignal, units="nm")
    instrument_width = Component(ReadOnlySignal, units="nm")

    timeout = 60.0

    def __init__(
        self,
        prefix: str = "",
        *,
        name: str = "spectrometer",
        camera: ICCD,
        gratings: Mapping[int, Grating] | None = None,
        **kwargs: Any,
    ) -> None:
        self.camera = camera
        self.gratings = dict(gratings or {})
        super().__init__(prefix, name=name, **kwargs)

    def _read_setting(self, setting: str) -> float:
        """Return the grating's number, the centre wavelength in nm or the slit's width in mm."""
        raise NotImplementedError

    def _calibration(self) -> NDArray[np.float64]:
        """Return the wavelength of each unbinned pixel along the dispersion, in the camera's order."""
        dispersion, pitch = self._mounted().dispersion, self.camera.camera_setup.pixel_pitch
        if dispersion is None or pitch is None:
            raise InputError(
                f"{self.name} has no wavelength axis: give the dispersion of grating {self.grating.get()} "
                "and the camera's pixel pitch."
            )
        pixels = self.camera.readout.sensor[self._dispersion_axis]
        return self.center_wavelength.get() + (np.arange(pixels) - (pixels - 1) / 2) * pitch * dispersion

    def stage(self) -> list[object]:
        # Find a missing calibration before the first shot, not on reading it.
        self.wavelengths.get()
        return super().stage()

    @property
    def _dispersion_axis(self) -> int:
        return int(self.camera.camera_setup.orientation.transpose)

    def _mounted(self) -> Grating:
        return self.gratings.get(self.grating.get(), Grating())

    def _instrument_width(self) -> float:
        return float(self._mounted().instrument_width or math.nan)

    def _read(self, setting: str) -> Any:
        if setting == "instrument_width":
            return self._instrument_width()
        if setting != "wavelengths":
            return self._read_setting(setting)
        readout, axis = self.camera.readout, self._dispersion_axis
        calibration = np.asarray(self._calibration(), dtype=np.float64)
        if len(calibration) < readout.sensor[axis]:
            raise DeviceError(
                f"{self.name} is calibrated for {len(calibration)} pixels, but the sensor has "
                f"{readout.sensor[axis]} along the dispersion. Check the camera's orientation."
            )
        return readout.mean_along(calibration, axis)

    def _range(self, setting: str) -> tuple[float, float]:
        if setting == "grating":
            return 1, max(self.gratings, default=16)
        return self._mounted().wavelength_range if setting == "center_wavelength" else (0.0, math.inf)

    def _tolerance(self, setting: str) -> float:
        # A grating drive stops on its nearest step; the wavelength axis uses the readback.
        return {"grating": 0, "center_wavelength": 0.1, "slit_width": 0.003}[setting]
