"""The PI-MAX through ADLightField, the iStar through ADAndorIstar, and any camera behind a DG645."""

from typing import Any, ClassVar

from numpy.typing import NDArray
from ophyd import Component

from ...errors import DeviceError
from ..part import uninterrupted
from .area_detector import AreaDetectorICCD, Modes
from .gates import DG645Gate, IStarGate, LightFieldGate


class LightFieldICCD(AreaDetectorICCD):
    gate = Component(LightFieldGate, "")

    def _own_records(self) -> tuple[list[str], list[str]]:
        return ["LFIntensifierEnable", "LFIntensifierGain"], ["LFReadyToRun"]

    def _modes(self, accumulations: int, *, dark: bool) -> Modes:
        return {
            "ImageMode": "Normal",
            "TriggerMode": "External",
            "LFGatingMode": "Repetitive",
            "LFBackgroundEnable": 0,
            "NumExposures": 1,
            "NumAccumulations": accumulations,
        }

    def _intensifier(self, gain: float | None) -> Modes:
        if gain is None:
            return {"LFIntensifierEnable": 0}
        return {"LFIntensifierGain": gain, "LFIntensifierEnable": 1}

    def _acquire(self, accumulations: int, *, dark: bool) -> NDArray[Any]:
        # Otherwise Acquire stays at 1, with no frame and no error.
        self._wait_until(self.records["LFReadyToRun"].get, "LightField is not ready to run; see its window")
        return super()._acquire(accumulations, dark=dark)

    def _why_no_frame(self, taken: bool, ended: bool, seconds: float) -> str:
        cause = super()._why_no_frame(taken, ended, seconds)
        return cause if taken or ended else f"{cause} Does LightField show an error?"


class _TimedICCD(AreaDetectorICCD):
    """A camera whose sensor has an exposure time of its own, within which the gate must fall."""

    @property
    def _seconds_per_unit(self) -> float:
        return 1e-3 if self.table.exposure_unit == "ms" else 1.0

    def _exposure_seconds(self) -> float:
        return self.records["AcquireTime_RBV"].get() * self._seconds_per_unit

    def _configure(self, accumulations: int, *, dark: bool) -> None:
        if self.table.exposure is not None and not self._modes_written:
            # Cameras round it, so the readback is used and not compared.
            self.records["AcquireTime"].put(self.table.exposure / self._seconds_per_unit)
        super()._configure(accumulations, dark=dark)
        if not dark:
            self._check_exposure()

    def _check_exposure(self) -> None:
        closes = (self.gate_table.time_zero + self.gate.delay.get() + self.gate.width.get()) / 1e9
        if (exposure := self._exposure_seconds()) < closes:
            raise DeviceError(
                f"{self.name}: the exposure, {exposure:.4g} s, ends before the gate does, {closes:.4g} s. "
                "Raise camera.exposure in the instrument file."
            )


class IStarICCD(_TimedICCD):
    """Its driver cannot switch the intensifier off: safe means stopped, at the lowest gain."""

    gate = Component(IStarGate, "")
    # In any other state Acquire starts nothing, and Idle comes a moment after Acquire has fallen.
    resting_states: ClassVar = ("Idle",)

    def _own_records(self) -> tuple[list[str], list[str]]:
        return ["AndorMCPGain", "AcquireTime"], []

    def _modes(self, accumulations: int, *, dark: bool) -> Modes:
        return {
            "ImageMode": "Single",
            "TriggerMode": "Internal" if dark else "External",
            # On, an unknown number of gates would be summed.
            "AndorDDGIOC": 0,
            "NumExposures": accumulations,
        }

    def _intensifier(self, gain: float | None) -> Modes:
        return {} if gain is None else {"AndorMCPGain": gain}

    def _disarm(self) -> None:
        # Clamped to the camera's lowest, which need not be 0.
        self.records["AndorMCPGain"].put(0)

    def _acquire(self, accumulations: int, *, dark: bool) -> NDArray[Any]:
        if not dark:
            return super()._acquire(accumulations, dark=dark)
        # The lowest gain still sees the plume, so a dark has the shortest gate, out of step with the laser.
        width = self.gate.width.get()
        try:
            self.gate._write("width", self.limits.min_gate_width)
            return super()._acquire(accumulations, dark=dark)
        finally:
            with uninterrupted():
                self._end_acquisition()
                self.gate._write("width", width)


class ExternallyGatedICCD(_TimedICCD):
    """Any areaDetector camera whose intensifier follows the pulses of a delay generator."""

    gate = Component(DG645Gate, "")

    def _own_records(self) -> tuple[list[str], list[str]]:
        return ["AcquireTime", *self._intensifier(0)], []

    def _modes(self, accumulations: int, *, dark: bool) -> Modes:
        # With the delay generator blocked, no trigger may reach the camera.
        trigger = self.table.dark_trigger_mode if dark else self.table.trigger_mode
        return {"ImageMode": self.table.image_mode, "TriggerMode": trigger, "NumExposures": accumulations}

    def _intensifier(self, gain: float | None) -> Modes:
        table = self.table
        if gain is None:
            return {off: 0} if (off := table.enable_record or table.gain_record) else {}
        settings = ((table.gain_record, gain), (table.enable_record, 1))
        return {suffix: value for suffix, value in settings if suffix is not None}

    def _arm(self, gain: float) -> float:
        reached = super()._arm(gain)
        return reached if self.table.gain_record else gain

    def _range(self, setting: str) -> tuple[float, float]:
        if setting == "gain" and self.table.gain_record is None:
            return self.table.gain or 0.0, self.table.gain or 0.0
        return super()._range(setting)

    def _check_exposure(self) -> None:
        super()._check_exposure()
        if (period := self.table.laser_period) and self._exposure_seconds() >= period:
            raise DeviceError(
                f"{self.name}: the exposure is longer than the laser's period, {period:g} s, so each frame "
                "would hold several shots. Lower camera.exposure in the instrument file."
            )
