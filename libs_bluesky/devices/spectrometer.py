"""An imaging spectrometer in front of the camera, and its wavelength axis from known points or from its grating."""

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


SAME_WINDOW = 0.005
"""Two centre wavelengths that differ by less, in nm, are the same window."""


def fitted_wavelengths(points: list[tuple[float, float]], pixels: int) -> NDArray[np.float64]:
    """Return each pixel's wavelength from known (pixel, wavelength): a line, a parabola, or from five a cubic."""
    known, wavelengths = np.transpose(points)
    degree = 3 if len(points) >= 5 else min(len(points) - 1, 2)
    curve = np.polynomial.Polynomial.fit(known, wavelengths, degree)
    fitted = curve(np.arange(pixels))
    steps = np.diff(fitted)
    residual = np.abs(curve(known) - wavelengths).max()
    if abs(np.sign(steps).sum()) != len(steps) or residual > 2 * abs(steps.mean()):
        raise InputError("The points of this spectral window lie on no smooth, steady curve; check them.")
    return fitted


def grating_wavelengths(
    center: float,
    x: NDArray[np.float64],
    *,
    grooves_per_mm: float,
    focal_length: float,
    inclusion_angle: float,
    detector_angle: float,
) -> NDArray[np.float64]:
    """Return the first order's wavelength (nm) at ``x`` mm from where ``center`` falls.

    Angles are in degrees. The inclusion angle is positive if the grating turns towards the incoming light.
    """
    spacing, half, tilt = 1e6 / grooves_per_mm, np.radians(inclusion_angle) / 2, np.radians(detector_angle)
    sine = center / (2 * spacing * np.cos(half))
    if not sine < 1:
        raise InputError(f"A grating of {grooves_per_mm:g} grooves per mm cannot reach {center:g} nm.")
    rotation = np.arcsin(sine)
    leaving = rotation + half + np.arctan2(x * np.cos(tilt), focal_length + x * np.sin(tilt))
    return spacing * (np.sin(rotation - half) + np.sin(leaving))
