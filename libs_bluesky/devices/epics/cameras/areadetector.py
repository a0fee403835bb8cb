"""Any areaDetector camera whose intensifier follows the pulses of a DG645."""

from ophyd import Component

from ....errors import DeviceError
from ..area_detector import DRIVER_KEYS, TimedICCD
from ..ca import Modes
from ..gates import DG645Gate


class ExternallyGatedICCD(TimedICCD):
    gate = Component(DG645Gate, "")
    file_keys = DRIVER_KEYS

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

    def _settable_gain(self, gain: float) -> float:
        return super()._settable_gain(gain) if self.table.gain_record else gain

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
