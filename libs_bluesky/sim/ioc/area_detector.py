"""ADCore's camera, with its records and its acquisition, and the Shamrock spectrograph that it may have."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..scene import CENTER_HEIGHT, Exposure, Scene
from .laser import Laser, Pulse
from .plugins import DATA_TYPES, ArrivedFrame, Plugin
from .server import DISABLE_ENABLE, NO_YES, PREFIX, Database, RecordGroup, Rejected, sleep_until

_INSTRUMENT_WIDTHS = (0.22, 0.11)
_DISPERSIONS = (0.07, 0.035)  # nm for each column
_RANGES = ((0.0, 900.0), (0.0, 700.0), (0.0, 0.0))
_GRATINGS = ("Grating 1", "Grating 2", "Grating 3")


class Shamrock(RecordGroup):
    """Two gratings and a side slit. A write completes when the move has ended."""

    def __init__(self, database: Database, prefix: str, columns: int) -> None:
        super().__init__(database, prefix)
        self._columns = columns
        self.table = {"driver": "shamrock", "prefix": prefix}
        self.gratings = [{"instrument_width": f"{width} nm"} for width in _INSTRUMENT_WIDTHS]
        self.setting("Grating", _GRATINGS[0], _GRATINGS)
        self.setting("Wavelength", 520.0, precision=2)
        for number, (low, high) in enumerate(_RANGES, 1):
            # With fewer than three gratings, the driver says No of the last.
            self.reading(f"GratingExists{number}", NO_YES[number == 1], NO_YES)
            self.reading(f"MinWavelength{number}", low)
            self.reading(f"MaxWavelength{number}", high)
        for number in (1, 2, 3, 4):
            self.reading(f"SlitExists{number}", NO_YES[number == 1], NO_YES)
            self.setting(f"SlitSize{number}", 50.0 if number == 1 else 0.0)
        self.reading("Calibration", self._calibration(), max_length=2048)

    @property
    def _grating(self) -> int:
        return _GRATINGS.index(self["Grating_RBV"])

    def _calibration(self) -> NDArray[np.float32]:
        offsets = (np.arange(self._columns) - (self._columns - 1) / 2) * _DISPERSIONS[self._grating]
        return (self["Wavelength_RBV"] + offsets - 2e-4 * offsets**2).astype(np.float32)

    async def apply(self, suffix: str, value: Any) -> None:
        await asyncio.sleep(0.05)
        if suffix == "Wavelength":
            if not _RANGES[self._grating][0] <= value <= _RANGES[self._grating][1]:
                raise Rejected
            value = float(np.float32(round(value / 0.013) * 0.013))  # the drive's steps
        if value == _GRATINGS[2]:
            raise Rejected
        if not suffix.startswith("SlitSize") or suffix == "SlitSize1":
            await self.echo(suffix, value)
        self.database.spawn(self._post_calibration())

    async def _post_calibration(self) -> None:
        # Its record is processed after the write has completed.
        await asyncio.sleep(0.03)
        await self.post(Calibration=self._calibration())

    def dispersed(self) -> dict[str, Any]:
        width = _INSTRUMENT_WIDTHS[self._grating] * self["SlitSize1_RBV"] / 50
        return {"wavelengths": self._calibration().astype(float), "instrument_width": width}


STATES = (
    *("Idle", "Acquire", "Readout", "Correct", "Saving", "Aborting", "Error", "Waiting"),
    *("Initializing", "Disconnected", "Aborted"),
)
_PIXEL_RATE = 32e6  # Hz
_LEAST_READOUT = 0.008  # s


class Camera(RecordGroup):
    """A camera's records, and in ``hardware`` the settings that really reached it.

    A driver is a module in ``cameras`` whose class adds its records, sets ``safe`` and ``gated``, and puts
    what the instrument file must say of it in ``tables``.
    """

    model = "Simulated camera"
    image_modes: tuple[str, ...] = ("Single", "Multiple", "Continuous")
    first_image_mode = "Continuous"
    trigger_modes: tuple[str, ...] = ("Internal", "External")
    data_types: tuple[str, ...] = DATA_TYPES
    states = STATES
    first_pixel = 0  # from which MinX and MinY count
    lost_frame = -1  # which frame of a burst the driver may lose
    write_time = 0.005
    arming_time = 0.03  # from Acquire until a trigger is taken, s

    def __init__(
        self, plugins: list[Plugin], laser: Laser, scene: Scene, aperture: Callable[[], dict[str, Any]]
    ) -> None:
        super().__init__(laser.database, f"{PREFIX}cam1:")
        self.plugins, self.laser, self.scene, self.aperture = plugins, laser, scene, aperture
        self.slit_height: Callable[[], float] = lambda: CENTER_HEIGHT
        self.conditions = laser.conditions
        self.spectrometer: Any = None
        self.tables: dict[str, dict[str, Any]] = {}
        self.hardware: dict[str, Any] = {}
        self._acquisition: asyncio.Task[None] | None = None
        self._not_busy = asyncio.Event()
        self.command("Acquire", "Done", ("Done", "Acquire"), self._on_acquire)
        self.reading("Acquire_RBV", "Done", ("Done", "Acquiring"))
        self.reading("AcquireBusy", "Done", ("Done", "Acquiring"))
        self.command("WaitForPlugins", "No", NO_YES)
        self.reading("DetectorState_RBV", "Idle", self.states)
        self.reading("Model_RBV", self.model)
        self.reading("PortName_RBV", "CAM")
        self.reading("ArrayCounter_RBV", 0)
        self.setting("ImageMode", self.first_image_mode, self.image_modes)
        self.setting("TriggerMode", "Internal", self.trigger_modes)
        self.setting("DataType", "UInt16", self.data_types)
        self.setting("ArrayCallbacks", "Enable", DISABLE_ENABLE)
        self.setting("AcquireTime", 0.001, precision=3)
        self.setting("NumImages", 1)
        self.setting("NumExposures", 1)
        for axis, size in zip("YX", scene.sensor, strict=True):
            self.reading(f"MaxSize{axis}_RBV", size)
            self.reading(f"ArraySize{axis}_RBV", 0)
            self.setting(f"Reverse{axis}", "No", NO_YES)
            for name, value in (("Size", size), ("Min", self.first_pixel), ("Bin", 1)):
                self.setting(name + axis, value)

    @property
    def acquiring(self) -> bool:
        return self["Acquire_RBV"] == "Acquiring"

    @property
    def safe(self) -> bool:
        """Whether the intensifier is really in its driver's safe state."""
        raise NotImplementedError

    def gated(self) -> dict[str, Any]:
        """Return the delay, width, gain and accumulations of the next frame, and whether it is lit."""
        raise NotImplementedError

    def add_spectrometer(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Fit the driver's spectrometer, and return its table and its gratings for the instrument file."""
        self.spectrometer = Shamrock(self.database, f"{PREFIX}sham1:", self.scene.sensor[1])
        return self.spectrometer.table, self.spectrometer.gratings

    def setting(self, suffix: str, value: Any, *args: Any, **options: Any) -> None:
        super().setting(suffix, value, *args, **options)
        self.hardware[suffix] = value

    async def apply(self, suffix: str, value: Any) -> None:
        self.hardware[suffix] = value
        await self.echo(suffix, value)

    def can_start(self) -> bool:
        return self.conditions.ready

    async def on_start(self) -> None:
        """Do what the driver does at each Acquire."""

    def triggered(self) -> bool:
        """Return whether the laser's triggers reach the camera."""
        return True

    def untriggered_time(self) -> float:
        """Return how long a frame takes when the camera triggers itself, s."""
        return 0.0

    def digitized(self, frame: NDArray[Any]) -> NDArray[Any]:
        return frame.astype(self.hardware["DataType"].lower())

    async def become_idle(self, *, aborted: bool) -> None:
        await self.post(DetectorState_RBV="Aborted" if aborted else "Idle")

    async def _on_acquire(self, value: str) -> None:
        if value == "Done":
            if self._acquisition is not None:
                self._acquisition.cancel()
            await self._finish(aborted=self.acquiring)
            return
        if not self.acquiring:
            self._not_busy.clear()
            starts = self.can_start()
            await self.post(Acquire_RBV="Acquiring", AcquireBusy="Acquiring")
            if starts:
                await self.on_start()
                await self.post(DetectorState_RBV="Acquire")
                self._acquisition = self.database.spawn(self._acquire())
        await self._not_busy.wait()

    async def _finish(self, *, aborted: bool, queued: asyncio.Task[None] | None = None) -> None:
        self._acquisition = None
        await self.post(Acquire="Done", Acquire_RBV="Done")
        if queued is not None and self["WaitForPlugins"] == "Yes":
            await queued
        await self.post(AcquireBusy="Done")
        self._not_busy.set()
        await self.become_idle(aborted=aborted)

    async def _acquire(self) -> None:
        mode = self["ImageMode_RBV"]
        frames = {"Single": 1, "Continuous": math.inf, "Preview": math.inf}.get(
            mode, self.hardware["NumImages"]
        )
        # Rendering runs behind the exposures, so that its time costs no pulse.
        exposed: asyncio.Queue[tuple[Exposure, list[Pulse], float]] = asyncio.Queue(64)
        exposing = self.database.spawn(self._expose(frames, exposed))
        lost, queued, number = None, None, 0
        if 1 < frames < math.inf and self.conditions.frames_to_lose:
            self.conditions.frames_to_lose -= 1
            lost = self.lost_frame % frames
        try:
            while number < frames:
                taken = await exposed.get()
                # A lost frame is not counted either, so it leaves no gap in the frames' numbers.
                queued = queued if number == lost else await self._read_out(*taken)
                number += 1
        finally:
            exposing.cancel()
        if not self.conditions.acquire_sticks:
            await self._finish(aborted=False, queued=queued)

    async def _expose(
        self, frames: float, exposed: asyncio.Queue[tuple[Exposure, list[Pulse], float]]
    ) -> None:
        ready = time.time() + self.arming_time * self.database.takes_time
        while frames > 0:
            pulses = await self._triggers(ready)
            ready += 0 if pulses else self.untriggered_time()
            exposure = self._exposure(pulses)
            began = pulses[-1].time if pulses else ready
            readout = _LEAST_READOUT + math.prod(exposure.shape or ()) / _PIXEL_RATE
            ready = arrives = began + readout * self.database.takes_time + 0.003
            if not self.laser.rate:
                ready = began + self.laser.period
            await exposed.put((exposure, pulses, arrives))
            if frames := frames - 1:
                await sleep_until(ready)

    async def _triggers(self, ready: float) -> list[Pulse]:
        """Wait for the pulses of one frame. One that comes before the camera is ready is lost."""
        pulses: list[Pulse] = []
        wanted = self.gated().get("accumulations", 1) if self.laser.rate else 1
        while self.hardware["TriggerMode"] != "Internal" and len(pulses) < wanted:
            pulse = await self.laser.pulse_after(ready)
            ready = pulse.time + self.laser.period / 2
            pulses += [pulse] if self.triggered() else []
        return pulses

    def _exposure(self, pulses: list[Pulse]) -> Exposure:
        size, start, binning = (
            (self.hardware[f"{name}Y"], self.hardware[f"{name}X"]) for name in ("Size", "Min", "Bin")
        )
        start = start[0] - self.first_pixel, start[1] - self.first_pixel
        shape = size[0] // binning[0], size[1] // binning[1]
        optics = {"aperture": self.aperture(), **(self.spectrometer.dispersed() if self.spectrometer else {})}
        optics["slit_height"] = self.slit_height()
        exposure = Exposure(binning=binning, start=start, shape=shape, **optics, **self.gated())
        plume = all(pulse.on_sample for pulse in pulses) if pulses else self.laser.shutter_open
        brightness = fmean(pulse.brightness for pulse in pulses) if pulses else 1.0
        lamp = self.scene.target != "plume"  # it shines whatever the laser does
        return replace(exposure, lit=exposure.lit and (plume or lamp), brightness=brightness)

    async def _read_out(
        self, exposure: Exposure, pulses: list[Pulse], arrives: float
    ) -> asyncio.Task[None] | None:
        pixels = self.digitized(await asyncio.to_thread(self.scene.expose, exposure))
        pixels = pixels[:: -1 if self["ReverseY"] == "Yes" else 1, :: -1 if self["ReverseX"] == "Yes" else 1]
        await sleep_until(arrives)
        for pulse in pulses if exposure.lit else ():
            pulse.delay = exposure.delay
        frame = ArrivedFrame(pixels, self["ArrayCounter_RBV"] + 1, arrives)
        rows, columns = pixels.shape
        await self.post(ArrayCounter_RBV=frame.number, ArraySizeY_RBV=rows, ArraySizeX_RBV=columns)
        if self["ArrayCallbacks"] == "Disable" or self.conditions.plugin_drops:
            return None
        queued = [await plugin.receive(frame) for plugin in self.plugins]
        return next(filter(None, queued), None)

    def within_exposure(self, delay: float, width: float) -> float:
        """Return how much of a gate, in ns, lies within the sensor's exposure."""
        return max(min(width, self.hardware["AcquireTime"] * 1e9 - delay), 0.0)
