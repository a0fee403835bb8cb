"""What all areaDetector cameras share: their modes, their safe state, and fresh frames or an error."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DeviceError
from ..driver import CameraDriver, Frame, Readout
from ..iccd import ICCD
from ..instrument_file.sections import CameraSection, GateSection
from ..threaded import sleep, uninterrupted, waited
from .ca import Connection, Modes, Records, clock_offset
from .gates import EpicsGate
from .plugins import HDF5Plugin, ImagePlugin, Plugin
from .transfers import MOST_UNSEEN, AcquireControl, FileBurst, SingleFrame, Transfer

DRIVER_KEYS = frozenset(
    {"exposure", "exposure_unit", "image_mode", "burst_image_mode", "trigger_mode", "dark_trigger_mode"}
    | {"gain_record", "enable_record", "sums_exposures", "first_pixel"}
)
_GEOMETRY = [f"{name}{axis}_RBV" for name in ("MaxSize", "Min", "Size", "Bin", "Reverse") for axis in "YX"]
_STATUS = ["DetectorState_RBV", "ArrayCounter_RBV", "DataType_RBV", "PortName_RBV", "Model_RBV"]
_LONGEST_BURST = 1000


class AreaDetectorDriver(CameraDriver):
    """The driver of one make sets ``_modes`` and ``_intensifier``, and names its other records.

    Attributes
    ----------
    gate
        Given by the camera.
    """

    idle_states: tuple[str, ...] = ("Idle", "Aborted", "Error")
    settings: tuple[str, ...] = ()  # the driver's records, other than those of its modes and intensifier
    readings: tuple[str, ...] = ()

    why_no_trigger = "Does the laser's trigger arrive?"

    gate: EpicsGate
    _transfer: Transfer
    _readout_of_scan: Readout

    def __init__(self, connection: Connection, section: CameraSection, folder: Path, name: str) -> None:
        self.name, self.section, self.timeout = name, section, connection.timeout
        self._gain: float | None = None  # while the intensifier is on
        self._configured_on: int | None = None  # the count of lost connections when all modes were written
        self._clock_offset = 0.0
        self.records = Records(
            connection,
            name,
            str(section.prefix),
            settings=["Acquire", *self._all_modes(1, 1, dark=False), *self._intensifier(0), *self.settings],
            readbacks={"WaitForPlugins": "WaitForPlugins"},
            readings=[*_GEOMETRY, *_STATUS, "AcquireBusy", *self.readings],
        )
        self.control = AcquireControl(name, self.records, connection, self.idle_states, self.why_no_trigger)
        self.plugin = ImagePlugin(connection, name, str(section.image_prefix))
        self.files = HDF5Plugin(connection, name, section.hdf5, folder) if section.hdf5 else None

    def _modes(self, accumulations: int, *, dark: bool) -> Modes:
        """Return what the camera must be set to for one frame."""
        raise NotImplementedError

    def _intensifier(self, gain: float | None) -> Modes:
        """Return the settings that hold the intensifier at ``gain``, or off for None."""
        raise NotImplementedError

    def _exposure_seconds(self) -> float:
        """Return how long the sensor integrates for each trigger."""
        return 0.0

    def _cycle_seconds(self) -> float:
        """Return the least time from one accumulation to the next."""
        return self._exposure_seconds()

    def _burst_modes(self) -> Modes:
        """Return what differs from ``_modes`` when an acquisition has several frames."""
        return {"ImageMode": self.section.burst_image_mode}

    def _all_modes(self, count: int, accumulations: int, *, dark: bool) -> Modes:
        common: Modes = {"ArrayCallbacks": 1, "NumImages": count, "WaitForPlugins": 1}
        return common | self._modes(accumulations, dark=dark) | (self._burst_modes() if count > 1 else {})

    def checks(self) -> list[Callable[[], Any]]:
        """Return checks that write nothing. Each raises if the camera's set-up would spoil a scan."""
        kinds = [(count, dark) for count in ((1, 2) if self.files else (1,)) for dark in (False, True)]
        modes = {mode for count, dark in kinds for mode in self._all_modes(count, 1, dark=dark).items()}
        choices = sorted((suffix, value) for suffix, value in modes if isinstance(value, str))
        plugins: list[Plugin] = [self.plugin, self.files] if self.files else [self.plugin]

        def check_sources() -> None:
            for plugin in plugins:
                plugin.check_source(self.records["PortName_RBV"].get())

        return [
            lambda: [self.records[suffix].encoded(value) for suffix, value in choices],
            self._checked_readout,
            check_sources,
            lambda: self.plugin.check_capacity(self.readout().shape, self.frame_dtype()),
            lambda: self.plugin.check_transfer(self.readout().shape),
            *([self.files.check_folder] if self.files else []),
        ]

    def _geometry(self) -> tuple[Readout, list[str]]:
        """Return the readout, and the axes that are reversed."""
        # Not ArraySizeX and ArraySizeY: most drivers set those only when a frame comes.
        values = [int(value) for value in self.records.get(*_GEOMETRY)]
        sensor, start, size, binning, reverse = zip(values[::2], values[1::2], strict=True)
        if min(*size, *binning) < 1:
            raise DeviceError(f"{self.name} reports an empty region. Has its driver found the camera?")
        shape = size[0] // binning[0], size[1] // binning[1]
        start = start[0] - self.section.first_pixel, start[1] - self.section.first_pixel
        reversed_axes = [axis for axis, on in zip("YX", reverse, strict=True) if on]
        return Readout(sensor, shape, binning, start), reversed_axes

    def readout(self) -> Readout:
        return self._geometry()[0]

    def _checked_readout(self) -> Readout:
        readout, reversed_axes = self._geometry()
        for axis in reversed_axes:
            raise self.records[f"Reverse{axis}_RBV"].error(
                "is on, which would mirror the flat field and the wavelengths. Switch it off, and turn "
                "the frame under [orientation] in the instrument file"
            )
        for index, axis in enumerate("YX"):
            start, size = readout.start[index], readout.shape[index] * readout.binning[index]
            if start < 0 or start + size == readout.sensor[index] + 1:
                raise self.records[f"Min{axis}_RBV"].error(
                    "puts the region a pixel beyond the sensor's edge. If the driver counts pixels from "
                    f"{1 - self.section.first_pixel}, give that as camera.first_pixel in the instrument file"
                )
        return readout

    def frame_dtype(self) -> np.dtype[Any]:
        return np.dtype(self.records["DataType_RBV"].text().lower())

    def prepare(self) -> None:
        for check in self.checks():
            check()
        self.gate.prepare()
        if self.files:
            self.files.prepare()
        self._readout_of_scan = self.readout()

    def longest_burst(self) -> int:
        if not self.files:
            return 1
        return _LONGEST_BURST if self.files.swmr else MOST_UNSEEN

    def _wait_until(self, condition: Callable[[], Any], problem: str) -> None:
        if not waited(condition, self.timeout):
            raise DeviceError(f"{self.name}: {problem} (waited {self.timeout:g} s).")

    def abort(self) -> None:
        self._configured_on = None
        self.control.stop(self.timeout)
        # An open file is no danger to the intensifier, and the next burst closes it.
        if self.files:
            with suppress(DeviceError):
                self.files.close()

    def settable_gain(self, gain: float) -> float:
        return round(gain)

    def arm(self, gain: float) -> float:
        self.control.stop(self.timeout)
        self._gain = round(gain)
        self._write_intensifier(self._gain)
        return self.settable_gain(gain)

    def disarm(self) -> None:
        self._gain = None
        self._write_intensifier(None)

    def gain_held(self) -> bool:
        """Return whether the intensifier is still as it was switched on."""
        gain = self._gain
        return gain is None or not self.records.differing(self._intensifier(gain))

    def _write_intensifier(self, gain: float | None, *, force: bool = True) -> None:
        # One by one: it must not be switched on at a gain that was refused.
        for suffix, value in self._intensifier(gain).items():
            self.records.set({suffix: value}, force=force)

    def _configure(self, modes: Modes, *, dark: bool, force: bool) -> None:
        self.records.set(modes, force=force)
        self.plugin.configure(force=force)
        if force:
            self._clock_offset = clock_offset(self.records["WaitForPlugins"])
        if dark:
            self.gate.pass_pulses(False)
            self.disarm()
        elif (gain := self._gain) is not None:
            self._write_intensifier(gain, force=force)

    def set_up(self, count: int, accumulations: int, *, dark: bool) -> None:
        problem = "the camera did not become idle; something else may have started it"
        self._wait_until(lambda: self.control.idle("AcquireBusy"), problem)
        # A readback may echo a write that never reached the camera, or an autosaved value. So everything is
        # written for the first frame and after a lost connection; otherwise only what has been changed.
        circuit = self.records["Acquire"].disconnections
        force, self._configured_on = self._configured_on != circuit, None
        self._configure(self._all_modes(count, accumulations, dark=dark), dark=dark, force=force)
        self._configured_on = circuit
        if self._checked_readout() != self._readout_of_scan:
            raise DeviceError(f"{self.name}: its binning or region changed during the scan.")
        patience = self.section.frame_timeout + (accumulations - 1) * (self.section.laser_period or 1.0)
        patience += accumulations * self._cycle_seconds()
        if self.files and count > 1:
            self._transfer = FileBurst(self.control, patience, self.timeout, self.files, count)
        else:
            self._transfer = SingleFrame(self.control, patience, self.timeout, self.plugin)

    def frames(self, count: int, accumulations: int, *, dark: bool) -> Iterator[Frame]:
        sleep(0)
        acquire = self.records["Acquire"]
        if acquire.disconnections != self._configured_on or not self.gate.still_checked():
            # A restarted IOC may hold another gate than the one that was checked.
            raise acquire.error("lost its connection while the exposure was being set up; no shot was taken")
        # Not a write with completion: while one is open, the IOC would hold up the write that aborts it.
        acquire.send(1)
        for pixels, stamp in self._transfer.frames():
            local = stamp + self._clock_offset
            # Some drivers leave a frame's time unset.
            yield Frame(pixels, local if abs(local - time.time()) < 86_400 else time.time())
        # The shots are in hand now, so neither a pause nor a camera that will not stop may lose them.
        with uninterrupted(), suppress(DeviceError):
            if not waited(lambda: not acquire.get(), self._transfer.lag):
                self.control.stop(self.timeout)

    def cut_short(self) -> None:
        self._transfer.cut_short()


