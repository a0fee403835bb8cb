"""LightField's spectrometer, and the Shamrock."""

import math
import threading
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import DeviceError, InputError
from ..instrument_file.sections import GratingSection, SpectrometerSection
from ..spectrometer import SAME_WINDOW, Grating, Spectrometer, fitted_wavelengths, grating_wavelengths
from .ca import Connection, Record, Records, Refused, settles

_READY_PERIOD = 1.1  # LightField's readiness is refreshed once a second


class EpicsSpectrometer(Spectrometer):
    """The completion of a write is the only sign that a move has ended."""

    def __init__(
        self, connection: Connection, section: SpectrometerSection, prefix: str, **kwargs: Any
    ) -> None:
        self.connection, self.section, self.timeout = connection, section, section.timeout
        self._moving = threading.Lock()
        gratings = {
            number: Grating(each.dispersion, each.instrument_width, each.wavelength_range or (0.0, math.inf))
            for number, each in section.gratings.items()
        }
        super().__init__(prefix, gratings=gratings, **kwargs)
        self._suffixes, settings, readings = self._own_records()
        if section.slit == "manual":
            del self._suffixes["slit_width"]
        settings = [*self._suffixes.values(), *settings]
        self.records = Records(connection, self.name, prefix, settings=settings, readings=readings)

    def _own_records(self) -> tuple[dict[str, str], list[str], list[str]]:
        """Return the record of each setting, the driver's other settings, and its readings."""
        raise NotImplementedError

    def _move(self, record: Record, value: float) -> None:
        raise NotImplementedError

    def _read_setting(self, setting: str) -> float:
        if setting not in self._suffixes:
            return self.section.slit_width or math.nan
        value = self.records[f"{self._suffixes[setting]}_RBV"].get()
        return {"grating": value + 1, "center_wavelength": value, "slit_width": value / 1000}[setting]

    def _watch(self, setting: str, signal: Any) -> None:
        self.connection.monitors.on_change(self._readbacks(), signal.announce)

    def _readbacks(self) -> list[Record]:
        return self.records.readbacks(self._suffixes.values())

    def _write(self, setting: str, value: float) -> None:
        raw = {"grating": value - 1, "center_wavelength": value, "slit_width": round(value * 1000)}[setting]
        with self._moving:
            self._move(self.records[self._suffixes[setting]], raw)
        settles(lambda: abs(self._read_setting(setting) - value) <= self._tolerance(setting))

    def _range(self, setting: str) -> tuple[float, float]:
        if setting not in self._suffixes:
            raise InputError(f'{self.name} cannot move its slit: the instrument file has slit = "manual".')
        if setting == "grating":
            return 1, len(self.records[self._suffixes["grating"]].choices())
        return super()._range(setting)

    def _grating_section(self) -> GratingSection:
        return self.section.gratings.get(self.grating.get(), GratingSection())

    def _instrument_width(self) -> float:
        grating = self._grating_section()
        # It holds only for the slit with which it was measured.
        changed = grating.slit_width and abs(self.slit_width.get() - grating.slit_width)
        if changed and changed > self._tolerance("slit_width"):
            return math.nan
        return grating.instrument_width or math.nan

    @property
    def _pixels(self) -> int:
        return self.camera.readout.sensor[self._dispersion_axis]


