"""ADLightField: a PI-MAX and its spectrometer under one prefix."""

import asyncio
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import sensor
from ..area_detector import STATES, Camera
from ..server import DISABLE_ENABLE, NO_YES, Characters, Rejected

GROOVES_PER_MM = (1200, 1800)
INSTRUMENT_WIDTHS = (0.22, 0.13)
FOCAL_LENGTH, INCLUSION_ANGLE = 300.0, 30.4

_GATE = ("LFRepGateDelay", "LFRepGateWidth")
_GRATINGS = tuple(f"[500nm,{grooves}][{place}][0]" for place, grooves in enumerate(GROOVES_PER_MM))
_SPECTROMETER = ("LFGrating", "LFGratingWL", "LFEntranceSideWidth")
_VALID = {
    "LFIntensifierGain": (1, 100),
    "NumAccumulations": (1, 10_000),
    "LFGratingWL": (0, 1000),
    "LFEntranceSideWidth": (10, 3000),
}


class LightField(Camera):
    """Its SPE files are not written, only named.

    Attributes
    ----------
    saved
        The name of each acquisition's SPE file.
    throwing
        Settings for which LightField raises an exception, which the driver only logs.
    """

    model = "Simulated PI-MAX"
    image_modes = ("Normal", "Preview", "Background")
    first_image_mode = "Preview"
    states = (*STATES[:7], "Busy", *STATES[8:])
    lost_frame = 1  # of two frames that LightField delivers together, the driver passes on only the first
    write_time, arming_time = 0.01, 0.08

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.tables["camera"] = {"driver": "lightfield"}
        self.setting("LFRepGateDelay", 5e-7, precision=2)
        self.setting("LFRepGateWidth", 5e-8, precision=2)
        self.setting("LFGatingMode", "Sequential", ("Repetitive", "Sequential"))
        self.setting("LFIntensifierGain", 1.0)
        self.setting("NumAccumulations", 1)
        for suffix in ("LFIntensifierEnable", "LFSAGEnable"):
            self.setting(suffix, "Disable", DISABLE_ENABLE)
        self.setting("LFBackgroundEnable", "Enable", DISABLE_ENABLE)
        self.reading("LFReadyToRun", "Ready", ("NotReady", "Ready"))
        self.setting("LFGrating", _GRATINGS[0], _GRATINGS)
        self.setting("LFGratingWL", 520.0, precision=3)
        self.setting("LFEntranceSideWidth", 50)
        self.setting("FileName", Characters("users_own"))
        self.setting("FileTemplate", Characters("%s"))
        self.setting("FileNumber", 1)
        self.setting("AutoIncrement", "No", NO_YES)
        self.saved: deque[str] = deque(maxlen=10_000)
        self.throwing: set[str] = set()
        # There is no front slit, yet its record echoes.
        self.setting("LFEntranceFrontWidth", 0)

    @property
    def safe(self) -> bool:
        return not self.acquiring and self.hardware["LFIntensifierEnable"] == "Disable"

    async def run(self) -> None:
        while True:
            await asyncio.sleep(1)
            await self.post(LFReadyToRun="Ready" if self.conditions.ready else "NotReady")

    async def apply(self, suffix: str, value: Any) -> None:
        if suffix == "LFRepGateWidth":
            value = min(max(value, 1e-10), 1000.0)
        await self.echo(suffix, value * 1000 if suffix == "AcquireTime" else value)
        if suffix in self.throwing:
            return
        if suffix in _GATE:
            await self._send_gate()
        elif not self.acquiring or suffix == "AcquireTime":
            if suffix in _VALID and not _VALID[suffix][0] <= value <= _VALID[suffix][1]:
                raise Rejected
            if suffix in _SPECTROMETER and value != self.hardware[suffix]:
                await self.post(DetectorState_RBV="Busy")
                await asyncio.sleep(0.05)
                await self.post(DetectorState_RBV="Idle")
            self.hardware[suffix] = int(value) if suffix == "LFIntensifierGain" else value

    async def on_start(self) -> None:
        if self["ImageMode_RBV"] == "Normal":
            template, number = self["FileTemplate_RBV"], self["FileNumber_RBV"]
            self.saved.append(template % (self["FileName_RBV"], number)[: template.count("%")])
            await self.post(FileNumber_RBV=number + (self["AutoIncrement_RBV"] == "Yes"))

    async def _send_gate(self) -> None:
        delay, width = (self[f"{suffix}_RBV"] for suffix in _GATE)
        if not (0 <= delay <= 0.01 and 1.999e-9 <= width <= 0.01):
            raise Rejected
        for suffix, seconds in zip(_GATE, (delay, width), strict=True):
            self.hardware[suffix] = round(seconds, 11)
            await self.echo(suffix, self.hardware[suffix])

    async def become_idle(self, *, aborted: bool) -> None:
        await self.post(DetectorState_RBV="Idle")

    def gated(self) -> dict[str, Any]:
        true = self.hardware
        repetitive = true["LFGatingMode"] == "Repetitive"
        delay, width = (true[suffix] * 1e9 for suffix in _GATE) if repetitive else (3000.0, 10.0)
        return {
            "delay": delay,
            "width": width,
            "gain": true["LFIntensifierGain"],
            "accumulations": true["NumAccumulations"] * true["NumExposures"],
            "lit": true["LFIntensifierEnable"] == "Enable" and true["TriggerMode"] == "External",
        }

    def digitized(self, frame: NDArray[Any]) -> NDArray[Any]:
        if self.hardware["LFBackgroundEnable"] == "Enable":
            return frame.astype(np.float32) - np.float32(sensor.BIAS)
        return super().digitized(frame)

    def add_spectrometer(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        self.spectrometer = self
        mount = {"focal_length": f"{FOCAL_LENGTH} mm", "inclusion_angle": f"{INCLUSION_ANGLE} deg"}
        gratings = zip(INSTRUMENT_WIDTHS, GROOVES_PER_MM, strict=True)
        return {"driver": "lightfield", **mount}, [
            {"instrument_width": f"{width} nm", "grooves_per_mm": grooves} for width, grooves in gratings
        ]

    def dispersed(self) -> dict[str, Any]:
        """Return the wavelength of each sensor column, from the directions of the rays at the grating."""
        grating = _GRATINGS.index(self.hardware["LFGrating"])
        spacing, deviation = 1e6 / GROOVES_PER_MM[grating], np.radians(INCLUSION_ANGLE)
        angles = np.linspace(-0.5, 1.0, 20_001)
        centers = spacing * (np.sin(angles) + np.sin(angles + deviation))
        incidence = np.interp(self.hardware["LFGratingWL"], centers, angles)
        columns = self.scene.sensor[1]
        x = (np.arange(columns) - (columns - 1) / 2) * (self.scene.setup.pixel_pitch or 0)
        return {
            "wavelengths": spacing
            * (np.sin(incidence) + np.sin(incidence + deviation + np.arctan(x / FOCAL_LENGTH))),
            "instrument_width": INSTRUMENT_WIDTHS[grating] * self.hardware["LFEntranceSideWidth"] / 50,
        }
