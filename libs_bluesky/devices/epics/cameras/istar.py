"""The iStar, through ADAndorIstar."""

from collections.abc import Iterator

from ophyd import Component

from ...driver import Frame
from ...threaded import uninterrupted
from ..area_detector import AreaDetectorICCD, TimedDriver
from ..ca import Modes
from ..gates import CameraGate

_PERIODS = ("AndorAccumulatePeriod", "AcquirePeriod")  # between accumulations, and between frames


class IStarDriver(TimedDriver):
    """Its driver cannot switch the intensifier off: safe means stopped, at the lowest gain."""

    # In any other state Acquire starts nothing, and Idle comes a moment after Acquire has fallen.
    idle_states = ("Idle",)
    settings = (*TimedDriver.settings, *_PERIODS)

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

    def _configure(self, modes: Modes, *, dark: bool, force: bool) -> None:
        # These pace the darks, which no laser triggers. For 0 the camera takes the shortest that it can.
        for period in _PERIODS if force else ():
            self.records[period].put(0)
        super()._configure(modes, dark=dark, force=force)

    def _cycle_seconds(self) -> float:
        """Return the least time from one accumulation to the next: the exposure and the readout."""
        return self.records["AndorAccumulatePeriod_RBV"].get()

    def disarm(self) -> None:
        super().disarm()
        # Clamped to the camera's lowest, which need not be 0.
        self.records["AndorMCPGain"].put(0)

    def frames(self, count: int, accumulations: int, *, dark: bool) -> Iterator[Frame]:
        if not dark:
            yield from super().frames(count, accumulations, dark=dark)
            return
        # The lowest gain still sees the plume, so a dark has the shortest gate, out of step with the laser.
        width = self.gate.latest[1]
        try:
            self.gate._write("width", self.gate.width.low_limit)
            yield from super().frames(count, accumulations, dark=dark)
        finally:
            with uninterrupted():
                self.control.stop(self.timeout)
                self.gate._write("width", width)


class IStarICCD(AreaDetectorICCD):
    gate = Component(CameraGate, "", delay="AndorDDGGateDelay", width="AndorDDGGateWidth")
    driver_class = IStarDriver
    file_keys = frozenset({"exposure"})
