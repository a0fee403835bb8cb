"""Any areaDetector camera whose intensifier follows the pulses of a DG645."""

from ophyd import Component

from ....errors import DeviceError
from ..area_detector import DRIVER_KEYS, AreaDetectorICCD, TimedDriver
from ..ca import Modes
from ..gates import DG645Gate


class ExternallyGatedDriver(TimedDriver):
    def _modes(self, accumulations: int, *, dark: bool) -> Modes:
        # With the delay generator blocked, no trigger may reach the camera.
        trigger = self.section.dark_trigger_mode if dark else self.section.trigger_mode
        return {"ImageMode": self.section.image_mode, "TriggerMode": trigger, "NumExposures": accumulations}

    def _intensifier(self, gain: float | None) -> Modes:
        section = self.section
        if gain is None:
            return {off: 0} if (off := section.enable_record or section.gain_record) else {}
        settings = ((section.gain_record, gain), (section.enable_record, 1))
        return {suffix: value for suffix, value in settings if suffix is not None}

    def settable_gain(self, gain: float) -> float:
        return super().settable_gain(gain) if self.section.gain_record else gain

    def _check_exposure(self) -> None:
        super()._check_exposure()
        if (period := self.section.laser_period) and self._exposure_seconds() >= period:
            raise DeviceError(
                f"{self.name}: the exposure is longer than the laser's period, {period:g} s, so each frame "
                "would hold several shots. Lower camera.exposure in the instrument file."
            )


class ExternallyGatedICCD(AreaDetectorICCD):
    gate = Component(DG645Gate, "")
    driver_class = ExternallyGatedDriver
    file_keys = DRIVER_KEYS

    def _range(self, setting: str) -> tuple[float, float]:
        section = self.driver.section
        if setting == "gain" and section.gain_record is None:
            return section.gain or 0.0, section.gain or 0.0
        return super()._range(setting)
