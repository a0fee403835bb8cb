"""Brings the frames of one start of an areaDetector camera: a single one, or a burst through the HDF5 plugin.

Both count frames, in the camera and in the plugin, instead of trusting the fall of Acquire. That also falls on
an abort, falls before the plugins have the frame, and on some cameras never falls.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import DeviceError
from ..driver import Frame
from ..threaded import Interrupted, uninterrupted, waited
from .ca import Connection, Invalid, Record, Records, get_together, read_together, settles
from .plugins import HDF5Plugin, ImagePlugin

MOST_UNSEEN = 4
"""Frames that the camera may take before any has been looked at for saturation."""

_FRAME_LAG = 2.0  # seconds that may lie between the fall of Acquire and the last frame, in either order


@dataclass
class AcquireControl:
    """Tells whether a camera is at rest, and stops it. ``why_no_trigger`` ends the message when no frame comes."""

    name: str
    records: Records
    connection: Connection
    idle_states: tuple[str, ...]
    why_no_trigger: str

    def idle(self, *also: str) -> bool:
        """Return whether the camera is at rest, and the records named in ``also`` are 0."""
        records = [self.records[suffix] for suffix in ("DetectorState_RBV", "Acquire", "Acquire_RBV", *also)]
        state, *busy = map(Record.trusted, records, read_together(records, control=True))
        return state.text in self.idle_states and not any(reading.value for reading in busy)

    def state(self) -> str:
        return self.records["DetectorState_RBV"].text()

    def stop(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        try:
            # Andor drops a stop that comes before its status has left Idle, so it is sent again.
            while not self.idle():
                if time.monotonic() > deadline:
                    raise DeviceError(
                        f"{self.name} did not stop in {timeout:g} s; its state is {self.state()}."
                    )
                self.records["Acquire"].send(0)
                waited(self.idle, 0.5)
        except Invalid:
            self.records["Acquire"].send(0)
            raise


class Transfer:
    """Made before the camera is started.

    Parameters
    ----------
    patience, timeout
        Seconds to wait for each frame, and for anything else.
    """

    def __init__(self, camera: AcquireControl, patience: float, timeout: float) -> None:
        self.camera, self.patience, self.timeout = camera, patience, timeout
        self.lag = min(_FRAME_LAG, timeout)
        self._acquire, self._counter = camera.records["Acquire"], camera.records["ArrayCounter_RBV"]
        self._counted, self._circuit = self._counter.get(), self._acquire.disconnections

    def frames(self) -> Iterator[Frame]:
        """Yield each frame as it comes, with its time on the IOC's clock."""
        raise NotImplementedError

    def cut_short(self) -> None:
        """Stop the camera, so that ``frames`` ends after those that it has taken."""

    def _check_circuit(self) -> None:
        if self._acquire.disconnections != self._circuit:
            raise self._acquire.lost()

    def _error(self, problem: str) -> DeviceError:
        return DeviceError(f"{self.camera.name}: {problem}")

    def _no_frame(self, *, ended: bool) -> DeviceError:
        state = self.camera.state()
        if ended:
            return self._error(f"the exposure was stopped or failed, and gave no frame (state: {state}).")
        return self._error(
            f"no frame came in {self.patience:.3g} s (state: {state}). {self.camera.why_no_trigger}"
        )


class _Progress(NamedTuple):
    acquiring: int
    taken: int  # by the camera
    passed: int  # by the image plugin
    stamp: float  # of its waveform


class SingleFrame(Transfer):
    def __init__(self, camera: AcquireControl, patience: float, timeout: float, plugin: ImagePlugin) -> None:
        super().__init__(camera, patience, timeout)
        self._plugin, self._passed = plugin, plugin.records["ArrayCounter_RBV"]
        self._pause = camera.connection.monitors.pause_for(self._passed)
        self._before = self._now = self._progress()

    def frames(self) -> Iterator[Frame]:
        before = self._before
        began = last_running = time.monotonic()
        while True:
            # Taken before the read, so that a stalled computer does not pass for a silent camera.
            now = time.monotonic()
            if self._arrived():
                break
            last_running = now if self._now.acquiring else last_running
            if (ended := now - last_running > self.lag) or now - began > self.patience:
                if self._now.taken == before.taken:
                    raise self._no_frame(ended=ended or not self._now.acquiring)
                plugin = self._plugin.prefix
                raise self._error(f"the camera took a frame, but the plugin {plugin} did not pass it on.")
            self._pause(0)
        frame = Frame(self._plugin.frame(), self._now.stamp)
        with uninterrupted():
            if not settles(lambda: self._progress()[1:3] == (before.taken + 1, before.passed + 1)):
                raise self._error("one trigger did not give exactly one frame. Is something else using it?")
        yield frame

    def _progress(self) -> _Progress:
        counts = [self._acquire, self._counter, self._passed]
        *readings, data = read_together([*counts, self._plugin.records["ArrayData"]], count=1)
        self._check_circuit()
        acquiring, taken, passed = (reading.value for reading in map(Record.trusted, counts, readings))
        return _Progress(acquiring, taken, passed, data.stamp)

    def _arrived(self) -> bool:
        self._now = self._progress()
        return self._now.passed != self._before.passed and self._now.stamp != self._before.stamp


