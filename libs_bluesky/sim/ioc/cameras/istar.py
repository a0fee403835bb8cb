"""ADAndorIstar."""

import asyncio
from typing import Any

import numpy as np

from ..area_detector import Camera
from ..server import OFF_ON, Rejected

_GAINS = (1, 255)
_READOUT = 0.001  # s


class IStar(Camera):
    """Its driver leaves behind a frame that is finished while it hands on the one before."""

    model = "Simulated iStar"
    image_modes = ("Single", "Multiple", "Continuous", "Fast Kinetics")
    trigger_modes = (*Camera.trigger_modes, "External Start", "External Exposure", "External FVP", "Software")
    data_types = ("UInt16", "UInt32")
    write_time = 0.01

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.tables["camera"] = {"driver": "istar", "exposure": "2 ms"}
        self.setting("AndorDDGGateDelay", 0.0, precision=3)
        self.setting("AndorDDGGateWidth", 0.01, precision=3)
        self.setting("AndorMCPGain", float(_GAINS[0]))
        self.setting("AndorDDGIOC", "On", OFF_ON)
        self.setting("AndorAccumulatePeriod", 0.1, precision=3)
        self.setting("AcquirePeriod", 0.0, precision=3)

    def untriggered_time(self) -> float:
        accumulating = (self.hardware["NumExposures"] - 1) * self.hardware["AndorAccumulatePeriod"]
        return max(accumulating, self.hardware["AcquirePeriod"] * (self.hardware["NumImages"] > 1))

    @property
    def safe(self) -> bool:
        return not self.acquiring and self.hardware["AndorMCPGain"] == _GAINS[0]

    def can_start(self) -> bool:
        return super().can_start() and self["DetectorState_RBV"] == "Idle"

    async def become_idle(self, *, aborted: bool) -> None:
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
        if suffix.endswith("Period"):
            value = max(value, self.hardware["AcquireTime"] + _READOUT)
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
