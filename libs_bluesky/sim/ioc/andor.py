"""ADAndorIstar, and the Shamrock spectrograph."""

import asyncio
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .area_detector import Camera
from .database import NO_YES, OFF_ON, Block, Database, Rejected

INSTRUMENT_WIDTHS = (0.22, 0.11)

_GAINS = (1, 255)
_DISPERSIONS = (0.07, 0.035)  # nm for each column
_RANGES = ((0.0, 900.0), (0.0, 700.0), (0.0, 0.0))
_GRATINGS = ("Grating 1", "Grating 2", "Grating 3")


class IStar(Camera):
    model = "Simulated iStar"
    image_modes = ("Single", "Multiple", "Continuous", "Fast Kinetics")
    trigger_modes = (
        "Internal",
        "External",
        "External Start",
        "External Exposure",
        "External FVP",
        "Software",
    )
    data_types = ("UInt16", "UInt32")

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.setting("AndorDDGGateDelay", 0.0, precision=3)
        self.setting("AndorDDGGateWidth", 0.1, precision=3)
        self.setting("AndorMCPGain", float(_GAINS[0]))
        self.setting("AndorDDGIOC", "On", OFF_ON)

    @property
    def safe(self) -> bool:
        return not self.acquiring and self.hardware["AndorMCPGain"] == _GAINS[0]

    def can_start(self) -> bool:
        return super().can_start() and self["DetectorState_RBV"] == "Idle"

    async def come_to_rest(self, *, aborted: bool) -> None:
        await asyncio.sleep(self.conditions.idle_lag)
        if self._acquisition is None:
            await self.post(DetectorState_RBV="Idle")

    async def apply(self, suffix: str, value: Any) -> None:
        is_time = suffix.startswith("AndorDDGGate") or suffix == "AcquireTime"
        if is_time:
            await self.echo(suffix, value)
        # Each write sends all settings to the SDK, which refuses them during an acquisition.
        gate = self["AndorDDGGateDelay_RBV"], self["AndorDDGGateWidth_RBV"]
        if self._acquisition is not None or not (0 <= gate[0] <= 0.01 and 1.999e-9 <= gate[1] <= 10):
            raise Rejected
        self.hardware["AndorDDGGateDelay"], self.hardware["AndorDDGGateWidth"] = gate
        if suffix == "AndorMCPGain":
            value = float(np.clip(int(value), *_GAINS))
        # The SDK's exposure is never quite the one asked for.
        await super().apply(suffix, value + 1e-5 if suffix == "AcquireTime" else value)

    def gated(self) -> dict[str, Any]:
        true = self.hardware
        delay = true["AndorDDGGateDelay"] * 1e9
        return {
            "delay": delay,
            "width": self.within_exposure(delay, true["AndorDDGGateWidth"] * 1e9),
            "gain": true["AndorMCPGain"],
            "accumulations": true["NumExposures"] * (3 if true["AndorDDGIOC"] == "On" else 1),
            # No gain is low enough to hide the plume; only a gate that misses it does.
            "lit": true["TriggerMode"] != "Internal",
        }


class Shamrock(Block):
    """Two gratings and a side slit. A write completes when the move has ended."""

    def __init__(self, database: Database, prefix: str, columns: int) -> None:
        super().__init__(database, prefix)
        self._columns = columns
        self.setting("Grating", _GRATINGS[0], _GRATINGS)
        self.setting("Wavelength", 520.0, precision=2)
        for number, (low, high) in enumerate(_RANGES, 1):
            self.reading(f"GratingExists{number}", NO_YES[high > 0], NO_YES)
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
        width = INSTRUMENT_WIDTHS[self._grating] * self["SlitSize1_RBV"] / 50
        return {"wavelengths": self._calibration().astype(float), "instrument_width": width}
