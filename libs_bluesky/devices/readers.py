"""Stand-ins that read a device as it was at the camera's latest frame, which a plan may save much later."""

import logging
import math
import time
from collections import deque
from copy import deepcopy
from statistics import median, median_low
from typing import Any

from ophyd import Signal

from .acquisition import TakenFrame
from .threaded import sleep

logger = logging.getLogger(__name__)

_UPDATES_KEPT = 100_000
_CLOCKS_AGREE = 1.0  # s; a signal whose quickest update is later than this has a wrong clock
_INVALID = 3  # EPICS's severity
_ON_THE_BEAT = 0.1  # how far the gap between two frames may be from the usual one, in laser periods
_STEADY_GAPS = 3  # in a row; one or two may be on the beat by chance while an IOC works off its backlog
_START_JITTER = 0.5  # s by which a camera may take longer to start than it has done before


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


class SettingReader(Reader):
    """Gives what the camera read of a device when the frame came."""

    def __init__(self, device: Any, iccd: Any) -> None:
        super().__init__(device)
        self.iccd = iccd

    def read(self) -> Any:
        return self.iccd.latest_frame.beside[self.device]


class RecordReader(Reader):
    """While it is staged, gives the signal's latest update up to the rig's ``record_lag`` after the frame's time.

    A signal that updates with each pulse, such as an energy meter, gives NaN for a frame whose own update is
    missing or cannot be told. A slower one, such as a pressure gauge, keeps its value between updates.

    Attributes
    ----------
    reading
        Of the latest lit frame. If it is None, the signal itself is read.
    """

    def __init__(self, signal: Signal, rig: Any) -> None:
        super().__init__(signal)
        self.rig = rig
        self.reading: dict[str, Any] | None = None
        self._token: int | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.device, name)

    def stage(self) -> list[Any]:
        """Begin to follow the signal's updates and the camera's frames."""
        self.unstage()
        self._updates: deque[tuple[float, Any]] = deque(maxlen=_UPDATES_KEPT)  # later than the latest frame
        self._intervals: deque[float] = deque(maxlen=100)  # between updates, s
        self._latest = self.device.read()[self.name]
        self._heard_at: float | None = None
        self._least_delay, self._warned = math.inf, False
        self._beat = _Beat(self.rig.iccd.laser_period, may_skip=bool(self.rig.record_lag))
        self._token = self.device.subscribe(self._note, run=False)
        self.rig.iccd.followers.add(self._pair)
        return [self]

    def unstage(self) -> list[Any]:
        if self._token is not None:
            self.rig.iccd.followers.discard(self._pair)
            self.device.unsubscribe(self._token)
        self.reading = self._token = None
        return [self]

    def read(self) -> Any:
        return self.device.read() if self.reading is None else {self.name: dict(self.reading)}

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

    def _pair(self, frame: TakenFrame | None) -> None:
        if frame is None:
            self.reading = None
        elif frame is not self._beat.frame:
            self.reading = self._reading_of(frame)

    def _reading_of(self, frame: TakenFrame) -> dict[str, Any] | None:
        lag = self.rig.record_lag
        stamps = self._updates_until(frame.time + lag, longest_wait=lag)
        intervals = list(self._intervals)
        interval = median(intervals) if intervals else math.inf
        late = self._beat.is_late(frame, sum(stamp > frame.burst_start + lag for stamp in stamps), interval)
        if not self.device.connected:
            return self._unknown(frame, "has lost its connection.")
        if not self._beat.is_followed_at(interval):
            # A signal that works its value out when asked sends no updates.
            return None if self._heard_at is None else self._latest
        if late:
            return self._unknown(
                frame,
                "cannot be matched with a frame that came late. If the camera always needs more than one "
                "laser period to deliver a frame, give a negative record_lag.",
            )
        if not stamps or frame.time + lag - stamps[-1] > (self._beat.laser_period or interval):
            return self._unknown(frame, "gave no reading for a frame's own pulse.")
        return self._latest

    def _updates_until(self, deadline: float, longest_wait: float) -> list[float]:
        """Wait for the updates up to a POSIX time, and go through them. Return their times."""
        sleep(max(min(deadline - time.time(), longest_wait), 0))
        # An instrument's own meters can catch up, and their stamps are on this computer's clock already.
        catch_up = getattr(self.device, "catch_up", None)
        if catch_up and not (self._updates and self._updates[-1][0] > deadline):
            catch_up()  # the frame may have overtaken its record's update
        offset = 0.0 if catch_up or abs(self._least_delay) < _CLOCKS_AGREE else self._least_delay
        stamps = []
        while self._updates and self._updates[0][0] + offset <= deadline:
            stamp, value = self._updates.popleft()
            stamps.append(stamp + offset)
            self._latest = {"value": value, "timestamp": stamp + offset}
        return stamps

    def _unknown(self, frame: TakenFrame, cause: str) -> dict[str, Any]:
        if not self._warned:
            logger.warning("%s %s The frames go on, with NaN where its value is unknown.", self.name, cause)
        self._warned = True
        # Text and whole numbers have no NaN.
        known = self._latest["value"]
        return {"value": math.nan if isinstance(known, float) else known, "timestamp": frame.time}


