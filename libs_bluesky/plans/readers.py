"""Stand-ins that read a device as it was at the camera's latest frame, which a burst saves some time later."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from statistics import median
from typing import Any

from ophyd import PositionerBase, Signal

from ..devices import ICCD, FixedAperture, MotorizedAperture, SlitHeight, Spectrometer
from ..devices.acquisition import TakenFrame

logger = logging.getLogger(__name__)

_UPDATES_KEPT = 100_000
_CLOCKS_AGREE = 1.0  # s; a signal whose quickest update is later than this has a wrong clock
_INVALID = 3  # EPICS's severity


def is_setting(device: Any) -> bool:
    """Whether a device only tells how the optics are set, and measures nothing of a shot."""
    return isinstance(device, MotorizedAperture | FixedAperture | Spectrometer | SlitHeight | PositionerBase)


def is_record(device: Any) -> bool:
    """Whether a device is a signal that has its values without being triggered."""
    return isinstance(device, Signal) and type(device).trigger is Signal.trigger


class Reader:
    """Reads a device under its own name, even if its parent is read too."""

    parent = None

    def __init__(self, device: Any) -> None:
        self.device, self.name = device, device.name
        self._facts: dict[str, Any] = {}

    def __repr__(self) -> str:
        return repr(self.device)

    @property
    def hints(self) -> Any:
        return getattr(self.device, "hints", {})

    def read(self) -> Any:
        return self.device.read()

    def describe(self) -> Any:
        return self._fact("describe")

    def read_configuration(self) -> Any:
        return self._fact("read_configuration")

    def describe_configuration(self) -> Any:
        return self._fact("describe_configuration")

    def remember(self) -> None:
        """Ask once what a descriptor needs, so that frames in hand can be saved after the device has gone."""
        for method in ("describe", "read_configuration", "describe_configuration"):
            self._facts[method] = self._fact(method)

    def _fact(self, method: str) -> Any:
        return (
            deepcopy(self._facts[method]) if method in self._facts else getattr(self.device, method, dict)()
        )


class StepPositions:
    """Reads as text where a user's own step has sent devices that nothing else records, such as "wheel=2".

    Frames that differ in it are not taken for repeats.
    """

    name, parent = "step_positions", None

    def __init__(self) -> None:
        self.sent: dict[str, Any] = {}
        self._text = ""

    def freeze(self) -> None:
        """Keep the positions as they are now, when the camera is triggered."""
        self._text = ", ".join(f"{name}={position}" for name, position in sorted(self.sent.items()))

    def read(self) -> Any:
        return {self.name: {"value": self._text, "timestamp": time.time()}}

    def describe(self) -> Any:
        return {self.name: {"source": "per_step", "dtype": "string", "shape": []}}


class SettingReader(Reader):
    """Gives what the camera read of a device when the frame came."""

    def __init__(self, device: Any, iccd: Any) -> None:
        super().__init__(device)
        self.iccd = iccd

    def read(self) -> Any:
        return self.iccd.latest_frame.beside[self.device]


class RecordReader(Reader):
    """Gives the signal's latest update up to ``lag`` seconds after the frame's time.

    A signal that updates with each pulse, such as an energy meter, gives NaN for a frame whose own update is
    missing or cannot be told. A slower one, such as a pressure gauge, keeps its value between updates.
    """

    def __init__(self, signal: Signal, iccd: ICCD, lag: float) -> None:
        super().__init__(signal)
        self.iccd, self.lag = iccd, lag
        self._updates: deque[tuple[float, Any]] = deque(maxlen=_UPDATES_KEPT)  # later than the latest frame
        self._intervals: deque[float] = deque(maxlen=100)  # between updates, s
        self._latest: dict[str, Any] = {}
        self._heard_at: float | None = None
        self._least_delay = self._pulse_spacing = math.inf
        self._frame: TakenFrame | None = None
        self._reading: dict[str, Any] = {}
        self._warned = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        self._latest = self.device.read()[self.name]
        token = self.device.subscribe(self._note, run=False)
        try:
            yield
        finally:
            self.device.unsubscribe(token)

    def read(self) -> Any:
        frame = self.iccd.latest_frame
        if frame is not None and frame is not self._frame:
            self._reading, self._frame = self._reading_of(frame), frame
        # A signal that works its value out when asked sends no updates.
        return {self.name: dict(self._reading)} if frame is not None and self._reading else self.device.read()

    def _note(self, value: Any, timestamp: float | None = None, severity: Any = 0, **_: Any) -> None:
        now = time.time()
        # Its own stamp, however late it comes: after a stall, the time of arrival would name another pulse.
        stamp = timestamp if timestamp and timestamp != self._heard_at else now
        if self._heard_at is not None:
            self._intervals.append(stamp - self._heard_at)
        self._heard_at, self._least_delay = timestamp or now, min(self._least_delay, now - stamp)
        self._updates.append(
            (stamp, math.nan if severity == _INVALID and isinstance(value, float) else value)
        )

    def _reading_of(self, frame: TakenFrame) -> dict[str, Any]:
        deadline = frame.time + self.lag
        # An instrument's own meters can catch up, and their stamps are on this computer's clock already.
        catch_up = getattr(self.device, "catch_up", None)
        if catch_up and not (self._updates and self._updates[-1][0] > deadline):
            catch_up()  # the frame may have overtaken its record's update
        offset = 0.0 if catch_up or abs(self._least_delay) < _CLOCKS_AGREE else self._least_delay
        fresh = False
        while self._updates and self._updates[0][0] + offset <= deadline:
            stamp, value = self._updates.popleft()
            self._latest, fresh = {"value": value, "timestamp": stamp + offset}, True
        if not self.device.connected:
            return self._unknown(frame, "has lost its connection")
        period = self._period_if_pulsed(frame)
        if period and not (fresh and frame.on_time and deadline - self._latest["timestamp"] <= period):
            return self._unknown(frame, "gave no reading that surely belongs to a frame's own pulse")
        return {} if self._heard_at is None else self._latest

    def _period_if_pulsed(self, frame: TakenFrame) -> float | None:
        """Return the seconds from pulse to pulse, if the signal updates that often."""
        if self._frame is not None:
            spacing = (frame.time - self._frame.time) / frame.values["accumulations"]
            self._pulse_spacing = min(self._pulse_spacing, spacing)
        spacing = self.iccd.laser_period or self._pulse_spacing
        intervals = list(self._intervals)
        if intervals and median(intervals) < 1.5 * spacing < math.inf:
            return self.iccd.laser_period or median(intervals)
        return None

    def _unknown(self, frame: TakenFrame, cause: str) -> dict[str, Any]:
        if not self._warned:
            logger.warning("%s %s. The frames go on, with NaN where its value is unknown.", self.name, cause)
        self._warned = True
        # Text and whole numbers have no NaN.
        known = self._latest["value"]
        return {"value": math.nan if isinstance(known, float) else known, "timestamp": frame.time}
