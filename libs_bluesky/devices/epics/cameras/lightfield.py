"""The PI-MAX, through ADLightField."""

from ophyd import Component

from ..area_detector import AreaDetectorDriver, AreaDetectorICCD
from ..ca import Modes
from ..gates import CameraGate
from ..plugins import unique_name


class LightFieldDriver(AreaDetectorDriver):
    settings = ("FileName", "FileTemplate", "AutoIncrement")
    readings = ("LFReadyToRun",)
    why_no_trigger = f"{AreaDetectorDriver.why_no_trigger} Does LightField show an error?"
    _file_name = ""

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

    def _burst_modes(self) -> Modes:
        return {}

    def _configure(self, modes: Modes, *, dark: bool, force: bool) -> None:
        # Each acquisition is saved as an SPE file, over any that has its name. A restart may lower the number.
        self._file_name = unique_name() if force else self._file_name
        saving: Modes = {"FileName": self._file_name, "FileTemplate": "%s_%4.4d", "AutoIncrement": 1}
        super()._configure(modes | saving, dark=dark, force=force)
        # Otherwise Acquire stays at 1, with no frame and no error.
        self._wait_until(self.records["LFReadyToRun"].get, "LightField is not ready to run; see its window")


class LightFieldICCD(AreaDetectorICCD):
    gate = Component(CameraGate, "", delay="LFRepGateDelay", width="LFRepGateWidth")
    driver_class = LightFieldDriver