class _Beat:
    """Tells whether a frame's time still names its pulse. An IOC that stalls stamps its frames too late.

    The pulses that pass are counted, by a meter's updates and by the ``laser_period`` if that is known. While
    more have passed than the frames hold, the camera is behind. It has caught up when those frames have come,
    or when frames follow each other at the usual gap again. With a known period, that gap may span several
    pulses only if the camera ``may_skip``.
    """

    def __init__(self, laser_period: float | None, *, may_skip: bool) -> None:
        self.laser_period, self._fixed_gap = laser_period, laser_period and not may_skip
        self.frame: TakenFrame | None = None
        self._gaps: deque[float] = deque(maxlen=100)  # within bursts, s for each shot
        self._period_at_most = self._quickest_start = math.inf
        self._behind = self._steady = self._shots_in_burst = 0

    def is_followed_at(self, interval: float) -> bool:
        """Return whether a signal with so many seconds between its updates has one for each pulse."""
        return interval < 1.5 * (self.laser_period or self._period_at_most)

    def is_late(self, frame: TakenFrame, updates: int, interval: float) -> bool:
        """Note a frame, and the ``updates`` of a meter since the last frame of its burst, ``interval`` s apart."""
        before, self.frame, shots = self.frame, frame, frame.values["accumulations"]
        period = self.laser_period or interval
        if self._gaps and not self._fixed_gap:
            period = max(period, median_low(self._gaps))
        in_burst = before is not None and before.burst_start == frame.burst_start
        gap = frame.time - (before.time if before and in_burst else frame.burst_start)
        passed = max(updates * interval, gap if self.laser_period else 0.0)
        surplus = round(passed / period) - shots if 0 < interval < math.inf else 0
        if in_burst:
            on_the_beat = abs(gap - shots * period) < _ON_THE_BEAT * period
            self._steady = self._steady + 1 if on_the_beat else 0
            self._behind = 0 if self._steady >= _STEADY_GAPS else max(self._behind + surplus, 0)
            self._gaps.append(gap / shots)
            # From the burst's start, since late frames come close together.
            seconds, pulses = frame.time - frame.burst_start, self._shots_in_burst + shots - 1
        else:
            self._behind = surplus if self._started_slowly(surplus * period if surplus else 0.0) else 0
            self._steady = self._shots_in_burst = 0
            seconds, pulses = (frame.time - before.time if before else math.inf), shots
        self._shots_in_burst += shots
        self._period_at_most = min(self._period_at_most, seconds / pulses)
        return self._behind > 0

    def _started_slowly(self, seconds: float) -> bool:
        """Some pulses always pass while the camera starts."""
        usual = self._quickest_start if self._quickest_start < math.inf else 0.0
        self._quickest_start = min(self._quickest_start, max(seconds, 0.0))
        return seconds > usual + _START_JITTER


class PairedSignal(Signal):
    """An instrument's own meter. In any plan that stages it, its first reading after a frame is that frame's.

    Attributes
    ----------
    rig
        The instrument that has it among its ``records``.
    """

    rig: Any = None
    _reader: RecordReader | None = None

    def stage(self) -> list[Any]:
        if self.rig is not None:
            self._reader = self._reader or RecordReader(self, self.rig)
            self._reader.stage()
        return [self]

    def unstage(self) -> list[Any]:
        reader, self._reader = self._reader, None
        if reader is not None:
            reader.unstage()
        return [self]

    def read(self) -> Any:
        if self._reader is None or self._reader.reading is None:
            return super().read()
        # Only once, so that a plan can still wait for the meter to reach some value.
        reading, self._reader.reading = self._reader.read(), None
        return reading
