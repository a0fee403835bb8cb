"""The frames of one setting, on their way from a camera to a plan. A single frame is an acquisition of one."""

import math
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ophyd.status import Status

from .. import shutdown
from ..errors import DeviceError
from .driver import Frame, Readout
from .interlock import Interlock
from .threaded import sleep, uninterrupted

_MOST_GATE_CHANGES = 3
_MOST_BYTES_WAITING = 2**29
_LONGEST_WITHOUT_CHECK = 0.25  # s


class TakenFrame(NamedTuple):
    """A frame with all that held when it was taken.

    Attributes
    ----------
    values
        By the name of the camera's signal, such as "image" or "gate.delay".
    time
        POSIX seconds.
    valid
        False if the gate changed, or a shutdown closed the shutter, before the frame came.
    burst_start
        When the camera was told to start, POSIX seconds. The frames of one burst share it.
    beside
        The readings of the other devices.
    """

    values: dict[str, Any]
    time: float
    valid: bool
    burst_start: float
    beside: dict[Any, dict[str, Any]]


@dataclass
class Losses:
    """Counts the frames that a driver lost and, from the frames' times, the laser pulses that are in no frame."""

    frames: int = 0
    _pulses: int = 0
    _latest: float | None = None

    @property
    def pulses(self) -> int:
        return max(self._pulses, 0)

    def add_frame(self, time: float, accumulations: int, period: float | None) -> None:
        """Note a lit frame."""
        latest, self._latest = self._latest, time
        if period and latest is not None:
            # A late stamp makes one gap long and the next one short, so a gap may count below zero.
            self._pulses += round((time - latest) / period) - accumulations

    def break_off(self) -> None:
        """Leave the gap before the next frame out of the count."""
        self._latest = None


@dataclass(frozen=True)
class Request:
    """What to take.

    Attributes
    ----------
    gate
        The "delay" and "width" to hold, ns. By default as they were last set or found.
    beside
        Devices to read as each frame comes.
    readout
        The binning and region of the scan. None outside a scan: the camera is then prepared first, and made
        safe afterwards.
    full_scale, laser_period
        The counts at which a pixel saturates, and the seconds from pulse to pulse, if they are known.
    """

    count: int
    dark: bool
    gain: float
    accumulations: int
    readout: Readout | None
    full_scale: float | None
    laser_period: float | None
    gate: Mapping[str, float] = field(default_factory=dict)
    beside: Sequence[Any] = ()


class Acquisition:
    """Takes bursts until it has the frames of a request. So it makes up for a pause, and for lost frames.

    Attributes
    ----------
    waiting
        Frames that are taken but not saved. The plan removes one as it saves it, so a pause loses none.
    wanted
        Valid frames still to be taken.
    ending
        Whether the latest burst is being wound up.
    """

    def __init__(self, interlock: Interlock, request: Request, losses: Losses) -> None:
        self.interlock, self.request, self.losses = interlock, request, losses
        self.waiting: deque[TakenFrame] = deque()
        self.wanted, self.ending = request.count, False
        self._changed = threading.Event()
        self._burst: Status | None = None
        self._gate_changes = 0

    @property
    def running(self) -> bool:
        """Whether the camera is at work."""
        return self.interlock.bursts.running(self._burst)

    def next_frame(self) -> TakenFrame:
        """Wait for the oldest frame that is not saved, and return it. Start the camera if need be."""
        while True:
            self._changed.clear()
            running = self.running
            # The last frames wait until the camera is at rest, so that the plan may then move anything.
            if self.waiting and not (running and self.ending):
                return self.waiting[0]
            if running:
                self._changed.wait(0.02)
            else:
                self._start_burst()
            sleep(0)

    def add(self, frame: TakenFrame) -> None:
        """Take a frame over from a burst."""
        if frame.valid:
            self.wanted, self._gate_changes = self.wanted - 1, 0
        self.waiting.append(frame)
        self._changed.set()

    def _start_burst(self) -> None:
        ended, self._burst = self._burst, None
        if ended is not None and (failure := ended.exception()):
            raise failure
        sleep(0)
        self.ending = False
        self._burst = self.interlock.bursts.start(self._take_burst)
        self._burst.add_callback(lambda _: self._changed.set())

    def _take_burst(self) -> None:
        interlock, in_scan = self.interlock, self.request.readout is not None
        try:
            if self._gate_changes >= _MOST_GATE_CHANGES:
                raise DeviceError(
                    f"{interlock.gate.name} was changed under the scan {_MOST_GATE_CHANGES} times in a row. "
                    "Stop the other program that sets it."
                )
            # Before the gate is read, since it may change while a signal's handler runs.
            shutdown.ask_to_switch_on(interlock, sleep)
            if not in_scan:
                interlock.prepare()
            burst = _Burst(self)
            burst.take()
            self._gate_changes += not burst.gate_held
        except BaseException:
            self.ending = True
            interlock.try_to_make_safe()
            raise
        if not in_scan or interlock.too_saturated:
            interlock.try_to_make_safe()