class FileBurst(Transfer):
    """Whatever ends it, the camera is stopped and the whole frames are given before the failure is raised."""

    def __init__(
        self, camera: AcquireControl, patience: float, timeout: float, plugin: HDF5Plugin, count: int
    ) -> None:
        super().__init__(camera, patience, timeout)
        self._plugin, self._count = plugin, count
        self._given, self._last_number, self._cut = 0, 0, False
        self._pause = camera.connection.monitors.pause_for(plugin.records["NumCaptured_RBV"])
        plugin.capture(count)

    def cut_short(self) -> None:
        self._cut = True
        with uninterrupted(), suppress(DeviceError):
            self.camera.stop(self.timeout)

    def frames(self) -> Iterator[Frame]:
        try:
            yield from self._follow()
        except (DeviceError, Interrupted):
            self.cut_short()
            with suppress(DeviceError):
                yield from self._rest()
            raise
        yield from self._rest() if self._cut else self._read_all(self._count)

    def _follow(self) -> Iterator[Frame]:
        files = self._plugin.records
        watched = [self._acquire, files["Capture_RBV"], files["WriteStatus"], files["NumCaptured_RBV"]]
        written, last_frame, last_running = 0, time.monotonic(), time.monotonic()
        while not self._cut:
            now = time.monotonic()
            acquiring, capturing, failed, captured = get_together(watched)
            self._check_circuit()
            if failed:
                raise files["WriteStatus"].error(f"reports a failure: {files['WriteMessage'].text()}")
            if captured >= self._count:
                return
            if captured > written:
                written, last_frame, last_running = captured, now, now
            if self._plugin.swmr and captured > self._given:
                yield from self._read(captured)
                if captured - self._given >= MOST_UNSEEN:
                    raise self._unreadable("while it is written", " If so, set camera.hdf5.swmr = false.")
            last_running = now if acquiring and capturing else last_running
            if (ended := now - last_running > self.lag) or now - last_frame > self.patience:
                if failure := self._shortfall(captured, capturing):
                    raise failure
                if not (ended and self._driver_lost_frames(captured)):
                    raise self._no_frame(ended=ended)
                self._cut = True
            self._pause(0)

    def _rest(self) -> Iterator[Frame]:
        """Close the file, and yield what is left in it."""
        captured = None
        with uninterrupted(), suppress(DeviceError):
            self._check_circuit()
            self._plugin.close()
            counted = self._plugin.records["NumCaptured_RBV"].get()
            self._check_circuit()
            captured = counted
        yield from self._read_all(captured)

    def _read_all(self, captured: int | None) -> Iterator[Frame]:
        yield from self._read(captured)
        deadline = time.monotonic() + self.timeout
        while self._given < (captured or 0):
            if time.monotonic() > deadline:
                raise self._unreadable("to its end")
            time.sleep(0.05)
            yield from self._read(captured)

    def _read(self, captured: int | None) -> Iterator[Frame]:
        for pixels, number, stamp in self._plugin.frames(self._given, captured):
            if self._given and number <= self._last_number:
                raise self._error(f"the frames in {self._plugin.path} are out of order.")
            self._given, self._last_number = self._given + 1, number
            yield Frame(pixels, stamp)

    def _unreadable(self, when: str, cure: str = "") -> DeviceError:
        return self._error(f"{self._plugin.path} cannot be read {when}. Is that where the IOC writes?{cure}")

    def _driver_lost_frames(self, captured: int) -> bool:
        """Tell a burst that ran its course but lost frames from one that somebody stopped.

        ADLightField passes on only the first of several frames that come together, and ADAndorIstar drops those
        that finish during its last callback. Neither says so, and ADLightField does not report an abort either.
        So a burst is made up only if it lost at most two frames, or at most half.
        """
        few_lost = captured > 0 and self._count - captured <= max(2, self._count // 2)
        return few_lost and self.camera.state() not in ("Aborted", "Error")

    def _shortfall(self, captured: int, capturing: bool) -> DeviceError | None:
        prefix = self._plugin.section.prefix
        if not capturing:
            return self._error(f"something else stopped the plugin {prefix} after {captured} frames.")
        if (taken := self._counter.get() - self._counted) > captured:
            return self._error(
                f"the camera took {taken} frames, but the plugin {prefix} wrote only {captured}."
            )
        return None