class LightFieldSpectrometer(EpicsSpectrometer):
    """No record carries LightField's calibration, so the axis comes from the instrument file."""

    def _own_records(self) -> tuple[dict[str, str], list[str], list[str]]:
        slit = self.section.slit_record or f"LFEntrance{self.section.slit.capitalize()}Width"
        suffixes = {"grating": "LFGrating", "center_wavelength": "LFGratingWL", "slit_width": slit}
        return suffixes, ["LFSAGEnable"], ["Acquire_RBV", "LFReadyToRun"]

    def stage(self) -> list[object]:
        self.camera.make_safe()
        self.records.set({"LFSAGEnable": 0})
        # A readback may be the echo of a write that LightField never saw. Writing it again makes it true.
        for suffix in self._suffixes.values():
            self.records[suffix].put(self.records[f"{suffix}_RBV"].get(), self.timeout)
        return super().stage()

    def _move(self, record: Record, value: float) -> None:
        if self.records["Acquire_RBV"].get():
            raise DeviceError(
                f"{self.name} cannot move while the camera acquires: LightField would ignore it."
            )
        before = self.records[record.name.removeprefix(self.prefix) + "_RBV"].get()
        try:
            record.put(value, self.timeout)
        except Refused:
            with suppress(Refused):
                record.put(before, self.timeout)
            raise
        if value != before:
            self._sleep(_READY_PERIOD)
            self._wait_until(self.records["LFReadyToRun"].get, "LightField is not ready after the move")

    def _calibration(self) -> NDArray[np.float64]:
        section, grating, center = self.section, self._grating_section(), self.center_wavelength.get()
        for window in grating.windows or ():
            if abs(window.center - center) <= SAME_WINDOW:
                return fitted_wavelengths(window.points, self._pixels)
        middle = (self._pixels - 1) / 2 if section.center_pixel is None else section.center_pixel
        x = (np.arange(self._pixels) - middle) * (self.camera.camera_setup.pixel_pitch or math.nan)
        x = -x if section.reversed else x
        if grating.dispersion:
            return center + grating.dispersion * x
        if grating.grooves_per_mm is None:
            raise InputError(
                f"{self.name} has no wavelength axis at {center:g} nm: give windows, grooves_per_mm or "
                "dispersion under "
                f"[spectrometer.gratings.{self.grating.get()}] in the instrument file."
            )
        mount = section.model_dump(include={"focal_length", "inclusion_angle", "detector_angle"})
        return grating_wavelengths(center, x, grooves_per_mm=grating.grooves_per_mm, **mount)


class ShamrockSpectrometer(EpicsSpectrometer):
    def _own_records(self) -> tuple[dict[str, str], list[str], list[str]]:
        slit = 1 if self.section.slit == "side" else 2
        suffixes = {"grating": "Grating", "center_wavelength": "Wavelength", "slit_width": f"SlitSize{slit}"}
        each = ("MinWavelength", "MaxWavelength")
        readings = ["Calibration", f"SlitExists{slit}", *(f"{name}{n}" for name in each for n in (1, 2, 3))]
        return suffixes, [], readings

    def _readbacks(self) -> list[Record]:
        return [*super()._readbacks(), self.records["Calibration"]]

    def _read_setting(self, setting: str) -> float:
        if setting == "slit_width" and setting in self._suffixes:
            # An absent slit takes writes and reads 0.
            exists = self.records[self._suffixes[setting].replace("Size", "Exists")]
            if not exists.get():
                raise exists.error(
                    "says that no such slit is fitted; change spectrometer.slit in the instrument file"
                )
        return super()._read_setting(setting)

    def _range(self, setting: str) -> tuple[float, float]:
        low, high = super()._range(setting)
        if setting == "grating":
            # Not GratingExists, which is wrong for the last of one or two gratings.
            return 1, max(n for n in (1, 2, 3) if n == 1 or self.records[f"MaxWavelength{n}"].get() > 0)
        if setting == "center_wavelength":
            ends = [self.records[f"{end}Wavelength{self.grating.get()}"].get() for end in ("Min", "Max")]
            return max(low, ends[0]), min(high, ends[1])
        return low, high

    def _move(self, record: Record, value: float) -> None:
        calibration = self.records["Calibration"]
        before = calibration.stamp()
        record.put(value, self.timeout)
        self._wait_until(lambda: calibration.stamp() != before, "no new calibration followed the move")

    def _calibration(self) -> NDArray[np.float64]:
        record = self.records["Calibration"]
        # The waveform may be longer than the sensor, and padded with zeros.
        values = np.trim_zeros(np.atleast_1d(record.get()).astype(np.float64), "b")
        if len(values) != self._pixels:
            raise record.error(
                f"has {len(values)} wavelengths for {self._pixels} pixels along the dispersion. Check "
                "orientation.transpose in the instrument file, and the detector in the Shamrock's IOC"
            )
        if not values.min() <= self.center_wavelength.get() <= values.max():
            raise record.error(
                "does not include the centre wavelength, so it is out of date; set the wavelength"
            )
        return values[::-1] if self.section.reversed else values