class _Burst:
    """One start of the camera. It judges each frame as it comes, so that safety does not wait for the plan."""

    def __init__(self, acquisition: Acquisition) -> None:
        self.acquisition, self.request = acquisition, acquisition.request
        self.interlock = interlock = acquisition.interlock
        self.count = max(min(acquisition.wanted, interlock.driver.longest_burst()), 1)
        self.shape = (self.request.readout or interlock.driver.readout()).shape
        self.gain = self.request.gain
        self.gate = interlock.gate.hold(self.request.gate)
        self.gate_held, self.checked_at = True, -math.inf
        self.beside: dict[Any, dict[str, Any]] | None = None
        self.cut = False
        self.failure: Exception | None = None

    def take(self) -> None:
        acquisition, request = self.acquisition, self.request
        self._make_ready()
        arrived, self.started = 0, time.time()
        for frame in self.interlock.driver.frames(self.count, request.accumulations, dark=request.dark):
            arrived += 1
            with uninterrupted():
                self._judge(frame, last=arrived == self.count)
        acquisition.ending = True
        self._block_gate()
        if self.failure is not None:
            raise self.failure
        if not arrived:
            raise DeviceError(f"{self.interlock.name} gave no frame of a burst of {self.count}.")
        if not self.cut:
            acquisition.losses.frames += self.count - arrived

    def _make_ready(self) -> None:
        interlock, request, shutter = self.interlock, self.request, self.interlock.shutter
        # No pulse is missed behind a closed shutter, or while a scan is paused.
        if interlock.gain is None or (shutter is not None and not shutter.may_be_open):
            self.acquisition.losses.break_off()
        if request.dark:
            interlock.darken()
            self.gain = float(interlock.driver.settable_gain(self.gain))
        else:
            self.gain = interlock.arm(self.gain, self.gate["width"])
        sleep(0)
        if self.count > 1:
            self.beside = self._read_beside()
        interlock.driver.set_up(self.count, request.accumulations, dark=request.dark)
        sleep(0)
        if not request.dark and shutter is not None:
            shutter.open()
            sleep(0)

    def _judge(self, frame: Frame, *, last: bool) -> None:
        acquisition, interlock, request = self.acquisition, self.interlock, self.request
        if frame.pixels.shape != self.shape:
            raise DeviceError(
                f"{interlock.name} gave a frame of shape {frame.pixels.shape}, not {self.shape}: "
                "its binning or region changed during the scan."
            )
        if not request.dark:
            interlock.count_saturation(frame.pixels, request.full_scale)
            acquisition.losses.add_frame(frame.time, request.accumulations, request.laser_period)
        acquisition.ending |= last
        # What protects the sample and the intensifier comes before the slower checks.
        if last and acquisition.wanted <= 1:
            self._close_shutter()
        elif not last and interlock.too_saturated and not request.dark:
            self._cut_short()
        self._check_surroundings(frame.time)
        acquisition.add(self._labelled(frame))
        backlog = len(acquisition.waiting) * frame.pixels.nbytes > _MOST_BYTES_WAITING
        if not last and (backlog or not self.gate_held or self.failure is not None):
            self._cut_short()

    def _labelled(self, frame: Frame) -> TakenFrame:
        values = {
            "image": frame.pixels,
            **{f"gate.{name}": ns if self.gate_held else math.nan for name, ns in self.gate.items()},
            "gain": self.gain,
            "accumulations": self.request.accumulations,
            "peak": float(frame.pixels.max()),
        }
        shutter = self.interlock.shutter
        blank = not self.request.dark and shutter is not None and frame.time > shutter.shut_down_at
        return TakenFrame(values, frame.time, self.gate_held and not blank, self.started, self.beside or {})

    def _check_surroundings(self, frame_time: float) -> None:
        """Check the gate and read the other devices, unless that has been done since the frame was taken."""
        now = time.time()
        if self.checked_at > max(frame_time, now - _LONGEST_WITHOUT_CHECK):
            return
        self.checked_at = now
        try:
            self.beside = self._read_beside()
            self.gate_held = self.gate_held and (self.request.dark or self.interlock.gate.is_at(self.gate))
        except Exception as error:
            if self.beside is None:
                raise
            # A lost IOC ends the scan, but the frames in hand were taken before that. It is not asked again.
            self.failure, self.checked_at = error, math.inf

    def _read_beside(self) -> dict[Any, dict[str, Any]]:
        return {device: device.read() for device in self.request.beside}

    def _cut_short(self) -> None:
        if self.cut:
            return
        self.cut = self.acquisition.ending = True
        try:
            self.interlock.driver.cut_short()
        except DeviceError as error:
            self.failure = self.failure or error
        self._close_shutter()

    def _close_shutter(self) -> None:
        shutter = self.interlock.shutter
        if shutter is not None and shutter.may_be_open:
            try:
                shutter.close()
            except DeviceError as error:
                self.failure = error

    def _block_gate(self) -> None:
        # The laser goes on firing between frames, and half-changed settings may pair an early delay with a
        # long gate. A failure here must not cost the frame.
        try:
            with uninterrupted():
                if not self.request.dark:
                    self.interlock.gate.pass_pulses(False)
        except Exception:
            self.interlock.try_to_make_safe()