class TimedDriver(AreaDetectorDriver):
    """A camera whose sensor has an exposure time of its own, within which the gate must fall."""

    settings: tuple[str, ...] = ("AcquireTime",)

    @property
    def _seconds_per_unit(self) -> float:
        return 1e-3 if self.section.exposure_unit == "ms" else 1.0

    def _exposure_seconds(self) -> float:
        return self.records["AcquireTime_RBV"].get() * self._seconds_per_unit

    def _configure(self, modes: Modes, *, dark: bool, force: bool) -> None:
        if self.section.exposure is not None and force:
            # Cameras round it, so the readback is used and not compared.
            self.records["AcquireTime"].put(self.section.exposure / self._seconds_per_unit)
        super()._configure(modes, dark=dark, force=force)
        if not dark:
            self._check_exposure()

    def _check_exposure(self) -> None:
        closes = (self.gate.section.time_zero + sum(self.gate.latest)) / 1e9
        if (exposure := self._exposure_seconds()) < closes:
            raise DeviceError(
                f"{self.name}: the exposure, {exposure:.4g} s, ends before the gate does, {closes:.4g} s. "
                "Raise camera.exposure in the instrument file."
            )


class AreaDetectorICCD(ICCD):
    """A make of camera is a module in ``cameras`` whose subclass sets ``gate`` and ``driver_class``."""

    driver_class: type[AreaDetectorDriver]
    file_keys: frozenset[str] = frozenset()  # those of DRIVER_KEYS that this camera takes

    def __init__(
        self, connection: Connection, section: CameraSection, gate: GateSection, folder: Path, **kwargs: Any
    ) -> None:
        self.connection, self.gate_section, self.timeout = connection, gate, connection.timeout
        self.driver = self.driver_class(connection, section, folder, kwargs.setdefault("name", "iccd"))
        super().__init__(str(section.prefix), driver=self.driver, **kwargs)
        self.driver.gate, self.laser_period = self.gate, section.laser_period

    def destroy(self) -> None:
        super().destroy()
        self.connection.close()
