"""The timing of an intensifier's gate, which the camera or a delay generator may provide."""

import logging
from collections.abc import Mapping
from typing import Any

from ophyd import Component

from ..units import format_time
from .threaded import SettableSignal, ThreadedDevice

logger = logging.getLogger(__name__)


class Gate(ThreadedDevice):
    """Delay after the laser pulse and width, both in ns and both confirmed by reading back.

    A driver implements ``_read`` and ``_write`` for "delay" and "width". One that can block its pulses also
    implements ``_enable`` and ``_disable``. The limits are those of the camera that holds the gate.

    Parameters
    ----------
    *args, **kwargs
        As for any ophyd device; the camera gives them.
    """

    delay = Component(SettableSignal, units="ns", kind="hinted")
    width = Component(SettableSignal, units="ns")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._held: dict[str, float] = {}
        super().__init__(*args, **kwargs)

    def _both(self) -> tuple[float, float]:
        """Return the delay and the width, ns."""
        return self._read("delay"), self._read("width")

    def _applied(self, setting: str, reached: float) -> None:
        self._held[setting] = reached

    def forget(self) -> None:
        """Begin a new scan, which accepts the gate as it finds it."""
        self._held.clear()

    def pass_pulses(self, passing: bool) -> None:
        """Let gate pulses reach the intensifier if ``passing``, or else block them where that is possible."""
        (self._enable if passing else self._disable)()

    def hold(self, wanted: Mapping[str, float]) -> dict[str, float]:
        """Put back a time that has changed, and return the "delay" and "width", ns.

        Each must be as ``wanted``, or else as the scan set it or first found it.
        """
        times = dict(zip(("delay", "width"), map(float, self._both()), strict=True))
        # The width first: an early delay must not meet a long gate.
        for setting in ("width", "delay"):
            signal, found = getattr(self, setting), times[setting]
            held = wanted.get(setting, self._held.setdefault(setting, found))
            if not self._near(setting, found, held):
                logger.warning(
                    "%s was changed to %s under the scan. It is put back to %s.",
                    signal.name,
                    format_time(found),
                    format_time(held),
                )
                signal._apply(held)
                times[setting] = self._held[setting]
        return times

    def is_at(self, times: Mapping[str, float]) -> bool:
        """Return whether the gate still has the ``times`` that `hold` gave."""
        delay, width = self._both()
        return self._near("delay", delay, times["delay"]) and self._near("width", width, times["width"])

    def _near(self, setting: str, a: float, b: float) -> bool:
        return abs(a - b) <= self._tolerance(setting)

    def _enable(self) -> None:
        """Let gate pulses reach the intensifier."""

    def _disable(self) -> None:
        """Keep gate pulses from the intensifier."""

    def _range(self, setting: str) -> tuple[float, float]:
        limits = self.parent.limits
        if setting == "delay":
            return limits.min_gate_delay, limits.max_gate_delay
        return limits.min_gate_width, limits.max_gate_width

    def _tolerance(self, setting: str) -> float:
        return 0.5
